"""Real ratings beside myfm."""

import contextlib
import io
from functools import partial

import numpy as np
import scipy.sparse
import torch

from benchmarks.harness import Bench, data_file
from torchopt_lab import Observed
from torchopt_lab.files.tables.reader import read_table
from torchopt_lab.files.tasks.dataset import RatingsDataset
from torchopt_lab.files.tasks.ratings import Ratings
from torchopt_lab.modules import MatrixCompletion


def movielens(bench: Bench, *, described: bool) -> None:
    """File rows 4, 9, 14, ... are held out. Both sides get the same features."""
    table = read_table(data_file("movielens-small/ratings.csv"))
    data = RatingsDataset.read(table, read_table(data_file("movielens-small/movies.csv")) if described else None)
    everything = Ratings(data.row_ids.look_up(table.labels(0)), data.col_ids.look_up(table.labels(1)), table.numbers(2))
    held = np.arange(len(everything)) % 5 == 4
    train, test, shape = everything.take(~held), everything.take(held), (len(data.row_ids), len(data.col_ids))
    features = None if data.features is None else data.features.matrix(shape[1])

    def ours() -> np.ndarray:
        observed = Observed.from_coo(train.rows, train.cols, train.values.astype(np.float32), shape)
        model = MatrixCompletion(shape[1], features=None if features is None else torch.tensor(features).float())
        model.fit(observed)
        return model.predict(observed, test.rows, test.cols).detach().numpy()

    def gibbs() -> np.ndarray:
        import myfm

        sides = [scipy.sparse.identity(size, format="csr") for size in shape]
        groups = list(shape)
        if features is not None:
            # The year is standardised, and the genres stay sparse.
            scaled = np.where(features.max(0) > 1, (features - features.mean(0)) / features.std(0), features)
            sides[1], groups = scipy.sparse.hstack([sides[1], scaled], format="csr"), [*shape, scaled.shape[1]]

        def blocks(ratings: Ratings) -> list:
            return [myfm.RelationBlock(*pair) for pair in zip((ratings.rows, ratings.cols), sides, strict=True)]

        model = myfm.MyFMRegressor(rank=10)
        with contextlib.redirect_stderr(io.StringIO()):
            model.fit(None, train.values, X_rel=blocks(train), n_iter=200, n_kept_samples=195, group_shapes=groups)
        return model.predict(None, blocks(test))

    def rmse(predictions: np.ndarray) -> str:
        return f"RMSE {np.sqrt(np.mean((predictions.clip(0.5, 5) - test.values) ** 2)):.4f}"

    bench.compare({"bayes": ours, "myfm, 200 draws": gibbs}, rmse)


WORKLOADS = {
    "MovieLens, ratings alone": partial(movielens, described=False),
    "MovieLens with movies.csv": partial(movielens, described=True),
}
