import signal

import lightning
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

from tests.trainers import problems
from tests.trainers.fitting import fit
from tests.trainers.problems import PROBLEMS
from torchopt_lab import InputError, Status, trainers
from torchopt_lab.core.lost import LOST


def saving(folder):
    return {"enable_checkpointing": True, "callbacks": [trainers.SolverCheckpoint(str(folder), seconds=0)]}


@pytest.mark.parametrize("name", PROBLEMS)
def test_lightning_gives_the_layers_answer_and_resumes_to_it(name, tmp_path):
    module, data, plain = PROBLEMS[name]()
    whole, expected = fit(module, data).result, plain()
    assert whole.status == expected.status
    assert whole.objective.item() == pytest.approx(
        expected.objective.item(), rel=2e-3 if name == "svm-stochastic" else 1e-5
    )
    stopped = fit(*PROBLEMS[name]()[:2], max_steps=max(whole.iterations // 2, 1), **saving(tmp_path)).result
    assert stopped.iterations == max(whole.iterations // 2, 1)
    torch.load(tmp_path / "last.ckpt", weights_only=True)
    resumed = fit(*PROBLEMS[name]()[:2], tmp_path / "last.ckpt").result
    assert (resumed.status, resumed.iterations) == (whole.status, whole.iterations)
    assert resumed.objective.item() == pytest.approx(whole.objective.item(), rel=1e-9)


def test_loggers_get_every_step(tmp_path):
    data = trainers.TensorData(problems.X, problems.Y > 0, holdout=0.25)
    module = fit(trainers.SVMModule(), data, logger=CSVLogger(tmp_path, "", 0))
    logged = pd.read_csv(tmp_path / "version_0/metrics.csv")
    assert set(logged["step"]) == set(range(1, module.result.iterations + 1))
    assert (
        logged["gap"].iloc[0] > 1e-4 >= logged["gap"].iloc[-1]
        and (logged["bound"] <= logged["objective"] * (1 + 1e-9)).all()
    )
    assert logged["accuracy"].count() >= 2 and logged["accuracy"].iloc[-1] == pytest.approx(module.held_out["accuracy"])
    assert module.held_out["accuracy"] > 0.7


def test_lightnings_own_callbacks_work(tmp_path):
    callbacks = [EarlyStopping("gap", stopping_threshold=0.05, patience=99), ModelCheckpoint(tmp_path, "newest")]
    early = fit(*problems.svm("newton")[:2], enable_checkpointing=True, callbacks=callbacks).result
    assert early.status == Status.LIMIT and early.gap < 0.05
    assert fit(*problems.svm("newton")[:2], tmp_path / "newest.ckpt").result.status == Status.OPTIMAL


def test_ctrl_c_ends_with_the_best_answer():
    class Interrupt(lightning.Callback):
        def on_train_batch_start(self, *_):
            signal.raise_signal(signal.SIGINT)

    result = fit(*problems.svm("newton")[:2], callbacks=[Interrupt()]).result
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert result.interrupted and result.iterations == 1 and result.status == Status.LIMIT


def test_a_checkpoint_of_another_problem_is_refused(tmp_path):
    module, data, _ = problems.knapsack("exact")
    fit(module, data, max_steps=2, **saving(tmp_path))
    others = [
        (trainers.KnapsackModule(90, 4, problems.REWARDS, "exact"), data, "capacity = 80"),
        (trainers.KnapsackModule(80, 4, problems.REWARDS + 1, "exact"), data, "other data"),
        (*problems.knapsack("exact", rows=300)[:2], "other data"),
        (*problems.svm("exact")[:2], "class"),
    ]
    for module, data, message in others:
        with pytest.raises(InputError, match=message):
            fit(module, data, tmp_path / "last.ckpt")


def test_a_checkpoint_knows_the_order_of_columns_the_features_and_a_chosen_ridge(tmp_path):
    X, y, path = problems.X.round().long(), problems.Y, tmp_path / "last.ckpt"
    fit(trainers.SparseRegressionModule(2), trainers.TensorData(X, y), **saving(tmp_path))
    for other in (X.flip(0), X.flip(1)):
        with pytest.raises(InputError, match="other data"):
            fit(trainers.SparseRegressionModule(2), trainers.TensorData(other, y), path)
    data = trainers.ObservedData(problems.MATRIX, problems.FEATURES)
    hurried = fit(trainers.InterpretableModule(2, time_limit=0), data, **saving(tmp_path)).result
    assert fit(trainers.InterpretableModule(2), data, path).result.ridge == hurried.ridge
    with pytest.raises(InputError, match="other data"):
        fit(trainers.InterpretableModule(2), trainers.ObservedData(problems.MATRIX, problems.FEATURES.flip(1)), path)


def test_the_wrong_kind_of_data_is_refused():
    with pytest.raises(InputError, match="cannot use TensorData"):
        fit(trainers.CompletionModule(), trainers.TensorData(problems.X))
    with pytest.raises(InputError, match="two or more classes"):
        fit(trainers.SVMModule(), trainers.TensorData(problems.X, problems.Y * 0))


def test_a_process_that_lightnings_own_barrier_misses_is_reported_alike():
    class Barrier(lightning.Callback):
        def on_train_epoch_end(self, trainer, module):
            raise RuntimeError("[gloo/transport/tcp/pair.cc:547] Connection closed by peer [127.0.0.1]:4711")

    with pytest.raises(RuntimeError) as caught:
        fit(*PROBLEMS["svm-newton"]()[:2], callbacks=[Barrier()])
    assert str(caught.value) == LOST and "gloo" in caught.value.__notes__[0]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
