"""A file's cells as they were stored, before any is taken for a header or a number."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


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
    workbook: tuple[bytes, str] | None = None
    """The file and the name of the sheet, so that a changed copy keeps the rest."""
    notes: list[str] = field(default_factory=list)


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
