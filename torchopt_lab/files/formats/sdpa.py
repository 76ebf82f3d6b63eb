"""The SDPA sparse format (.dat-s), as SDPLIB writes it."""

import math
import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core.errors import InputError
from torchopt_lab.core.sparse import coo
from torchopt_lab.files.formats.records import Line, Records, content_lines, line_error, number, read_records
from torchopt_lab.files.tables import text
from torchopt_lab.files.tables.writer import write_table
from torchopt_lab.semidefinite.inputs import check_size

_PUNCTUATION = str.maketrans(",(){}", "     ")
_LARGEST = 2**31


class Program(NamedTuple):
    """The arguments of `SDP`, with sparse blocks. A negative size is a diagonal block."""

    C: list[Tensor]
    A: list[Tensor]
    b: Tensor
    sizes: list[int]
    notes: list[str]


def read_sdpa(path: str | Path, encoding: str | None = None, device: torch.device | str = "cpu") -> Program:
    content = text.read_text(path, encoding)
    if re.search(r"(?m)^p +(edge|col|sp|max) +[0-9]|^%%MatrixMarket", content[: 2**16]):
        raise InputError(f"{path} is a graph or a matrix, not a program in the SDPA sparse format. Try maxcut.")
    lines = iter(content_lines(re.sub(r"[*\"#%][^\r\n]*", "", content).translate(_PUNCTUATION), ""))
    (count,), _ = _whole(path, lines, 1, "the number of constraints")
    (block_count,), _ = _whole(path, lines, 1, "the number of blocks")
    sizes, line = _whole(path, lines, block_count, f"the {block_count:,} block size(s)", signed=True)
    check_size(f"{path}, line {line[0]}: a problem with these blocks and {count:,} constraint(s)", sizes, count)
    b, _ = _numbers(path, lines, count, f"the {count:,} right-hand side(s)")
    records = read_records(path, list(lines), ("matrix", "block", "row", "column", "value"))
    if not records.lines:
        raise InputError(f"{path} ends after its header, with no matrix entries. It was cut short; copy it again.")
    places, values, notes = _entries(records, count, np.array(sizes))
    last = int(places[0].max())
    if any(b[last:]):
        raise InputError(
            f"{path} ends on line {records.lines[-1][0]} with no entries beyond matrix {last:,} of {count:,}. "
            "It was cut short; copy it again. If a matrix is meant to be zero, give it one entry of 0."
        )
    if not content.rstrip(" \t\x1a").endswith(("\n", "\r")):
        notes.append(f"{path}: the last line has no line break. Check that the file was not cut short.")
    C, A = [], []
    by_block = np.argsort(places[1], kind="stable")
    for size, own in zip(
        sizes, np.split(by_block, np.bincount(places[1], minlength=len(sizes)).cumsum()), strict=False
    ):
        indices = torch.from_numpy(places[:, own][[0, 2] if size < 0 else [0, 2, 3]]).to(device)
        stored, shape = torch.from_numpy(values[own]).to(device), (-size,) if size < 0 else (size, size)
        is_cost = indices[0] == 0
        C.append(coo(indices[1:, is_cost], stored[is_cost], shape))
        indices[0] -= 1
        A.append(coo(indices[:, ~is_cost], stored[~is_cost], (count, *shape)))
    return Program(C, A, torch.tensor(b, dtype=torch.float64, device=device), sizes, notes)


def write_solution(path: str | Path, X: list[Tensor], y: Tensor, S: list[Tensor]) -> None:
    """One row for each entry of y, and for each one that is not zero in the upper triangles. Indices are from 1."""
    names, rows, values = ["y"] * len(y), [torch.arange(len(y))], [y.cpu()]
    blocks: list[int | None] = [None] * len(y)
    columns = blocks.copy()
    for name, matrix in (("X", X), ("S", S)):
        for index, block in enumerate((block.cpu() for block in matrix), 1):
            at = (block if block.ndim == 1 else block.triu()).nonzero().T
            names += [name] * at.shape[1]
            blocks += [index] * at.shape[1]
            columns += (at[-1] + 1).tolist()
            rows.append(at[0])
            values.append(block[tuple(at)])
    cells = names, blocks, torch.cat(rows).numpy() + 1, columns, torch.cat(values).numpy()
    write_table(path, list(zip(("variable", "block", "row", "column", "value"), cells, strict=True)))


def _numbers(path: str | Path, lines: Iterator[Line], count: int, what: str) -> tuple[list[float], Line]:
    """The next `count` numbers, which may span lines and be followed by a remark such as `= mDIM`."""
    found: list[float] = []
    for line in lines:
        words = line[1].partition("=")[0].split()
        values = list(takewhile(math.isfinite, map(number, words)))
        found += values
        if len(found) == count:
            return found, line
        if len(found) > count or len(values) < len(words):
            raise line_error(
                path, line, f"does not give {what}. Correct the header; the SDPA sparse format is expected"
            )
    raise InputError(f"{path} ends before {what}. It is empty or was cut short; copy it again.")


def _whole(
    path: str | Path, lines: Iterator[Line], count: int, what: str, *, signed: bool = False
) -> tuple[list[int], Line]:
    values, line = _numbers(path, lines, count, what)
    if not all(value.is_integer() and 0 < (abs(value) if signed else value) < _LARGEST for value in values):
        kind = "whole numbers other than 0" if signed else "a positive whole number"
        raise line_error(path, line, f"must give {what} as {kind}, below {_LARGEST:,}. Correct the header")
    return [int(value) for value in values], line


def _entries(records: Records, count: int, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """(matrix, block, row, column) from 0 and the value of each entry, in both triangles."""
    matrix, block = records.indices(0, "matrix", 0, count), records.indices(1, "block", 1, len(sizes)) - 1
    row, column = (records.indices(at, name, 1, np.abs(sizes)[block]) - 1 for at, name in ((2, "row"), (3, "column")))
    records.refuse((sizes[block] < 0) & (row != column), "is off the diagonal of a diagonal block. Correct its size")
    places, values = np.stack([matrix, block, np.minimum(row, column), np.maximum(row, column)]), records.values[:, 4]
    order = np.lexsort(places[::-1])
    same = ~np.diff(places[:, order]).any(0)
    earlier = np.arange(len(values))
    earlier[order[1:][same]] = order[:-1][same]
    records.refuse(
        values != values[earlier],
        lambda at: (
            f"disagrees with line {records.lines[earlier[at]][0]}"
            + (", so the matrix is not symmetric" if row[at] != row[earlier[at]] else "")
            + ". Give each entry once, in the upper triangle"
        ),
    )
    first = earlier == np.arange(len(values))
    notes = [f"{records.path}: {same.sum():,} entries were given twice, and count once."] if same.any() else []
    mirrored = first & (row != column)
    both = np.concatenate([places[:, first], places[[0, 1, 3, 2]][:, mirrored]], 1)
    return both, np.concatenate([values[first], values[mirrored]]), notes
