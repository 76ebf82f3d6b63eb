"""Numbers as people type them: decimal commas, grouped digits, and the many spellings of 'missing'."""

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

LARGEST = 1e150
"""Sums of the squares of larger numbers overflow. In a file they are nearly always a code for 'no data'."""
MISSING = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "\\n", "?", "-", "--", "."})

_SIGNS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"})
_INFINITY = re.compile(r"[+-]?(inf|infinity|∞)", re.IGNORECASE)

_NEGATIVE = re.compile(r"\(([$€£¥₹]? ?[0-9][^()]*)\)|([$€£¥₹]? ?[0-9][0-9.,' ]*)-")
_UNIT = re.compile(r"([+-]?)([$€£¥₹] ?)?([+-]?[0-9.,][0-9.,' ]*?)( ?[%$€£¥₹])?")


def _form(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}([{group} '])[0-9]{{3}}(?:\1[0-9]{{3}})*"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?")


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}


def _normalised(cell: str) -> str:
    cell = cell.strip()
    if not cell.isascii():
        # Only what is a digit, space or sign in another width: NFKC would also turn 5² into 52.
        plain = (unicodedata.normalize("NFKC", c) if c.isspace() or "\uff0b" <= c <= "\uff19" else c for c in cell)
        cell = "".join(plain).translate(_SIGNS)
    # Accounts write -5 as (5) or 5-.
    if cell.endswith((")", "-")) and (match := _NEGATIVE.fullmatch(cell)):
        return "-" + (match[1] or match[2])
    return cell


def is_missing(cell: str) -> bool:
    return _normalised(cell).casefold() in MISSING


def unit_of(cell: str) -> tuple[str, str]:
    """The currency or percent sign before and after a number."""
    match = _UNIT.fullmatch(_normalised(cell))
    return (match[2] or "", match[4] or "") if match else ("", "")


def parse(cell: str, decimal: str) -> float | None:
    """The cell's number under this decimal mark: NaN if it is missing, None if it is text. 5% and $5 are 5."""
    cell = _normalised(cell)
    if match := _UNIT.fullmatch(cell):
        cell = match[1] + match[3]
    if cell.casefold() in MISSING:
        return math.nan
    if _FORMS[decimal].fullmatch(cell):
        return float(re.sub(r"[, ']" if decimal == "." else r"[. ']", "", cell).replace(",", "."))
    if _INFINITY.fullmatch(cell):
        return -math.inf if cell.startswith("-") else math.inf
    return None


def is_number(cell: str) -> bool:
    return not is_missing(cell) and any(parse(cell, decimal) is not None for decimal in ".,")


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell cannot be read without: 1,5 shows a comma, but 1,500 shows nothing."""
    shown: set[str] = set()
    for cell in cells:
        if "." in cell or "," in cell:
            possible = [decimal for decimal in ".," if parse(cell, decimal) is not None]
            shown.update(possible if len(possible) == 1 else ())
    return shown


def is_ambiguous(cell: str) -> bool:
    by_point, by_comma = parse(cell, "."), parse(cell, ",")
    return by_point is not None and by_comma is not None and by_point != by_comma and not math.isnan(by_point)


def rounded(values: np.ndarray, spread: float) -> np.ndarray:
    """Estimates for writing, without the digits below a hundred-thousandth of `spread`."""
    return values.round(5 - math.floor(math.log10(spread))) + 0.0 if 1e-14 < spread < 1e20 else values
