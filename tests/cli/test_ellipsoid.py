import csv
import itertools
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchopt_lab import InputError
from torchopt_lab.files.tables.reader import read_table
from torchopt_lab.files.tasks.factors import model_terms
from torchopt_lab.files.tasks.points import read_points

BOX = "site,x,y\n=a,0,0\nb,4,0\nc,0,2\nd,4,2\ne,1,1\n"
GRID = "temp,time\n" + "".join(f"{a},{b}\n" for a, b in itertools.product((150, 175, 200), (10, 20, 30)))


def write(name, text):
    Path(name).write_text(text)
    return name


def rows_of(name):
    return list(csv.DictReader(Path(name).read_text(encoding="utf-8-sig").splitlines()))


def test_ellipsoid_reports_and_writes_the_boundary(command):
    found = command.json("ellipsoid", write("box.csv", BOX), "--out", "out.csv", "--plot", "box.svg")
    assert found["status"] == "optimal" and found["center"] == pytest.approx([2, 1])
    assert found["semi_axes"] == pytest.approx([8**0.5, 2**0.5])
    assert found["log_volume"] == pytest.approx(math.log(4 * math.pi))
    assert {point["point"] for point in found["boundary"]} == {"=a", "b", "c", "d"}
    assert [row["boundary"] for row in rows_of("out.csv")] == list("11110") and rows_of("out.csv")[0]["site"] == "'=a"
    assert Path("box.svg").stat().st_size


def test_ellipsoid_scores_new_points_by_column_name(command):
    arguments = "ellipsoid", write("box.csv", BOX), "--score", write("new.csv", "Y,X\n1,2\n1,10\n")
    found = command.json(*arguments, "--method", "sampled", "--fraction", 1)
    assert found["scores"] == pytest.approx([0, 8], abs=1e-5) and found["left_out"] == 0
    assert [point["point"] for point in found["outside"]] == ["line 3"]
    assert "1 of the 2 point(s) of new.csv lie outside" in command(*arguments).out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n3,\n5,1\n", "line 3, column y: the number is missing"),
        ("x,y\n1,2\n3,4\n", "need at least 3"),
        ("x,y,z\n1,2,5\n3,6,1\n4,8,0\n0,0,0\n", "x, y are linearly dependent"),
        ("x,y\n1,2\n3,2\n4,2\n", "y is constant"),
    ],
)
def test_ellipsoid_refusals(command, text, message):
    assert message in command.refusal("ellipsoid", write("points.csv", text))


def test_design_writes_a_line_per_run(command):
    arguments = "design", write("grid.csv", GRID), "--model", "quadratic"
    found = command.json(*arguments, "--runs", 12, "--out", "runs.csv", "--plot", "runs.svg")
    assert found["terms"] == ["intercept", "temp", "time", "temp*time", "temp^2", "time^2"]
    expected = [tuple(run["settings"].values()) for run in found["design"] for _ in range(run["runs"])]
    assert len(expected) == 12 and sorted(tuple(row.values()) for row in rows_of("runs.csv")) == sorted(expected)
    assert command.json(*arguments)["design"][0]["weight"] == pytest.approx(0.1458, abs=1e-4)
    assert "at least 6" in command.refusal(*arguments, "--runs", 5)


def test_design_with_text_factors_and_names(command):
    levels = itertools.product(("oak", "ash", "elm"), (1, 2, 3))
    text = "name,wood,coats\n" + "".join(f"run {i},{wood},{coats}\n" for i, (wood, coats) in enumerate(levels))
    outcome = command("design", write("paint.csv", text.replace("elm,3", "Elm.,3")), "--runs", 6)
    assert "proved optimal" in outcome.out and "wood=elm" in outcome.out and "left out name" in outcome.out


def test_a_mixture_needs_no_intercept(command):
    name = write("mix.csv", "a,b,c\n1,0,0\n0,1,0\n0,0,1\n.5,.5,0\n.2,.3,.5\n")
    assert "--no-intercept" in command.refusal("design", name, "--runs", 6)
    assert [run["runs"] for run in command.json("design", name, "--runs", 6, "--no-intercept")["design"]] == [2, 2, 2]


@given(st.lists(st.lists(st.sampled_from(["1", "2.5", "-3", "1e300", "", "NA", "a", "b"]), min_size=3, max_size=3)))
@settings(max_examples=30)
def test_any_table_is_read_in_full_or_refused(tmp_path, rows):
    path = write(tmp_path / "any.csv", "u,v,w\n" + "".join(",".join(row) + "\n" for row in rows))
    for read in (read_points, lambda table: model_terms(table, [], "linear", True)):
        try:
            table = read_table(path)
            matrix, names, *_ = read(table)
        except InputError as error:
            assert "any.csv" in str(error)
        else:
            assert matrix.shape == (len(table), len(names)) and np.isfinite(matrix).all()


def test_design_names_the_flag_that_asks_too_much(command):
    Path("runs.csv").write_text("heat,wood\n1,oak\n2,oak\n1,pine\n2,pine\n")
    assert "--runs 2 cannot estimate the 3 terms" in command.refusal("design", "runs.csv", "--runs", 2)
    assert "leave out --no-replicates" in command.refusal("design", "runs.csv", "--runs", 5, "--no-replicates")
