"""The one reader: from a path to a `Table`, whatever the format and layout."""

from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables import binary, delimited, layout, text
from torchopt_lab.files.tables.footer import ends_in_sums, footer_length
from torchopt_lab.files.tables.grid import Grid, ReadOptions
from torchopt_lab.files.tables.labels import clean_label, listing
from torchopt_lab.files.tables.table import Table


def read_table(path: str | Path, options: ReadOptions | None = None) -> Table:
    options = options or ReadOptions()
    return _as_table(_read_grid(path, options), path, options)


def table_from_frame(frame: Any, name: str) -> Table:
    """A pandas frame, read as a Parquet file of it would be."""
    return _as_table(binary.from_arrow(pa.Table.from_pandas(frame, preserve_index=False)), name, ReadOptions())


def _as_table(grid: Grid, path: str | Path, options: ReadOptions) -> Table:
    filled = [pc.binary_length(grid.text(column)).to_numpy() > 0 for column in grid.columns]
    rows = np.flatnonzero(reduce(np.logical_or, filled)) if filled else np.empty(0, dtype=np.int64)
    if not len(rows):
        raise InputError(f"{path} is empty. Export it again.")
    notes, names = list(grid.notes), grid.names
    if blank := int(rows[-1] - rows[0] + 1 - len(rows)):
        notes.append(f"{path}: skipped {blank:,} empty row(s).")
    if names is None:
        names, rows = _take_header(grid, rows, path, options.header, notes)
    if footer := footer_length(grid, rows):
        notes.append(
            f"{path}: left out {footer} closing line(s) of totals or notes, from line {grid.lines[rows[-footer]]}."
        )
        rows = rows[:-footer]
    if not len(rows):
        raise InputError(f"{path} has a header but no data below it. If that line is data, pass --no-header.")
    own = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows
    width = len(names) if names else int(np.bincount(grid.widths[own]).argmax())
    for index in range(width, len(filled)):
        if (extra := filled[index][own]).any():
            raise InputError(
                f"{path}, line {grid.lines[rows[extra.argmax()]]} has more than the table's {width} fields. Put quotes "
                "around cells that hold the separator, or name the right one with --separator."
            )
    columns = [index for index in range(width) if (names and names[index]) or filled[index][own].any()]
    if short := int((grid.widths[own] <= columns[-1]).sum()):
        notes.append(f"{path}: {short:,} row(s) end early; their last cells count as missing.")
    labels = [(names[index] if names else "") or str(place + 1) for place, index in enumerate(columns)]
    table = Table(
        str(path), grid, labels, bool(names), rows, columns, options, notes, bool(names and not names[columns[0]])
    )
    if names and ends_in_sums(table):
        notes.append(f"{path}: left out line {grid.lines[rows[-1]]}, which holds the sums of the columns.")
        return table.take(np.arange(len(rows)) < len(rows) - 1)
    return table


def _read_grid(path: str | Path, options: ReadOptions) -> Grid:
    content = text.read_bytes(path)
    form = text.binary_format(content)
    if form == "parquet":
        return binary.read_parquet(content, path)
    if form == "workbook":
        return binary.read_workbook(content, path, options.sheet)
    if (bare := delimited.split_bare(content, path, options)) is not None:
        return bare
    decoded, encoding = text.decode(content, path, options.encoding)
    grid = delimited.split(decoded, path, options, encoding)
    if encoding == "cp1252" and not options.encoding:
        grid.notes.append(f"{path}: not UTF-8, so read as Western European (cp1252); --encoding names another.")
    return grid


def _take_header(
    grid: Grid, rows: np.ndarray, path: str | Path, header: bool | None, notes: list[str]
) -> tuple[list[str] | None, np.ndarray]:
    top = rows[: layout.HEAD_ROWS if len(grid.columns) < 200 else 12]
    gaps = np.diff(top, prepend=top[0]) > 1
    head = [layout.Row(*row) for row in zip(grid.cells(top), grid.widths[top].tolist(), gaps.tolist(), strict=True)]
    start = layout.find_start(head, header)
    if start.header is None:
        raise InputError(
            f"{path}, line {grid.lines[top[start.row]]} ({', '.join(head[start.row].cells[:6])}) could be column names "
            "or data, with text where a number belongs. Correct it, or settle it with --header or --no-header."
        )
    if start.row:
        notes.append(f"{path}: skipped {start.row} line(s) above the table.")
    if not start.header:
        return None, rows[start.row :]
    cells = head[start.row].cells[: head[start.row].width]
    first = start.row + 1
    if layout.opens_with_units(head[first:]):
        units = listing([cell for cell in head[first].cells if cell], 6)
        notes.append(f"{path}: skipped line {grid.lines[top[first]]}, which holds units or more headings ({units}).")
        first += 1
    return [clean_label(cell) for cell in cells], rows[first:]
