"""Files that a command could take for something else."""

from pathlib import Path

import pytest


def test_nnls_matches_rows_by_a_numeric_key(command):
    Path("a.csv").write_text("wavelength,red,blue\n400,1,0\n500,1,1\n600,0,2\n")
    Path("b.csv").write_text("wavelength,mix\n600,6\n500,5\n400,2\n")
    assert command.json("nnls", "a.csv", "b.csv")["coefficients"] == [pytest.approx([2, 3])]


def test_knapsack_asks_whether_numbers_are_names(command):
    Path("scenarios.csv").write_text("101,102\n3,4\n5,6\n")
    Path("rewards.csv").write_text("sku,reward\n102,1\n101,2\n")
    assert "--header" in command.refusal(
        "knapsack", "scenarios.csv", "--rewards", "rewards.csv", "--capacity", 5, "--penalty", 1
    )


@pytest.mark.parametrize("content", ["0,1,1\n1,0,1\n1,1,0\n", ",a,b,c\na,0,1,1\nb,1,0,1\nc,1,1,0\n"])
def test_maxcut_does_not_take_a_matrix_for_edges(command, content):
    Path("graph.csv").write_text(content)
    assert "adjacency matrix" in command.refusal("maxcut", "graph.csv")
