"""Each kept checkpoint resumes to the answer that the code which wrote it reached from it."""

import json

import pytest

from tests.trainers.fitting import fit
from tests.trainers.released import FIXTURES, RUNS
from torchopt_lab import Status

ANSWERS = {
    f"{name}-{path.stem.rpartition('-')[2]}": answer
    for path in sorted(FIXTURES.glob("checkpoint-answers-v*.json"))
    for name, answer in json.loads(path.read_text()).items()
}
# Their rows' prior followed the count of entries, which biases a dense table. They resume without it.
CORRECTED = {"completion-bayes-v1", "completion-file-v1"}


def test_every_checkpoint_has_its_answer():
    assert {path.stem for path in FIXTURES.glob("*.ckpt")} == set(ANSWERS)


@pytest.mark.parametrize("name", ANSWERS)
def test_a_kept_checkpoint_resumes(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = fit(*RUNS[name.rpartition("-")[0]](), FIXTURES / f"{name}.ckpt")
    expected = dict(ANSWERS[name])
    assert module.result.status == Status[expected.pop("status")]
    tolerance = 5e-3 if name in CORRECTED else 1e-4
    assert {"objective": module.result.objective.item(), **module.held_out} == pytest.approx(expected, rel=tolerance)
