"""Real processes under Lightning's DDP. Starting one takes seconds, so each test asks much of a single launch."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.trainers.problems import PROBLEMS
from torchopt_lab.core.lost import LOST

ROOT = Path(__file__).parent.parent.parent
WITH_TESTS = os.environ | {
    "OMP_NUM_THREADS": "1",
    "PYTHONPATH": os.pathsep.join([str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]),
}


def test_three_processes_with_uneven_and_empty_shards_then_failures(tmp_path):
    exact = [name for name in PROBLEMS if not name.endswith(("stochastic", "fastimpute", "optcomplete"))]
    two_rows = [
        "completion-als",
        "completion-bayes",
        "interpretable-tree",
        "regression-exact",
        "svm-newton",
        "knapsack-hybrid",
    ]
    jobs = [*((name, 41) for name in exact), *((name, 2) for name in two_rows)]
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    # Started from here, as a cluster would, so that Lightning's launcher is not there to kill the survivors.
    command = [sys.executable, "-m", "tests.trainers.worker", "3", json.dumps(jobs)]
    workers = [
        subprocess.Popen(
            command,
            env=WITH_TESTS | meeting | {"LOCAL_RANK": str(rank)},
            cwd=tmp_path,
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        )
        for rank in range(3)
    ]
    try:
        expected = [PROBLEMS[name](rows=rows)[2]().objective.item() for name, rows in jobs]
        for rank, worker in enumerate(workers):
            out, err = worker.communicate(timeout=240)
            assert out, err
            report = json.loads(out.splitlines()[-1])
            assert report["objectives"] == pytest.approx(expected, rel=1e-5, abs=1e-9)
            assert report["failure"] == "CBC broke" and worker.returncode != 0
            assert (LOST in err) == (rank != 1), err
    finally:
        for worker in workers:
            worker.kill()
