import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from tests.trainers.test_processes import WITH_TESTS
from torchopt_lab import load
from torchopt_lab.core.lost import LOST
from torchopt_lab.core.randomness import held_out

CONFIGS = Path(__file__).parent.parent.parent / "configs"
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1"}


def train(name):
    return "train", "--config", CONFIGS / f"{name}.yaml"


@pytest.mark.parametrize(
    ("name", "key", "low", "high"),
    [
        ("completion", "rmse", 0.09, 0.12),
        ("interpretable", "rmse", 0.09, 0.12),
        ("sparse_regression", "rmse", 0.48, 0.52),
        ("sparse_logistic", "accuracy", 0.88, 0.97),
        ("svm", "accuracy", 0.9, 0.97),
        ("knapsack", "held_out_value", 80, 160),
    ],
)
def test_the_configs_run_as_they_are_and_a_finished_run_resumes(command, name, key, low, high):
    report = command.json(*train(name))
    assert report["status"] == ("converged" if name == "completion" else "optimal") and low < report[key] < high
    again = command.json(*train(name), "--ckpt_path", report["checkpoint"])
    assert (again["objective"], again["iterations"]) == (report["objective"], report["iterations"])
    assert Path(f"runs/{name}/model.pt").exists() == (name != "knapsack")


@pytest.mark.parametrize(
    ("name", "target", "key"),
    [("sparse_regression", "price", "rmse"), ("sparse_logistic", "band", "accuracy"), ("svm", "band", "accuracy")],
)
@pytest.mark.parametrize("stream", [False, True])
def test_a_model_of_ones_own_table_is_read_by_predict(command, name, target, key, stream):
    size = np.random.default_rng(0).uniform(0, 300, 200)
    frame = pd.DataFrame({"size": size, "noise": np.cos(size * 99), "price": 5 + 2 * size, "band": (size > 150) * 7})
    frame[["size", "noise", target]].to_parquet("own.parquet")
    own = ["--data.path", "own.parquet", "--data.target", target, "--data.stream", stream]
    command.json(*train(name), *own, "--save", "own.pt")
    score = command.json("predict", "own.pt", "own.parquet", "--out", "out.csv")[key]
    assert score < 2 if key == "rmse" else score > 0.97


@pytest.mark.parametrize(("name", "stream"), [("completion", False), ("interpretable", False), ("completion", True)])
def test_a_model_of_ones_own_ratings_is_read_by_predict(command, name, stream):
    users, films = np.divmod(np.arange(600), 20)
    pd.DataFrame({"user": users, "film": films, "rating": 3 + (users % 3 - 1) * (films % 2)}).to_parquet("own.parquet")
    pd.DataFrame({"film": range(20), "odd": np.arange(20) % 2}).to_csv("films.csv", index=False)
    report = command.json(
        *train(name), "--data.path=own.parquet", "--data.features=films.csv", f"--data.stream={stream}"
    )
    given = ["--ratings", "own.parquet"] if stream else []
    assert command.json("predict", report["model"], "own.parquet", *given, "--out", "out.csv")["rmse"] < 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--model.cost", "3"], "cost"),
        (["--model.C", "-1"], "C must be"),
        (["--trainer.device", "2"], "trainer.device"),
        (["--data.holdout", "lots"], "holdout"),
        (["--config", "typo.yaml"], "metod"),
        (["--config", "absent.yaml"], "absent.yaml"),
        (["--data.path", "absent.csv", "--data.target", "y"], "absent.csv"),
        (["--ckpt_path", "typo.yaml"], "not a checkpoint"),
    ],
)
def test_a_mistake_names_its_key(command, arguments, message):
    Path("typo.yaml").write_text("model:\n  init_args:\n    metod: newton\n")
    refusal = command.refusal(*train("svm"), *arguments)
    assert message in refusal and "Subtypes" not in refusal


def test_the_gpu_overlay_sets_the_trainer(command):
    printed = command(*train("svm"), "--config", CONFIGS / "multi_gpu.yaml", "--print_config").out
    assert "accelerator: gpu" in printed and "SVMModule" in printed


def test_configs_and_tables_are_read_as_every_command_reads_them(command):
    Path("größe.csv").write_text("x;y\n" + "".join(f"1,{row}00;{row}\n" for row in range(10)))
    Path("own.yaml").write_text("data:\n  init_args:\n    path: größe.csv\n    target: y\n", encoding="utf-16")
    run = ("train", "--config", "sparse_regression", "--config", "own.yaml")
    assert "--decimal" in command.refusal(*run)
    assert command.json(*run, "--decimal", "comma")["selected"] == ["x"]
    Path("comma.yaml").write_text("data:\n  init_args:\n    decimal: comma\n")
    # A flag overrides the config's option, and leaves its others alone.
    slopes = [
        command.json(*run, "--config", "comma.yaml", *flag)["coefficients"]["x"]
        for flag in (["--separator", ";"], ["--decimal", "point"])
    ]
    assert slopes[0] == pytest.approx(1000 * slopes[1])
    Path("own.yaml").write_text("model:\n  init_args:\n    k: 1\n    k: 2\n")
    assert "own.yaml, line 4: k is set twice" in command.refusal(*run)


def test_the_command_on_two_processes_survives_a_kill(command):
    arguments = [*train("svm"), "--model.method", "exact", "--model.max_iter", 150]
    expected = command.json(*arguments, "--trainer.default_root_dir", "alone")
    often = ["--trainer.callbacks+=torchopt_lab.trainers.SolverCheckpoint", "--trainer.callbacks.seconds=0"]
    program = list(map(str, [sys.executable, "-m", "torchopt_lab.cli", *arguments, "--trainer.devices", 2, "--json"]))
    dying = "--trainer.callbacks+=tests.trainers.worker.Die"
    first = subprocess.run([*program, *often, dying], env=WITH_TESTS, capture_output=True, text=True, timeout=240)
    said = [line for line in first.stderr.splitlines() if " s  iteration " not in line]
    assert first.returncode and (first.stdout, said) == ("", [f"error: {LOST}"])
    assert not Path("runs/svm/model.pt").exists()
    resumed = subprocess.run(
        [*program, "--ckpt_path", "runs/svm/last.ckpt"], env=ONE_THREAD, capture_output=True, timeout=240
    )
    assert resumed.returncode == 0, resumed.stderr
    report = json.loads(resumed.stdout)
    assert report["processes"] == 2 and report["objective"] == pytest.approx(expected["objective"], rel=1e-5)


@pytest.fixture
def untidy(command):
    """With gaps, a rare category, and a class of one row, which seed 3 would hold out."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(5, 3, (80, 3)), columns=list("abc"))
    frame["town"] = [*random.choice(["Ely", "Hull"], 78), "York", "York"]
    frame["y"] = frame.a - frame.b + 4 * (frame.town == "Ely") + random.normal(size=80)
    frame["kind"] = np.where(frame.y > 2, "high", "low")
    frame.loc[held_out(80, 0.5, 3).argmax(), "kind"] = "odd"
    frame.loc[::7, "a"] = np.nan
    frame.to_csv("untidy.csv", index=False)


def assert_same_model(first, second):
    first, second = load(first), load(second)
    assert first.metadata == second.metadata
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=1e-4, atol=1e-4)


def test_train_fits_the_model_of_classify(command, untidy):
    own = command.json(
        "classify", "untidy.csv", "--target", "kind", "--ignore", "y", "--holdout", 0.5, "--seed", 3, "--save", "own.pt"
    )
    data = ["--data.path=untidy.csv", "--data.target=kind", "--data.ignore=[y]", "--data.holdout=0.5"]
    trained = command.json(*train("svm"), *data, "--seed", 3, "--model.tol", 1e-4)
    assert "odd" in own["classes"] and trained["notes"] == own["notes"]
    assert (trained["objective"], trained["accuracy"]) == pytest.approx((own["objective"], own["accuracy"]))
    assert_same_model("own.pt", trained["model"])


def test_train_fits_the_model_of_select(command, untidy):
    own = command.json("select", "untidy.csv", "--target", "y", "--ignore", "kind", "--k", 3, "--save", "own.pt")
    data = ["--data.path=untidy.csv", "--data.target=y", "--data.ignore=[kind]", "--data.holdout=0"]
    trained = command.json(*train("sparse_regression"), *data, "--model.k", 3)
    assert trained["objective"] == pytest.approx(own["objective"])
    assert_same_model("own.pt", trained["model"])
