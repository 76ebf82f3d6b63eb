"""A whole column as numbers: all its cells must share one decimal mark and one unit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables import numbers
from torchopt_lab.files.tables.grid import trimmed

_LONG, _HEAD = 100_000, 2000


class NumberColumn(NamedTuple):
    values: np.ndarray
    """NaN where a cell is missing, or is text."""
    is_text: np.ndarray
    mark: str | None = None
    """The decimal mark, if the column itself shows it."""
    unit: tuple[str, str] = ("", "")
    """The currency or percent sign before and after each number."""

    def take(self, rows: np.ndarray) -> "NumberColumn":
        return self._replace(values=self.values[rows], is_text=self.is_text[rows])


class Marks(NamedTuple):
    """What is known of the decimal mark before a column is read."""

    given: str | None
    of_file: str | None
    may_be_comma: bool
    """Whether the file comes from where 1.234 may be a thousand."""


def parse_column(cells: pa.Array, marks: Marks, place: Callable[[int], str]) -> NumberColumn:
    if len(cells) > _LONG and pa.types.is_string(cells.type) and len(cells[:_HEAD].unique()) < _HEAD // 10:
        # Few values, as ratings have: each is parsed once.
        encoded = cells.dictionary_encode(null_encoding="encode")
        if (distinct := _parse_plain(encoded.dictionary, marks)) is not None:
            return NumberColumn(
                pa.array(distinct.values).take(encoded.indices).to_numpy(), np.zeros(len(cells), dtype=bool)
            )
    return _parse_plain(cells, marks) or _parse_each(trimmed(cells), marks, place)


def _parse_plain(cells: pa.Array, marks: Marks) -> NumberColumn | None:
    """The fast way, for numbers as programs write them."""
    if not (pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)):
        if marks.may_be_comma:
            return None
        cells = trimmed(cells)
        cells = pc.if_else(pc.is_in(pc.ascii_lower(cells), pa.array(numbers.MISSING)), None, cells)
    try:
        values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    return NumberColumn(values, np.zeros(len(values), dtype=bool))


def _parse_each(cells: pa.Array, marks: Marks, place: Callable[[int], str]) -> NumberColumn:
    encoded = cells.dictionary_encode()
    spellings, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    shown = numbers.marks_shown(spellings)
    own = marks.given or (shown.pop() if len(shown) == 1 else None)
    mark = own or marks.of_file
    if mark is None and 2 * sum(map(numbers.is_number, spellings)) >= len(spellings):
        doubtful = (i for i, cell in enumerate(spellings) if numbers.is_ambiguous(cell))
        for index in (i for i in doubtful if "," in spellings[i] or marks.may_be_comma):
            raise InputError(
                f"{place(int((codes == index).argmax()))}: the mark in {spellings[index]!r} could be "
                "a decimal mark or group thousands. Settle it with --decimal point or --decimal comma."
            )
    parsed, unit = [numbers.parse(cell, mark or ".") for cell in spellings], ("", "")
    signs = {i: "".join(numbers.unit_of(cell)).strip() for i, cell in enumerate(spellings) if abs(parsed[i] or 0) > 0}
    if marked := [index for index, sign in signs.items() if sign]:
        # 5% beside 0.05, or dollars beside euros, cannot both be taken at face value.
        unit = numbers.unit_of(spellings[marked[0]]) if 2 * len(marked) > len(signs) else unit
        for index, sign in signs.items():
            if sign != "".join(unit).strip():
                parsed[index] = None
    is_text = np.array([value is None for value in parsed])
    return NumberColumn(np.array(parsed, dtype=np.float64)[codes], is_text[codes], own, unit)
