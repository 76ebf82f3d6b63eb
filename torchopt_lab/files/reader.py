"""The one reader: from a path to a `Table`, whatever the format and layout."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchopt_lab.core.errors import InputError
from torchopt_lab.files import binary, delimited, layout, numbers, text
from torchopt_lab.files.grid import Grid, ReadOptions, trimmed
from torchopt_lab.files.table import Table, clean_label

_TOTALS = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|average|mean|median):?", re.IGNORECASE)
_LONGEST_FOOTER, _LEAST_SUMMED = 12, 8


def read_table(path: str | Path, options: ReadOptions | None = None) -> Table:
    options = options or ReadOptions()
    return _as_table(_read_grid(path, options), path, options)


def table_from_frame(frame: Any, name: str) -> Table:
    """A pandas frame, read as a Parquet file of it would be."""
    return _as_table(binary.from_arrow(pa.Table.from_pandas(frame, preserve_index=False)), name, ReadOptions())


def _as_table(grid: Grid, path: str | Path, options: ReadOptions) -> Table:
    filled = [pc.not_equal(trimmed(column), "").to_numpy(zero_copy_only=False) for column in grid.columns]
    rows = np.flatnonzero(np.any(filled, axis=0)) if filled else np.empty(0, dtype=np.int64)
    if not len(rows):
        raise InputError(f"{path} is empty. Export it again.")
    notes, names = list(grid.notes), grid.names
    if blank := int(rows[-1] - rows[0] + 1 - len(rows)):
        notes.append(f"{path}: skipped {blank:,} empty row(s).")
    if names is None:
        names, rows = _take_header(grid, rows, path, options.header, notes)
    if footer := _footer_length(grid, rows):
        notes.append(
            f"{path}: left out {footer} closing line(s) of totals or notes, from line {grid.lines[rows[-footer]]}."
        )
        rows = rows[:-footer]
    if not len(rows):
        raise InputError(f"{path} has a header but no data below it. If that line is data, pass --no-header.")
    width = len(names) if names else int(np.bincount(grid.widths[rows]).argmax())
    for index in range(width, len(filled)):
        if (extra := filled[index][rows]).any():
            raise InputError(
                f"{path}, line {grid.lines[rows[extra.argmax()]]} has more than the table's {width} fields. Put quotes "
                "around cells that hold the separator, or name the right one with --separator."
            )
    columns = [index for index in range(width) if (names and names[index]) or filled[index][rows].any()]
    if short := int((grid.widths[rows] <= columns[-1]).sum()):
        notes.append(f"{path}: {short:,} row(s) end early; their last cells count as missing.")
    labels = [(names[index] if names else "") or str(place + 1) for place, index in enumerate(columns)]
    table = Table(str(path), grid, labels, bool(names), rows, columns, options, notes)
    if names and len(rows) > _LEAST_SUMMED and _ends_in_sums(table):
        notes.append(f"{path}: left out line {grid.lines[rows[-1]]}, which holds the sums of the columns.")
        return table.take(np.arange(len(rows)) < len(rows) - 1)
    return table


def _ends_in_sums(table: Table) -> bool:
    """Whether the last row has nothing but the totals of the rows above, as a spreadsheet's AutoSum leaves it."""
    last = _cells(table.grid, table.grid_rows[-1:])[0]
    filled = [column for column, place in enumerate(table.grid_columns) if last[place]]
    if len(table.names) < 2 or not all(numbers.is_number(last[table.grid_columns[column]]) for column in filled):
        return False
    for column in filled:
        try:
            values = table.numbers(column)
        except InputError:
            return False
        if np.count_nonzero(values) < _LEAST_SUMMED or not np.isclose(
            np.nansum(values[:-1]), values[-1], rtol=1e-9, atol=0
        ):
            return False
    return bool(filled)


def _read_grid(path: str | Path, options: ReadOptions) -> Grid:
    content = text.read_bytes(path)
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content):
        return binary.read_parquet(content, path)
    if content.startswith(b"PK\x03\x04"):
        return binary.read_workbook(content, path, options.sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV, without a password.")
    decoded, encoding = text.decode(content, path, options.encoding)
    grid = delimited.split(decoded, path, options.separator, encoding)
    if encoding == "cp1252" and not options.encoding:
        grid.notes.append(f"{path}: not UTF-8, so read as Western European (cp1252); --encoding names another.")
    return grid


def _cells(grid: Grid, rows: np.ndarray) -> list[list[str]]:
    indices = pa.array(rows)
    return [
        list(row) for row in zip(*(trimmed(column.take(indices)).to_pylist() for column in grid.columns), strict=True)
    ]


def _take_header(
    grid: Grid, rows: np.ndarray, path: str | Path, header: bool | None, notes: list[str]
) -> tuple[list[str] | None, np.ndarray]:
    top = rows[: layout.HEAD_ROWS if len(grid.columns) < 200 else 12]
    gaps = np.diff(top, prepend=top[0]) > 1
    head = [layout.Row(*row) for row in zip(_cells(grid, top), grid.widths[top].tolist(), gaps.tolist(), strict=True)]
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
    return [clean_label(cell) for cell in cells], rows[start.row + 1 :]


def _footer_length(grid: Grid, rows: np.ndarray) -> int:
    """How many last rows are totals, or remarks in a single cell that follow totals or an empty row."""
    tail = _cells(grid, rows[-_LONGEST_FOOTER:])
    remarks = 0
    while remarks < len(tail) - 1 and _is_remark(tail[-1 - remarks]):
        remarks += 1
    end = len(rows) - remarks
    while end > 1 and len(rows) - end < _LONGEST_FOOTER and _is_totals(grid, rows[:end]):
        end -= 1
    if end < len(rows) - remarks:
        return len(rows) - end
    # Where empty rows are everywhere, they set nothing apart.
    gaps = np.flatnonzero(np.diff(rows) > 1) + 1
    apart = gaps[gaps >= end]
    return len(rows) - int(apart[0]) if len(apart) and 2 * len(gaps) < len(rows) and not _is_remark(tail[0]) else 0


def _is_remark(cells: list[str]) -> bool:
    return (
        len(cells) > 1 and not any(cells[1:]) and not numbers.is_number(cells[0]) and not numbers.is_missing(cells[0])
    )


def _is_totals(grid: Grid, rows: np.ndarray) -> bool:
    """Whether the last row is a sum, labelled so in a column where no other row is."""
    last = _cells(grid, rows[-1:])[0]
    index = next(index for index, cell in enumerate(last) if cell)
    if not _TOTALS.fullmatch(last[index]) or not all(map(numbers.is_number, filter(None, last[index + 1 :]))):
        return False
    if not any(last[index + 1 :]):
        return False
    return pc.sum(pc.equal(trimmed(grid.columns[index]), last[index])).as_py() == 1
