"""Each command of the manual gives the same figures on another device."""

import shutil

import pytest

from tests.pretend_cuda import pretend_cuda
from tests.test_doc_commands import commands_in, samples  # noqa: F401
from tests.test_imports import ROOT
from torchopt_lab.cli.commands import SUMMARIES

PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if page.stem != "lightning"]
FIRST = {
    own[0]: own for page in reversed(PAGES) for own in reversed(commands_in(page)) if own[0] not in ("train", "predict")
}
QUICK = {
    "complete": ["complete", "ratings.csv", "--features", "movies.csv", "--top", "3", "--save", "m.pt"],
    "impute": ["impute", "credit.csv", "--out", "filled.csv", "--save", "m.pt"],
    "select": ["select", "hitters.csv", "--target", "Salary", "--k", "2", "--save", "m.pt"],
    "classify": ["classify", "forest.csv", "--target", "Cover_Type", "--save", "m.pt"],
}
SERVED = {"complete": "pairs.csv", "impute": "applicants.csv", "select": "new.csv", "classify": "new.csv"}


@pytest.mark.parametrize("name", sorted(set(SUMMARIES) - {"train", "predict", "demo"}))
def test_a_command_runs_on_the_device(name, command, samples):  # noqa: F811
    shutil.copytree(samples, ".", dirs_exist_ok=True)
    arguments = [own for own in QUICK.get(name) or FIRST[name] if own != "--json"]
    expected = command.json(*arguments)
    with pretend_cuda() as device:
        found = command.json(*arguments, "--device", "cuda")
        assert device.operations > 20
        if name in SERVED:
            assert command("predict", "m.pt", SERVED[name], "--out", "served.csv", "--device", "cuda").code == 0
    assert found["status"] == expected["status"]
    assert found["objective"] == pytest.approx(expected["objective"], rel=1e-3)
