"""Finding the totals and remarks below a table."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables import numbers
from torchopt_lab.files.tables.grid import Grid, trimmed
from torchopt_lab.files.tables.table import Table

_TOTALS = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|average|mean|median):?", re.IGNORECASE)
_LONGEST_FOOTER, _LEAST_SUMMED = 12, 8
_SAMPLED_ROWS = 2000


def footer_length(grid: Grid, rows: np.ndarray) -> int:
    """How many last rows are totals, or remarks in a single cell that follow totals or an empty row."""
    tail = grid.cells(rows[-_LONGEST_FOOTER:])
    remarks = 0
    while remarks < len(tail) - 1 and _is_remark(tail[-1 - remarks]):
        remarks += 1
    end = len(rows) - remarks
    while end > 1 and len(rows) - end < _LONGEST_FOOTER and _is_totals(grid, rows[:end]):
        end -= 1
    if end < len(rows) - remarks:
        return len(rows) - end
    if not len(rows) or rows[-1] - rows[0] + 1 == len(rows):
        return 0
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
    last = grid.cells(rows[-1:])[0]
    index = next(index for index, cell in enumerate(last) if cell)
    if not _TOTALS.fullmatch(last[index]) or not all(map(numbers.is_number, filter(None, last[index + 1 :]))):
        return False
    if not any(last[index + 1 :]):
        return False
    return pc.sum(pc.equal(trimmed(grid.columns[index]), last[index])).as_py() == 1


def ends_in_sums(table: Table) -> bool:
    """Whether the last row has nothing but the totals of the rows above, as a spreadsheet's AutoSum leaves it."""
    last = table.grid.cells(table.grid_rows[-1:])[0]
    filled = [column for column, place in enumerate(table.grid_columns) if last[place]]
    if (
        len(table) <= _LEAST_SUMMED
        or len(table.names) < 2
        or not all(numbers.is_number(last[table.grid_columns[column]]) for column in filled)
    ):
        return False
    if filled and len(table) > _SAMPLED_ROWS and _sample_outweighs(table, filled[0]):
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


def _sample_outweighs(table: Table, column: int) -> bool:
    """Whether a few rows, none negative, already add up to far more than the last. It saves reading them all."""
    cells = table.stored(column).take(np.linspace(0, len(table) - 1, _SAMPLED_ROWS).astype(np.int64))
    try:
        values = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowException:
        return False
    return bool(values.min() >= 0 and values[:-1].sum() > 10 * values[-1])
