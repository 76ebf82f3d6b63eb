import numpy as np
import pandas as pd
import pytest
import torch

from tests.shards import run_sharded
from tests.trainers import problems
from tests.trainers.fitting import fit
from torchopt_lab import InputError, Observed, trainers
from torchopt_lab.completion import problem
from torchopt_lab.core.randomness import held_out
from torchopt_lab.datasets.features import planted_features
from torchopt_lab.modules import MatrixCompletion
from torchopt_lab.trainers import lines, ratings


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(problems.X[:, :5].numpy() * 10 + 100, columns=list("abcde"))
    frame.assign(y=problems.Y.numpy(), kind=np.digitize(problems.Y, [-1, 1]) * 5).to_parquet(
        "table.parquet", row_group_size=150
    )
    np.save("scenarios.npy", problems.SCENARIOS.numpy())
    np.savetxt("scenarios.csv", problems.SCENARIOS.numpy(), delimiter=",")
    np.savetxt("rewards.csv", problems.REWARDS.numpy())


@pytest.mark.parametrize("method", [0, 1], ids=["default", "stochastic"])
@pytest.mark.parametrize("kind", ["regression", "svm", "knapsack"])
def test_streamed_tables_give_the_same_answer(files, kind, method):
    def result(stream):
        options = {"holdout": 0, "stream": stream, "chunk_rows": 97}
        if kind == "regression":
            module = trainers.SparseRegressionModule(2, 400.0, method=["tree", "stochastic"][method])
            return fit(module, trainers.RegressionData("table.parquet", "y", ["kind"], **options)).result
        if kind == "svm":
            module = trainers.SVMModule(
                0.1, method=["newton", "stochastic"][method], tol=1e-7, max_iter=[99, 5][method]
            )
            return fit(module, trainers.ClassificationData("table.parquet", "kind", ["y"], **options)).result
        module = trainers.KnapsackModule(80, 4, method=["hybrid", "stochastic"][method])
        return fit(
            module, trainers.ScenarioData(f"scenarios.{'npy' if stream else 'csv'}", "rewards.csv", **options)
        ).result

    assert result(True).objective.item() == pytest.approx(result(False).objective.item(), rel=1e-6)


@pytest.fixture
def rated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(problem, "_LEAST_SAMPLE_ENTRIES", 0)
    monkeypatch.setattr(ratings, "CHUNK_ENTRIES", 10_000)
    data, support = planted_features(9000, 20, 5, 2, 0.6, noise=0.05)
    pd.DataFrame({"value": data.values.numpy(), "item": data.cols.numpy(), "user": data.rows.numpy()}).to_parquet(
        "ratings.parquet", row_group_size=7000
    )
    pd.DataFrame(data.features.numpy(), columns=list("abcde")).rename_axis("item").to_csv("items.csv")
    return ["abcde"[index] for index in support]


@pytest.mark.parametrize("method", ["bayes", "als", "projimpute", "fastimpute"])
def test_streamed_ratings_are_completed(rated, method):
    streamed = fit(
        trainers.CompletionModule(2, method, max_iter=14),
        trainers.RatingsData("ratings.parquet", holdout=0, stream=True),
    )
    assert not streamed._problem.pattern.in_memory
    observed = Observed.from_coo(
        *(pd.read_parquet("ratings.parquet")[name] for name in ("user", "item", "value")), (9000, 21)
    )
    plain = MatrixCompletion(21, 2, method=method, biases=method in ("bayes", "als"), max_iter=14).fit(observed)
    assert streamed.result.objective.item() == pytest.approx(plain.objective.item(), rel=1e-3)


def test_streamed_ratings_are_scored_as_those_in_memory(rated):
    frame = pd.read_parquet("ratings.parquet")
    observed = Observed.from_coo(frame.user, frame.item, frame.value, (9000, 21))
    streamed, in_memory = (
        fit(trainers.CompletionModule(2, "als", biases=False, max_iter=14), data)
        for data in (trainers.RatingsData("ratings.parquet", stream=True), trainers.ObservedData(observed, holdout=0.2))
    )
    assert streamed.held_out and streamed.held_out == pytest.approx(in_memory.held_out, rel=1e-2)


def test_the_split_of_streamed_ratings_repeats_and_ignores_the_processes(rated, monkeypatch):
    monkeypatch.setattr(lines, "PERIOD", 997)
    frame = pd.read_parquet("ratings.parquet")
    held = np.resize(held_out(997, 0.3, 5), len(frame))
    frame.loc[held.argmax(), "value"] = 1000
    frame.to_parquet("ratings.parquet", row_group_size=7000)

    def entries(_, processes):
        shard = trainers.RatingsData("ratings.parquet", holdout=0.3, stream=True, seed=5).shard(processes)
        assert shard.value_range == (frame.value[~held].min(), frame.value[~held].max())
        return [
            np.stack([values[:], pattern.cols[:], pattern.entry_rows() + shard.first_row], 1)
            for pattern, values in ((shard.pattern, shard.values), shard.held)
        ]

    for parts, mask in zip(zip(*run_sharded(entries, [None] * 3), strict=True), (~held, held), strict=True):
        np.testing.assert_allclose(np.concatenate(parts), frame[mask], rtol=1e-6)


def test_a_streamed_run_that_began_with_nothing_held_out_resumes_so(rated):
    def run(holdout, *checkpoint, **options):
        data = trainers.RatingsData("ratings.parquet", holdout=holdout, stream=True)
        return fit(trainers.CompletionModule(2, "als", max_iter=3), data, *checkpoint, **options)

    run(0, max_epochs=1, enable_checkpointing=True, callbacks=[trainers.SolverCheckpoint(".")])
    with pytest.raises(InputError, match="other data"):
        run(0.2, "last.ckpt")
    checkpoint = torch.load("last.ckpt")
    del checkpoint["solver"]["chosen"]["splits_streamed_ratings"]
    torch.save(checkpoint, "last.ckpt")
    resumed = run(0.2, "last.ckpt")
    assert resumed.result.iterations == 3 and not resumed.held_out


def test_streamed_ratings_are_explained(rated):
    module = fit(trainers.InterpretableModule(3), trainers.RatingsData("ratings.parquet", "items.csv", stream=True))
    assert module.summary()["selected"] == [*rated, "(constant)"]


def test_faults_in_streamed_files_are_named_with_their_row(files):
    pd.DataFrame({"x": [1.0, 2.0, None], "y": [1, 2, 3]}).to_parquet("holed.parquet")
    np.save("unsorted.npy", [[0, 1, 5.0], [1, 0, 4.0], [0, 2, 3.0]])
    for module, data, message in [
        (
            trainers.SparseRegressionModule(1),
            trainers.RegressionData("holed.parquet", "y", stream=True),
            "row 3, column x",
        ),
        (
            trainers.SparseRegressionModule(1),
            trainers.RegressionData("scenarios.csv", "1", stream=True),
            "neither Parquet",
        ),
        (trainers.CompletionModule(), trainers.RatingsData("unsorted.npy", stream=True), "row 3: .* sorted"),
    ]:
        with pytest.raises(InputError, match=message):
            fit(module, data)
