import json
import os
import signal
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
from hypothesis import HealthCheck, settings

from torchopt_lab.cli.main import main

ROOT = Path(__file__).parent.parent

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--seeds", type=int, default=12, help="how many problems each test of certificates draws")


@pytest.fixture(scope="session")
def data():
    folder = ROOT / os.environ.get("TORCHOPT_LAB_DATA", "../shared/data")
    if not folder.is_dir():
        pytest.skip("TORCHOPT_LAB_DATA does not name the folder of real data")
    return folder


@pytest.fixture(autouse=True)
def one_thread():
    """The problems are small, and the tests already run in several processes."""
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def ordinary_interrupts():
    """A test run in the background inherits a Ctrl-C that is ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


class Command:
    """Runs torchopt-lab in this process."""

    def __init__(self, capture):
        self.capture = capture

    def __call__(self, *arguments):
        self.capture.readouterr()
        return Outcome(main([str(argument) for argument in arguments]), *self.capture.readouterr())

    def json(self, *arguments):
        outcome = self(*arguments, "--json")
        assert outcome.code == 0, outcome.err
        return json.loads(outcome.out)

    def refusal(self, *arguments):
        outcome = self(*arguments)
        assert (outcome.code, outcome.out) == (2, "")
        return outcome.err


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    """The working directory is a new folder."""
    monkeypatch.chdir(tmp_path)
    return Command(capfd)
