import contextlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from torchopt_lab import InputError
from torchopt_lab.files.formats.graph import read_graph

GSET = "4 4\n1 2 1\n2 3 2\n3 4 1\n1 3 -1\n"
MARKET = "%%MatrixMarket matrix coordinate real general\n% note\n3 3 4\n1 2 1.5\n2 1 1.5\n2 3 1\n3 2 1\n"
NAMED = "from,to,weight\nAda,007,2\n007,7,1.5\n7,=Bo,1\n=Bo,Ada,1\n"

EDGES = st.dictionaries(
    st.tuples(st.integers(0, 2), st.integers(3, 5)), st.integers(-40, 40).filter(bool).map(lambda x: x / 4), min_size=2
)


def listed(graph):
    names = graph.names or range(graph.vertices)
    return {frozenset((names[i], names[j])): weight for i, j, weight in zip(*graph.edges, graph.weights, strict=True)}


@settings(max_examples=15)
@given(EDGES, st.sampled_from([" ", "\t", ","]), st.sampled_from(["general", "symmetric"]), st.booleans())
def test_what_is_written_is_read(tmp_path, edges, gap, symmetry, flag):
    def read(rows):
        (tmp_path / "a").write_text("".join(gap.join(map(str, row)) + "\n" for row in rows))
        return listed(read_graph(tmp_path / "a"))

    expected = {frozenset(pair): weight for pair, weight in edges.items()}
    assert read([(7, len(edges)), *((i + 1, j + 1, weight) for (i, j), weight in edges.items())]) == expected
    names = ["Ada", "Bo", "Çé", "007", "7", "x_y"]
    rows = [("source", "target", "weight")] * flag + [(names[i], names[j], weight) for (i, j), weight in edges.items()]
    assert read(rows) == {frozenset(names[end] for end in pair): weight for pair, weight in edges.items()}
    upper = scipy.sparse.coo_array((list(edges.values()), np.array(list(edges)).T), (6, 6))
    scipy.io.mmwrite(tmp_path / "a.mtx", (upper + upper.T).toarray() if flag else upper + upper.T, symmetry=symmetry)
    assert listed(read_graph(tmp_path / "a.mtx")) == expected


@settings(max_examples=90)
@given(
    st.sampled_from([GSET, MARKET, NAMED]), st.integers(0, 90), st.integers(0, 9), st.text("019-e., \n%x", max_size=5)
)
def test_damage_is_read_or_refused(tmp_path, content, start, length, patch):
    start %= len(content)
    (tmp_path / "a").write_text(content[:start] + patch + content[start + length :])
    with contextlib.suppress(InputError):
        graph = read_graph(tmp_path / "a")
        assert ((graph.edges >= 0) & (graph.edges < graph.vertices)).all() and np.isfinite(graph.weights).all()


@pytest.mark.parametrize(
    ("content", "edges", "note"),
    [
        ("ann bob\nbob cy\ncy ann\n", 3, ""),
        ("a b\nc d\nd e\n", 2, "--no-header"),
        ("Source,Target\nann,bob\nbob,ann\ncy,cy\n", 1, "weights were added"),
        ("# A graph\n# FromNodeId\tToNodeId\n0\t1\n1\t2\n2\t0\n", 3, ""),
        ("5 0\n", 0, ""),
        ("c A path\np edge 4 2\nn 1 5\ne 1 2\ne 2 3\n", 2, ""),
        ("from,to\nAnn,Bob\nBob,Cy\nann,Cy\n", 3, "such as 'ann' and 'Ann'"),
        (",a,b\n0,x,y\n1,y,z\n2,y,x\n", 2, "weights were added"),
    ],
)
def test_lists_as_people_write_them(command, content, edges, note):
    Path("a").write_text(content)
    report = command.json("maxcut", "a", "--sweeps", 2)
    assert report["edges"] == edges and note in " ".join(report["notes"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GSET[:-7], "line 1 promises 4 entries, but 3 follow"),
        (GSET[:-4], "line 5: '1 3' is not 3"),
        (GSET.replace("3 4 1", "3 5 1"), "line 4: '3 5 1' has vertex 5, outside 1 to 4"),
        (GSET.replace("4 4", "99999999999 4"), "line 1: the graph"),
        (MARKET.replace("3 2 1\n", "3 2 2\n"), "line 6: '2 3 1' differs from its mirror image"),
        (MARKET.replace("3 3 4", "3 4 4"), "line 3: '3 4 4' is not square"),
        (MARKET.replace("real", "complex"), "line 1"),
        (NAMED + "Ada,,1\n", "line 6, column to: a vertex is missing"),
        (NAMED + "Ada,7,\n", "line 6, column weight: the weight is missing"),
        ("p edge 3 2\ne 1 2\nx 2 3\n", "line 3: 'x 2 3' is not an edge"),
        ("p cnf 3 1\n1 -2 0\n", "not a DIMACS graph"),
        ("a,b,x,y\nu,v,1,2\n", "--weight"),
        ("3 3\n1 2\n2 3\n1 3\n", "--format gset"),
    ],
)
def test_refusals_name_the_line(command, content, message):
    Path("a").write_text(content)
    assert message in command.refusal("maxcut", "a")


def test_command(command):
    Path("a").write_text(NAMED)
    report = command.json("maxcut", "a", "--out", "sides.csv", "--plot", "sides.svg")
    assert (report["status"], report["cut"], report["sides"]) == ("optimal", 5.5, [["Ada", "7"], ["007", "=Bo"]])
    assert report["objective"] == pytest.approx(5.5) and report["bound"] == pytest.approx(5.5)
    assert Path("sides.csv").read_text() == "vertex,side\nAda,1\n007,2\n7,1\n'=Bo,2\n"
    assert "Cut: 4" in command("maxcut", "a", "--unweighted", "--method", "multiplicative-weights").out
