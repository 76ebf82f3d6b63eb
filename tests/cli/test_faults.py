"""A full disk, Ctrl-C or a kill, in the middle of writing: what was there before stays whole."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

resource = pytest.importorskip("resource")

OUTPUTS = [
    ("--out", "out.csv"),
    ("--out", "out.csv.gz"),
    ("--out", "out.xlsx"),
    ("--out", "out.parquet"),
    ("--plot", "out.png"),
    ("--save", "out.pt"),
]


@pytest.fixture
def select(command):
    rows = np.random.default_rng(0).standard_normal((90, 31))
    np.savetxt("rows.csv", rows, delimiter=",", header=",".join(f"x{index}" for index in range(31)), comments="")
    return lambda *flags: command("select", "rows.csv", "--target", "x0", "--k", 30, *flags)


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@contextmanager
def disk_full_after(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(("flag", "name"), OUTPUTS)
def test_a_full_disk(select, flag, name):
    assert select(flag, name).code == 0
    before = files()
    with disk_full_after(len(before[Path(name)]) * 4 // 5):
        outcome = select(flag, name, "--ridge", 2)
    assert outcome.code == 1 and f"{name} could not be written" in outcome.err
    assert files() == before


@pytest.mark.parametrize(("flag", "name"), OUTPUTS)
def test_ctrl_c_while_writing(select, flag, name, monkeypatch):
    Path(name).write_text("earlier")
    before = files()
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))
    outcome = select(flag, name)
    assert outcome.code == 1 and "Interrupted" in outcome.err
    assert files() == before


def test_a_full_disk_during_training(command):
    train = ("train", "--config", "svm", "--model.max_iter", 2, "--trainer.logger", "false")
    assert command(*train).code == 0
    before = files()
    with disk_full_after(3000):
        outcome = command(*train, "--model.C", 3)
    assert outcome.code == 1 and "last.ckpt could not be written" in outcome.err
    assert files() == before


KILLED_WHILE_WRITING = """
import os, signal
from torchopt_lab.core.atomic import replacing
with replacing("out.csv") as file:
    file.write(bytes(100_000))
    os.kill(os.getpid(), signal.SIGKILL)
"""


def test_a_kill_while_writing(tmp_path):
    (tmp_path / "out.csv").write_text("earlier")
    assert subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING], cwd=tmp_path).returncode == -signal.SIGKILL
    assert (tmp_path / "out.csv").read_text() == "earlier"
