import contextlib
import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.semidefinite.reference import arrays, in_blocks
from torchopt_lab import InputError
from torchopt_lab.files.formats.sdpa import read_sdpa

# The largest eigenvalue of [[2, 1], [1, 2]], with the trace bounded through a slack.
SMALL = '"an example\n1 = mDIM\n2 = nBLOCK\n(2, -1) = bLOCKsTRUCT\n{1.0}\n0 1 1 1 2\n0 1 1 2 1\n0 1 2 2 2\n'
SMALL += "1 1 1 1 1\n1 1 2 2 1.0D+00\n1 2 1 1 1\n"


@settings(max_examples=20)
@given(
    st.integers(0, 99),
    st.lists(st.sampled_from([-3, -1, 1, 2, 4]), min_size=1, max_size=3),
    st.sampled_from([" ", ", ", "\t", "\n"]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from([np.triu, np.tril, np.array]),
)
def test_what_is_written_is_read(tmp_path, seed, sizes, gap, newline, part):
    C, A, b = in_blocks(seed, sizes, 3, 0.7)
    lines = ["* comment", "3", f" {len(sizes)}", gap.join(map(str, sizes)), "{" + gap.join(map(repr, b.tolist())) + "}"]
    for block, (cost, rows) in enumerate(zip(arrays(C), arrays(A), strict=True), 1):
        for index, matrix in enumerate([cost, *rows]):
            matrix = np.diag(matrix) if matrix.ndim == 1 else part(matrix)
            lines += [f"{index} {block} {i + 1} {j + 1} {matrix[i, j]:+.17e}" for i, j in np.argwhere(matrix)]
    (tmp_path / "a").write_bytes(newline.join([*lines, ""]).encode())
    program = read_sdpa(tmp_path / "a")
    assert program.sizes == sizes
    assert all(
        torch.equal(read.to_dense(), true)
        for read, true in zip([*program.C, *program.A, program.b], [*C, *A, b], strict=True)
    )


@given(st.integers(0, len(SMALL)), st.integers(0, 9), st.text("0129-+e.,{ \n*xn", max_size=6))
def test_damage_is_read_or_refused(tmp_path, start, length, patch):
    (tmp_path / "a").write_text(SMALL[:start] + patch + SMALL[start + length :])
    with contextlib.suppress(InputError):
        program = read_sdpa(tmp_path / "a")
        assert [len(rows) for rows in program.A] == [len(program.b)] * len(program.sizes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "ends before the number of constraints"),
        (SMALL[:-5], "line 11: '1 2 1' is not 5"),
        (SMALL[: SMALL.index("1 1 1 1 1")], "line 8 with no entries beyond matrix 0"),
        (SMALL + "1 1 3 1 1\n", "line 12: '1 1 3 1 1' has row 3, outside 1 to 2"),
        (SMALL + "2 1 1 1 1\n", "has matrix 2"),
        (SMALL + "0 1 2 1 5\n", "disagrees with line 7, so the matrix is not symmetric"),
        (SMALL + "0 2 1 1 nan\n", "line 12"),
        (SMALL.replace("(2,", "(-2,"), "line 7: '0 1 1 2 1' is off the diagonal"),
        (SMALL.replace("(2,", "(2000000,"), "line 4: a problem with these blocks"),
        (SMALL.replace("{1.0}", ""), "line 6"),
    ],
)
def test_refusals_name_the_line(command, content, message):
    Path("a").write_text(content)
    assert message in command.refusal("sdp", "a")


def test_command(command):
    Path("a").write_text(SMALL)
    report = command.json("sdp", "a", "--out", "out.csv", "--plot", "steps.svg")
    assert (report["status"], report["blocks"], report["objective"]) == ("optimal", [2, -1], pytest.approx(3))
    written = {tuple(row[:4]): row[4] for row in csv.reader(Path("out.csv").read_text().splitlines())}
    assert float(written["X", "1", "1", "2"]) == pytest.approx(0.5) and float(
        written["y", "", "1", ""]
    ) == pytest.approx(3)
    assert "stalled short of the tolerance, at accuracy" in command("sdp", "a", "--tol", "1e-30").out
    assert command.json("sdp", "a", "--method", "barrier")["objective"] == pytest.approx(3, rel=1e-4)
    Path("a").write_text(SMALL.replace("{1.0}", "{-1.0}"))
    assert command.json("sdp", "a")["status"] == "infeasible" and "b . y = -1" in command("sdp", "a").out
