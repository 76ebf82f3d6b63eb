"""A file's cells as they were stored, before any is taken for a header or a number."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchopt_lab.core.errors import InputError

MAX_COLUMNS, MAX_CELLS = 200_000, 5 * 10**8


@dataclass(frozen=True)
class ReadOptions:
    """What the user settled with flags. None leaves it to be detected."""

    separator: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Dialect:
    """How a text file was written, so that a changed copy can be written alike."""

    separator: str = ","
    encoding: str = "utf-8"
    newline: str = "\n"


@dataclass(frozen=True)
class Workbook:
    content: bytes
    """The whole file, so that a changed copy keeps the rest."""
    sheet: str
    numbers: list[np.ndarray]
    """For each column, the cells that are stored as numbers, and NaN for the others."""


@dataclass(frozen=True)
class Grid:
    columns: list[pa.Array]
    """Text, except in Parquet files."""
    lines: np.ndarray
    """The line on which each row starts, from 1."""
    widths: np.ndarray
    """How many fields each row had."""
    dialect: Dialect | None = None
    names: list[str] | None = None
    """Column names that the format keeps apart from the rows."""
    workbook: Workbook | None = None
    notes: list[str] = field(default_factory=list)
    is_trimmed: bool = False
    """Whether all cells are known to be text with no spaces around it."""

    def text(self, cells: pa.Array) -> pa.Array:
        """Some of its cells as trimmed text."""
        return cells if self.is_trimmed else trimmed(cells)

    def cells(self, rows: np.ndarray) -> list[list[str]]:
        """A few rows as trimmed text."""
        indices = pa.array(rows)
        columns = (trimmed(column.take(indices)).to_pylist() for column in self.columns)
        return [list(row) for row in zip(*columns, strict=True)]


def check_shape(path: str | Path, height: int, width: int, stored: int) -> None:
    """Refuses a grid that is too large, or that a few stray cells would pad far beyond the `stored` ones."""
    if width > MAX_COLUMNS or height * width > MAX_CELLS:
        raise InputError(
            f"{path} has {height:,} or more rows of up to {width:,} cells. The limits are {MAX_COLUMNS:,} columns and "
            f"{MAX_CELLS:,} cells: split it, or use the Python API."
        )
    if height * width > 10**7 + 100 * stored:
        raise InputError(
            f"{path} spans {height:,} or more rows and {width:,} columns, but nearly all its rows are far shorter. "
            "Remove the stray cells, or the one long line."
        )


def as_text(cells: pa.Array) -> pa.Array:
    """Any stored column as text, with '' for nulls and lists joined by '|'."""
    if pa.types.is_list(cells.type) or pa.types.is_large_list(cells.type):
        cells = pa.array(["|".join(map(str, cell or ())) for cell in cells.to_pylist()], pa.string())
    try:
        return cells.cast(pa.string()).fill_null("")
    except pa.ArrowException:
        return pa.array(["" if cell is None else str(cell) for cell in cells.to_pylist()], pa.string())


def trimmed(cells: pa.Array) -> pa.Array:
    return pc.utf8_trim_whitespace(as_text(cells))
