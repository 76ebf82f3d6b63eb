"""Files that a command could take for something else."""

from pathlib import Path

import pandas as pd
import pytest


def test_nnls_matches_rows_by_a_numeric_key(command):
    Path("a.csv").write_text("wavelength,red,blue\n400,1,0\n500,1,1\n600,0,2\n")
    Path("b.csv").write_text("wavelength,mix\n600,6\n500,5\n400,2\n")
    assert list(command.json("nnls", "a.csv", "b.csv")["coefficients"]["mix"].values()) == pytest.approx([2, 3])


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


@pytest.mark.parametrize("corner", ["", "Unnamed: 0", "index"])
@pytest.mark.parametrize(
    "arguments",
    [("ellipsoid",), ("design",), ("select", "--target", "y", "--k", 2), ("classify", "--target", "y")],
    ids=lambda arguments: arguments[0],
)
def test_an_index_of_rows_is_not_a_measurement(command, corner, arguments):
    frame = pd.DataFrame({"x": [1.5, 4, 2, 8, 5, 7], "y": [0, 0, 0, 1, 1, 1]}, index=[0, 1, 4, 5, 7, 9])
    frame.to_csv("clean.csv", index=False)
    frame.to_csv("indexed.csv", index_label=corner)
    clean, indexed = (command.json(arguments[0], name, *arguments[1:]) for name in ("clean.csv", "indexed.csv"))
    assert indexed["objective"] == clean["objective"] and "an index of the rows" in indexed["notes"][0]


def test_ids_that_differ_only_in_case_are_pointed_out(command):
    Path("ratings.csv").write_text("user,film,rating\nann,Up,4\nAnn,Heat,3\nbob,Up,1\n")
    found = command.json("complete", "ratings.csv", "--method", "als", "--rank", 1, "--holdout", 0)
    assert found["rows"] == 3 and "such as 'Ann' and 'ann'" in found["notes"][0]


def test_sdp_points_a_graph_to_maxcut(command):
    Path("graph.col").write_text("c A graph\np edge 2 1\ne 1 2\n")
    assert "maxcut" in command.refusal("sdp", "graph.col")


def test_knapsack_finds_the_rewards_among_other_columns(command):
    Path("scenarios.csv").write_text("tent,rope\n3,4\n5,4\n")
    pd.DataFrame({"item": ["rope", "tent"], "reward": [3, 1], "remarks": ["new", ""]}).to_csv("rewards.csv")
    found = command.json("knapsack", "scenarios.csv", "--rewards", "rewards.csv", "--capacity", 5, "--penalty", 1)
    assert found["selected"] == ["rope"]
