"""Finding where a table starts among a file's first rows, and whether it has a header."""

import re
from itertools import pairwise
from statistics import median_low
from typing import NamedTuple

from torchopt_lab.files.tables.numbers import is_missing, is_number

HEAD_ROWS = 100
_LONGEST_PREAMBLE = 30


class Row(NamedTuple):
    """A row that is not blank."""

    cells: list[str]
    width: int
    after_blank: bool

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


class Start(NamedTuple):
    row: int
    header: bool | None
    """None where the row could as well be names as data."""


def find_start(head: list[Row], header: bool | None) -> Start:
    """The first row of the table proper; titles and export details stand above it. `header` overrules the guess."""
    body = head[min((len(head) + 1) // 2, _LONGEST_PREAMBLE, len(head) - 1) :]
    numeric = [index for index in range(len(head[0].cells)) if _mostly_numbers([row.cells[index] for row in body])]
    if header is not False:
        found = _names_above_numbers(head, numeric) if numeric else _fullest_row(head)
        if found is not None:
            return Start(found, True)
    first, width = 0, median_low(row.width for row in body)
    while first < len(head) - 1 and _is_title(head[first], head[first + 1], width):
        first += 1
    if header is not None:
        return Start(first, header)
    if _has_blank_corner(head[first:]):
        return Start(first, True)
    cells = [cell for index in numeric if not is_missing(cell := head[first].cells[index])]
    numbers = [cell for cell in cells if is_number(cell)]
    if len(numbers) < len(cells):
        return Start(first, None if numbers else True)
    # Either pandas' default names, or data.
    return Start(first, None if numbers == [str(index) for index in range(max(len(head[first].cells), 3))] else False)


def opens_with_units(body: list[Row]) -> bool:
    """Whether the first row below the header has only units above the numbers, and nothing above the text."""
    if len(body) < 3 or len(body[0].cells) < 2:
        return False
    cells = body[0].cells
    numeric = [_mostly_numbers([row.cells[index] for row in body[1:]]) for index in range(len(cells))]
    return any(cell and own for cell, own in zip(cells, numeric, strict=True)) and all(
        cell in ("", "-") or (_is_unit(cell) if own else cell[0] + cell[-1] in ("()", "[]"))
        for cell, own in zip(cells, numeric, strict=True)
    )


def _is_unit(cell: str) -> bool:
    """Such as kg, m2 or 1/s, but not a mistyped number or a spreadsheet's error."""
    return not (is_number(cell) or is_missing(cell) or len(cell) > 20 or re.search(r"^#|(?<![\w^*-])\d(?!/)", cell))


def _has_blank_corner(head: list[Row]) -> bool:
    """Different names or whole numbers beside a first column that has labels but no name, as pandas writes them."""
    corner, *labels = head[0].cells
    pivoted = len(labels) > 2 and all(label.isdecimal() for label in labels)
    named = bool(labels) and all(label and not is_number(label) for label in labels)
    distinct = len(set(labels)) == len(labels) and (pivoted or named)
    sides = [row.cells[0] for row in head[1:]]
    return not corner and distinct and all(sides) and len(set(sides)) == len(sides) > 1


def _mostly_numbers(cells: list[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_number, present)) > len(present)


def _is_title(row: Row, following: Row, width: int) -> bool:
    if row.cells[0].startswith(("#", "%")) and not row.cells[0].startswith("#N/A"):
        return row.width != width or not any(map(is_number, row.cells))
    lone_text = row.filled == 1 and not any(map(is_number, row.cells)) and not all(map(is_missing, row.cells))
    return lone_text and width > 1 and (row.width < width or following.after_blank)


def _names_above_numbers(head: list[Row], numeric: list[int]) -> int | None:
    """The row that gives a name to every numeric column, if all above it are sparser or set apart."""
    best = None
    for index, row in enumerate(head[: min(_LONGEST_PREAMBLE, len(head) - 1)]):
        # An index column may go without a name.
        cells = [row.cells[column] for column in numeric if column or row.cells[0]]
        numbers = [column for column in numeric if is_number(row.cells[column])]
        if not cells or not all(cells) or all(map(is_missing, cells)):
            continue
        if numbers and not _are_labels(row, head[index + 1 : index + 6], numbers):
            if row.filled >= max(other.filled for other in head):
                break
            continue
        set_apart = row.after_blank and not any(is_number(other.cells[numeric[0]]) for other in head[:index])
        if set_apart or all(other.filled < row.filled for other in head[:index]):
            best = index
    return best


def _are_labels(row: Row, following: list[Row], columns: list[int]) -> bool:
    """Whether numbers in a row name their columns, as years or the ids of a pivot table do."""

    def rising(other: Row) -> list[int]:
        cells = [other.cells[column] for column in columns]
        whole = [int(cell) for cell in cells if re.fullmatch(r"[0-9]{1,18}", cell)]
        return whole if len(whole) == len(cells) and all(a < b for a, b in pairwise(whole)) else []

    def are_years(labels: list[int]) -> bool:
        return bool(labels) and labels[0] >= 1900 and labels[-1] <= 2100

    labels = rising(row)
    if are_years(labels) and len(labels) >= 2:
        return not any(are_years(rising(other)) for other in following)
    counting = len(labels) >= 5 and labels[-1] - labels[0] == len(labels) - 1
    return (counting or len(labels) >= 10) and not any(rising(other) for other in following)


def _fullest_row(head: list[Row]) -> int:
    """In a table of text alone, the first row that spans it."""
    top = head[:_LONGEST_PREAMBLE]
    most = max(row.filled for row in top)
    if 2 * top[0].filled > most and not top[0].cells[0] and top[0].filled == most - 1:
        return 0
    return next(index for index, row in enumerate(top) if row.filled == most)
