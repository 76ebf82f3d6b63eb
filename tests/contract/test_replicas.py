"""Every layer that holds anything keeps its meaning inside a user's DDP model. One launch runs all the cases."""

import json
import subprocess
import sys

from tests.contract.replica import CHECKS
from tests.test_imports import ROOT


def test_layers_keep_their_meaning_under_ddp(tmp_path):
    command = [sys.executable, "-m", "tests.contract.replica"]
    workers = [
        subprocess.Popen([*command, str(rank), tmp_path / "meeting"], cwd=ROOT, stdout=subprocess.PIPE)
        for rank in range(2)
    ]
    try:
        outcomes = [json.loads(worker.communicate(timeout=240)[0].splitlines()[-1]) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    failures = [f"{name}: {failure}" for own in outcomes for name, failure in own.items() if failure]
    assert not failures, "\n".join(failures)
    assert [list(own) for own in outcomes] == [list(CHECKS)] * 2
