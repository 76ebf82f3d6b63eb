"""Excel workbooks and Parquet files as grids."""

import io
import warnings
from datetime import datetime, time
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from torchopt_lab.core.errors import InputError
from torchopt_lab.files.grid import Grid


def read_parquet(content: bytes, path: str | Path) -> Grid:
    import pyarrow.parquet

    try:
        table = pyarrow.parquet.ParquetFile(pa.BufferReader(content)).read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Export it again.") from error
    return from_arrow(table)


def from_arrow(table: pa.Table) -> Grid:
    names = [name for name in table.column_names if not name.startswith("__index_level_")]
    columns = [table[name].combine_chunks() for name in names]
    return Grid(columns, np.arange(1, len(table) + 1), np.full(len(table), len(names)), names=names)


def read_workbook(content: bytes, path: str | Path, sheet: str | None) -> Grid:
    import openpyxl

    sheets = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which do not concern the values.
            for page in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
                page.reset_dimensions()  # Some programs write wrong ones.
                sheets[page.title] = [list(row) for row in page.iter_rows(values_only=True)]
    except Exception as error:  # A damaged workbook can raise almost anything.
        raise InputError(f"{path} is not a readable Excel workbook. Save it again as .xlsx or CSV.") from error
    filled = [name for name, rows in sheets.items() if any(cell is not None for row in rows for cell in row)]
    chosen = filled if sheet is None else [name for name in sheets if name.casefold() == sheet.casefold()]
    if len(chosen) != 1 and filled:
        raise InputError(f"{path} has the sheets {', '.join(map(repr, filled))}. Choose one with --sheet.")
    rows = sheets[chosen[0]] if chosen else []
    columns = [pa.array(map(_as_text, column), pa.string()) for column in zip_longest(*rows)]
    return Grid(
        columns, np.arange(1, len(rows) + 1), np.full(len(rows), len(columns)), workbook=(content, "".join(chosen))
    )


def _as_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    if isinstance(cell, datetime) and cell.time() == time.min:
        return cell.date().isoformat()
    return "" if cell is None else str(cell)
