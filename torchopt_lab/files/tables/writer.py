"""Writing tables, in the format that the file's name asks for. Text always stays text."""

import csv
import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchopt_lab.core.atomic import check_writable, replacing
from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables import numbers
from torchopt_lab.files.tables.binary import EXCEL_SHAPE
from torchopt_lab.files.tables.grid import Dialect, Workbook, as_text
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tables.text import COMPRESSORS

_BATCH_ROWS = 2**16

Fills = Mapping[int, Mapping[int, float | str]]


def check_table_path(path: str | Path) -> None:
    check_writable(path)
    if Path(path).suffix.lower() in (".xls", ".ods", ".zip", ".json"):
        raise InputError(f"{path}: this format cannot be written. End the name in .csv, .tsv, .xlsx or .parquet.")


def write_table(path: str | Path, columns: Sequence[tuple[str, Any]]) -> None:
    """Writes (name, cells) pairs, with cells in lists, or NumPy or Arrow arrays. NaN and None become empty cells."""
    names, arrays = [name for name, _ in columns], [pa.array(cells, from_pandas=True) for _, cells in columns]
    if _is_parquet(path):
        _write_parquet(path, names, arrays)
        return

    def rows() -> Iterable[Sequence[Any]]:
        yield names
        for start in range(0, len(arrays[0]), _BATCH_ROWS):
            yield from zip(*(_values(array.slice(start, _BATCH_ROWS)) for array in arrays), strict=True)

    _write_rows(path, rows(), Dialect())


def write_beside(
    path: str | Path, table: Table, added: Mapping[str, Any], names: Mapping[int, str] | None = None
) -> None:
    """Writes the table's own columns and then `added`. `names` serves a table without a header."""
    columns, taken = [], {*table.names, *added}
    for column, name in enumerate(table.names):
        name = name if table.has_header else (names or {}).get(column, f"column {name}")
        name = "index" if table.has_blank_corner and not column else name
        while name in added or (name != table.names[column] and name in taken):
            name += "_in"
        columns.append((name, table.stored(column)))
    write_table(path, [*columns, *added.items()])


def write_filled(path: str | Path, table: Table, fills: Fills) -> int:
    """Writes a copy of the table's file with the cells `fills[column][row]` replaced.

    Titles, empty rows and all other cells stay as typed. Returns how many were guarded against running as formulas.
    """
    grid = table.grid
    if _is_parquet(path):
        _write_parquet(path, table.names, [_filled_column(table, column, fills) for column in range(len(table.names))])
        return 0
    to_excel = Path(path).suffix.lower() == ".xlsx"
    if to_excel and grid.workbook is not None:
        _fill_workbook(path, table, fills, grid.workbook)
        return 0
    rows = [list(row) for row in zip(*(as_text(column).to_pylist() for column in grid.columns), strict=True)]
    for column, filled in fills.items():
        as_numbers = to_excel and table.is_numeric(column) and not table.has_unit(column)
        if as_numbers:
            filled = {row: own for row, own in enumerate(table.numbers(column).tolist()) if own == own} | dict(filled)
        for index, value in filled.items():
            cell = value if as_numbers or isinstance(value, str) else table.spelled(column, value)
            rows[table.grid_rows[index]][table.grid_columns[column]] = cell
    data_rows, width = set(table.grid_rows.tolist()), table.grid_columns[-1] + 1
    widths = (max(own, width) if index in data_rows else own for index, own in enumerate(grid.widths.tolist()))
    rows = [row[:own] for row, own in zip(rows, widths, strict=True)]
    return _write_rows(path, rows if grid.names is None else [grid.names, *rows], grid.dialect or Dialect())


def has_formulas(table: Table) -> bool:
    """Whether it is a workbook with formulas, whose results a filled copy lacks."""
    if table.grid.workbook is None:
        return False
    with zipfile.ZipFile(io.BytesIO(table.grid.workbook.content)) as archive:
        sheets = (name for name in archive.namelist() if "worksheets/" in name)
        return any(re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in sheets)


def _fill_workbook(path: str | Path, table: Table, fills: Fills, workbook: Workbook) -> None:
    """Changes only the holes, so that formulas, formats and other sheets stay."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(io.BytesIO(workbook.content))
    for column, filled in fills.items():
        for index, value in filled.items():
            cell = book[workbook.sheet].cell(int(table.grid_rows[index]) + 1, table.grid_columns[column] + 1)
            if cell.data_type != "f" and isinstance(cell, openpyxl.cell.Cell):
                cell.value = (
                    {"true": True, "false": False}.get(value.lower(), value) if isinstance(value, str) else value
                )
                cell.data_type = "s" if isinstance(cell.value, str) else cell.data_type
    with replacing(path) as file:
        _save(book, file)


def _filled_column(table: Table, column: int, fills: Fills) -> pa.Array:
    """In its stored type, where that holds the fills."""
    stored, own, is_typed = table.stored(column), fills.get(column), table.grid.names is not None
    if own is None or (is_typed and not own):
        return stored
    is_text = any(isinstance(value, str) for value in own.values()) or not (own or table.is_numeric(column))
    cells = as_text(stored).to_numpy(zero_copy_only=False) if is_text else table.numbers(column).copy()
    cells[list(own)] = list(own.values())
    filled = pa.array(cells, mask=cells == "" if is_text else np.isnan(cells))
    with suppress(pa.ArrowException):
        return filled.cast(stored.type) if is_typed else filled
    return filled


def _values(array: pa.Array) -> list[Any]:
    # Through text, so that a float32 keeps its own shortest digits.
    return (pc.cast(array, pa.string()).cast(pa.float64()) if array.type == pa.float32() else array).to_pylist()


def _is_parquet(path: str | Path) -> bool:
    return Path(path).suffix.lower() in (".parquet", ".pq")


def _write_parquet(path: str | Path, names: list[str], arrays: list[pa.Array]) -> None:
    import pyarrow.parquet

    with replacing(path) as file:
        pyarrow.parquet.write_table(pa.table(arrays, names=names), file)


def _write_rows(path: str | Path, rows: Iterable[Sequence[Any]], dialect: Dialect) -> int:
    check_table_path(path)
    suffixes = [suffix.lower() for suffix in Path(path).suffixes][-2:]
    with replacing(path) as file:
        if suffixes[-1:] == [".xlsx"]:
            _write_workbook(file, rows, path)
            return 0
        separator = dialect.separator if len(dialect.separator) == 1 else ","
        if ".tsv" in suffixes:
            separator = "\t"
        elif ".csv" in suffixes and separator not in ",;\t|":
            separator = ","
        compressor = COMPRESSORS.get(suffixes[-1]) if suffixes else None
        target = compressor.open(file, "wb") if compressor else file
        stream = io.TextIOWrapper(target, dialect.encoding, newline="")
        guarded = _write_separated(stream, rows, separator, dialect.newline)
        stream.detach()
        if compressor:
            target.close()
        return guarded


def _write_separated(stream: io.TextIOWrapper, rows: Iterable[Sequence[Any]], separator: str, newline: str) -> int:
    guarded = 0

    def inert(cell: Any) -> Any:
        nonlocal guarded
        if isinstance(cell, str) and _would_run(cell):
            guarded += 1
            return "'" + cell
        return cell

    csv.writer(stream, delimiter=separator, lineterminator=newline).writerows(map(inert, row) for row in rows)
    return guarded


def _would_run(cell: str) -> bool:
    return (
        cell.lstrip().startswith(("=", "+", "-", "@")) and not numbers.is_number(cell) and not numbers.is_missing(cell)
    )


def _write_workbook(file: BinaryIO, rows: Iterable[Sequence[Any]], path: str | Path) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    rows = list(rows)
    if len(rows) > EXCEL_SHAPE[0] or max(map(len, rows)) > EXCEL_SHAPE[1]:
        raise InputError(f"{path}: the table is larger than an Excel sheet. Write .csv or .parquet.")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def stored(value: Any) -> Any:
        if isinstance(value, float) and not math.isfinite(value):
            value = str(value)
        if not isinstance(value, str) or not value:
            return None if value == "" else value
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\N{REPLACEMENT CHARACTER}", value))
        cell.data_type = "s"  # Otherwise text that starts with '=' is stored as a formula.
        return cell

    for row in rows:
        sheet.append([stored(value) for value in row])
    _save(book, file)


def _save(book: Any, file: BinaryIO) -> None:
    # Through memory, because a failed write leaves openpyxl's archive open, to fail again when it is collected.
    book.save(buffer := io.BytesIO())
    file.write(buffer.getbuffer())
