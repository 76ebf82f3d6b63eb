"""Real ratings beside myfm, and real tables beside scikit-learn's IterativeImputer."""

import contextlib
import io
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from sklearn import datasets
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from benchmarks.harness import Bench, data_file
from torchopt_lab import Observed
from torchopt_lab.estimators.imputation import impute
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


def table(bench: Bench, load: Callable[[], np.ndarray]) -> None:
    truth = load()
    truth = (truth - truth.mean(0)) / truth.std(0)
    hidden = np.random.default_rng(0).random(truth.shape) < 0.2
    holed = np.where(hidden, np.nan, truth)

    def iterative() -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return IterativeImputer(random_state=0).fit_transform(holed)

    bench.compare(
        {"impute": lambda: impute(torch.from_numpy(holed))[0].numpy(), "IterativeImputer": iterative},
        lambda filled: f"RMSE {np.sqrt(np.mean((filled - truth)[hidden] ** 2)):.4f} deviations",
    )


def complete_columns(name: str) -> np.ndarray:
    frame = pd.read_csv(data_file(f"regression/{name}.csv"), na_values="?")
    return frame.select_dtypes("number").dropna(axis=1).to_numpy(float)


WORKLOADS = {
    "MovieLens, ratings alone": partial(movielens, described=False),
    "MovieLens with movies.csv": partial(movielens, described=True),
    "impute breast cancer, 569 x 30": partial(table, load=lambda: datasets.load_breast_cancer().data),
    "impute hitters, 322 x 16": partial(table, load=partial(complete_columns, "hitters")),
    "impute diabetes, 442 x 10": partial(table, load=lambda: datasets.load_diabetes().data),
    "impute wine, 178 x 13": partial(table, load=lambda: datasets.load_wine().data),
}
