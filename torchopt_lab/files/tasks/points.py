"""A table of numbers with no holes, whose rows may have names: points, or a matrix."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables.columns import checked_numbers, column_name, is_index, used_columns
from torchopt_lab.files.tables.labels import clean_label, listing
from torchopt_lab.files.tables.table import Table


class Points(NamedTuple):
    values: np.ndarray
    """(rows, columns), in float64."""
    names: list[str]
    labels: list[str] | None
    """The rows' names: the first column that is not used, if its cells all differ."""


def complete_numbers(table: Table, columns: Sequence[int]) -> np.ndarray:
    remedy = "Correct it or remove the line; torchopt-lab impute can fill empty cells."
    return np.stack([checked_numbers(table, column, remedy=remedy) for column in columns], 1)


def read_points(table: Table, ignore: Iterable[str] = ()) -> Points:
    """Every column of numbers that is not ignored."""
    wanted = used_columns(table, ignore)
    columns = [column for column in wanted if table.is_numeric(column)]
    if not columns:
        raise InputError(
            f"{table.path} has no column of numbers to use. Its columns are {table.listing()}; "
            "if that looks wrong, set --separator or --decimal."
        )
    naming, labels = _labels(table, columns)
    if text := [column_name(table, column) for column in wanted if column not in columns and column != naming]:
        table.notes.append(
            f"{table.path}: left out {len(text):,} column(s) of text, codes or nothing: {listing(text)}."
        )
    if naming is not None and naming > 0 and naming in wanted:
        table.notes.append(f"{table.path}: {column_name(table, naming)} holds no numbers, and names the rows.")
    values = complete_numbers(table, columns)
    return Points(values, [column_name(table, column) for column in columns], labels)


def read_like(table: Table, first: Table, points: Points) -> Points:
    """The same columns as `points`, which came from `first`: by name, or by place if either file has no header."""
    if table.has_header and first.has_header:
        columns = [table.require(name) for name in points.names]
    elif len(table.names) == len(first.names):
        columns = [column for column in range(len(first.names)) if column_name(first, column) in points.names]
    else:
        columns = [
            column for column in range(len(table.names)) if table.is_numeric(column) and not is_index(table, column)
        ]
    if len(columns) != len(points.names):
        raise InputError(
            f"{table.path} has {len(columns)} column(s) of numbers, but {first.path} has {len(points.names)}. "
            "Give both files a header, so that columns can be matched by name."
        )
    return Points(complete_numbers(table, columns), points.names, _labels(table, columns)[1])


def row_names(table: Table, labels: list[str] | None, rows: Iterable[int]) -> list[str]:
    """What a report calls some rows: their labels, or else where they are in the file."""
    return [labels[row] if labels else table.line(row) for row in rows]


def aligned(table: Table, points: Points, first: Table, other: Points) -> np.ndarray:
    """The values of `points`, in the row order of `other`: by the rows' names if both have them, or else as is."""
    if len(table) != len(first):
        raise InputError(
            f"{table.path} has {len(table):,} row(s), but {first.path} has {len(first):,}. Give one row for each; "
            "if a first row was misread, settle it with --header or --no-header."
        )
    if not points.labels or not other.labels or points.labels == other.labels:
        return points.values
    places = {label: row for row, label in enumerate(points.labels)}
    unknown = [label for label in other.labels if label not in places]
    if len(unknown) == len(places):
        table.notes.append(f"{table.path} and {first.path} name their rows differently, so they are paired in order.")
        return points.values
    if unknown:
        raise InputError(f"{table.path} has no row named {unknown[0]!r}, which {first.path} has. Make the names agree.")
    table.notes.append(f"{table.path}: its rows are in another order, and were matched to {first.path} by name.")
    return points.values[[places[label] for label in other.labels]]


def _is_row_number(table: Table, column: int) -> bool:
    return is_index(table, column) and table.is_numeric(column)


def _labels(table: Table, used: Sequence[int]) -> tuple[int | None, list[str] | None]:
    """The column that names the rows, and its cells."""
    for column in sorted(set(range(len(table.names))) - set(used), key=lambda own: (_is_row_number(table, own), own)):
        labels = [clean_label(cell) for cell in table.text(column).to_pylist()]
        if all(labels) and len(set(labels)) == len(labels):
            return column, labels
    return None, None
