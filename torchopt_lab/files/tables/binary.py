"""Excel workbooks and Parquet files as grids."""

import io
import warnings
from collections.abc import Iterator
from datetime import datetime, time
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from torchopt_lab.core.checks import check_memory
from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables.grid import Grid, Workbook, check_shape
from torchopt_lab.files.tables.labels import listing

EXCEL_SHAPE = (1_048_576, 16_384)


def read_parquet(content: bytes, path: str | Path) -> Grid:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
        height, width = file.metadata.num_rows, file.metadata.num_columns
        check_shape(path, height, width, height * width)
        check_memory(f"{path} with {height:,} rows", 16 * height * (width + 1), "Split it, or use the Python API.")
        table = file.read()
        table.validate(full=True)
        return from_arrow(table)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Export it again.") from error


def from_arrow(table: pa.Table) -> Grid:
    kept = [place for place, name in enumerate(table.column_names) if not name.startswith("__index_level_")]
    columns, names = [table[place].combine_chunks() for place in kept], [table.field(place).name for place in kept]
    return Grid(columns, np.arange(1, len(table) + 1), np.full(len(table), len(names)), names=names)


def read_workbook(content: bytes, path: str | Path, sheet: str | None) -> Grid:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which do not concern the values.
            pages = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
            page = _chosen_sheet(pages, path, sheet)
            rows = list(_rows(page))
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can raise almost anything.
        raise InputError(f"{path} is not a readable Excel workbook. Save it again as .xlsx or CSV.") from error
    while rows and not rows[-1]:
        rows.pop()
    check_shape(path, len(rows), max(map(len, rows), default=0), sum(len(row) - row.count(None) for row in rows))
    columns, stored = [], []
    for cells in zip_longest(*rows):
        columns.append(pa.array(map(_as_text, cells), pa.string()))
        stored.append(np.array([cell if type(cell) is float else np.nan for cell in cells]))
    workbook = Workbook(content, page.title, stored)
    grid = Grid(columns, np.arange(1, len(rows) + 1), np.full(len(rows), len(columns)), workbook=workbook)
    if sheet is not None and sheet.casefold() != page.title.casefold():
        grid.notes.append(f"{path} has no sheet {sheet!r}, so its only one, {page.title!r}, was read.")
    return grid


def _chosen_sheet(pages: list[Any], path: str | Path, sheet: str | None) -> Any:
    named = [page for page in pages if sheet is not None and page.title.casefold() == sheet.casefold()]
    chosen = named or [page for page in pages if any(_rows(page))] or pages[:1]
    if len(chosen) > 1:
        titles = listing([repr(page.title) for page in chosen])
        raise InputError(f"{path} has the sheets {titles}. Choose one with --sheet.")
    return chosen[0]


def _rows(page: Any) -> Iterator[tuple[Any, ...]]:
    """Without the empty cells at their ends, which formatting can carry to the edge of the sheet."""
    page.reset_dimensions()  # Some programs write wrong ones.
    for number, row in enumerate(page.iter_rows(values_only=True)):
        if number >= EXCEL_SHAPE[0]:
            raise ValueError("more rows than a sheet can have")
        end = len(row) if row.count(None) < len(row) else 0
        while end and row[end - 1] is None:
            end -= 1
        yield tuple(row[:end])


def _as_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    if isinstance(cell, datetime) and cell.time() == time.min:
        return cell.date().isoformat()
    return "" if cell is None else str(cell)
