"""What the held-out rows hold changes the error that is measured on them, and never the model."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.trainers.fitting import fit
from torchopt_lab import trainers
from torchopt_lab.core.processes import ALONE
from torchopt_lab.core.randomness import held_out
from torchopt_lab.files.tables.encoding import encode
from torchopt_lab.files.tables.reader import read_table

ROWS = 100


def fitted(kind, frame, path, stream):
    frame.to_parquet(path)
    options = {"stream": stream, "chunk_rows": 30}
    if kind == "regression":
        return fit(trainers.SparseRegressionModule(3, 10.0), trainers.RegressionData(path, "y", ["kind"], **options))
    return fit(trainers.SVMModule(), trainers.ClassificationData(path, "kind", ["y"], **options))


@pytest.mark.parametrize("stream", [False, True], ids=["in memory", "streamed"])
@pytest.mark.parametrize("kind", ["regression", "svm"])
def test_held_out_rows_do_not_shape_a_linear_model(kind, stream, tmp_path):
    random, path = np.random.default_rng(0), str(tmp_path / "rows.parquet")
    frame = pd.DataFrame(random.normal(50, 4, (ROWS, 3)), columns=list("abc"))
    frame["y"] = frame.a - frame.b + random.normal(size=ROWS)
    frame["kind"] = 2 * (frame.y > 0)
    held = np.arange(80, ROWS) if stream else np.flatnonzero(held_out(ROWS, 0.2, 0))
    if not stream:
        # Noisy, since a model of the town alone would score a new town at zero, give or take rounding.
        frame["town"] = np.where(frame.y + 5 * random.normal(size=ROWS) > 0, "Ely", "Hull")
        frame.loc[::9, "b"] = np.nan
    changed = frame.copy()
    changed.loc[held[0], ["a", "y"]] = 1e6
    if stream:
        changed.loc[held[1], "kind"] = 1
    else:
        changed.loc[held[1:4], "town"], changed.loc[held[4:9], "b"] = "York", np.nan

    first, second = fitted(kind, frame, path, stream), fitted(kind, changed, path, stream)
    model = second.stored_model()
    assert model.metadata == first.stored_model().metadata
    torch.testing.assert_close(model.state_dict(), first.stored_model().state_dict(), rtol=0, atol=0)

    # The stored model, on the file's own cells, makes the errors that were reported.
    scores = model(torch.from_numpy(encode(read_table(path), model.metadata["codes"]))).numpy().ravel()[held]
    if kind == "regression":
        expected = {"rmse": np.sqrt(np.mean((scores - changed.y[held]) ** 2))}
    else:
        expected = {"accuracy": np.mean(2 * (scores > 0) == changed.kind[held])}
    assert second.held_out == pytest.approx(expected)


def test_made_up_data_is_standardised_on_its_training_rows():
    X = trainers.RegressionData().shard(ALONE).rows.tensors[0]
    assert X.mean(0).abs().max() < 1e-6 and (X.std(0, correction=0) - 1).abs().max() < 1e-6


@pytest.mark.parametrize("kind", ["completion", "interpretable"])
def test_held_out_ratings_do_not_shape_a_model(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    users, films = np.divmod(np.arange(300), 10)
    ratings = 3.0 + (users % 3 - 1) * (films % 2) + 0.1 * films
    pd.DataFrame({"film": range(10), "odd": np.arange(10) % 2, "age": range(10)}).to_csv("films.csv", index=False)
    held = held_out(300, 0.2, 0)

    def fitted_on(values):
        pd.DataFrame({"user": users, "film": films, "rating": values}).to_csv("ratings.csv", index=False)
        module = trainers.CompletionModule(2, max_iter=5) if kind == "completion" else trainers.InterpretableModule(1)
        return fit(module, trainers.RatingsData("ratings.csv", "films.csv"))

    first, second = fitted_on(ratings), fitted_on(np.where(held, 50.0, ratings))
    torch.testing.assert_close(second.result.solution, first.result.solution, rtol=0, atol=0)
    assert second.shard.value_range == first.shard.value_range and second.held_out["rmse"] > 40
    assert second.shard.col_counts.sum() == np.count_nonzero(~held)
