from pathlib import Path

import pytest


@pytest.fixture
def files(command):
    Path("a.csv").write_text("band,sand,clay,silt\nred,1,0,1\ngreen,0,1,1\nblue,0,0,1\n")
    Path("b.csv").write_text("band,north,south\nblue,-1,1\nred,2,1\ngreen,3,1\n")
    return "nnls", "a.csv", "b.csv"


def test_rows_are_matched_by_name(command, files):
    found = command.json(*files, "--out", "x.csv", "--plot", "x.svg")
    assert found["status"] == "optimal" and found["objective"] == pytest.approx(0.5)
    fits = [list(fit.values()) for fit in found["coefficients"].values()]
    assert fits == [pytest.approx([2, 3, 0]), pytest.approx([0, 0, 1])]
    assert Path("x.csv").read_text(encoding="utf-8-sig").splitlines()[0] == "column,north,south"
    assert "matched to a.csv by name" in command(*files).out


def test_ignore_applies_to_whichever_file_has_the_column(command, files):
    found = command.json(*files, "--ignore", "silt", "south", "--ridge", 1)
    assert (found["components"], found["targets"]) == (["sand", "clay"], ["north"])
    assert found["coefficients"] == {"north": pytest.approx({"sand": 1, "clay": 1.5})}


def test_bare_numbers_and_an_answer_of_zero(command, files):
    Path("b.csv").write_text("-1\n-2\n-3\n")
    assert "The other 3 column(s) get zero" in command(*files, "--plot", "x.svg").out


@pytest.mark.parametrize(
    ("text", "message"), [("y\n1\n2\n", "has 2 row(s)"), ("band,y\nred,1\ngreen,2\npink,3\n", "no row named 'blue'")]
)
def test_rows_that_do_not_match_are_refused(command, files, text, message):
    Path("b.csv").write_text(text)
    assert message in command.refusal(*files)
