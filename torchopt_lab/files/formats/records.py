"""Lines of numbers, as the SDPA, Gset and Matrix Market formats have them, with errors that name the line."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchopt_lab.core.errors import InputError

Line = tuple[int, str]
"""Its number, from 1, and its text."""

# Fortran writes exponents with a D, and word processors have their own minus.
_SPELLINGS = str.maketrans({"D": "e", "d": "e", "\N{MINUS SIGN}": "-"})


class Records(NamedTuple):
    path: str
    lines: Sequence[Line]
    values: np.ndarray
    """One row for each line."""

    def refuse(self, wrong: np.ndarray, cause: str | Callable[[int], str]) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            raise line_error(self.path, self.lines[row], cause if isinstance(cause, str) else cause(row))

    def indices(self, column: int, what: str, low: int, high: int | np.ndarray) -> np.ndarray:
        """A column of whole numbers from `low` to `high`, which may differ from line to line."""
        values, highs = self.values[:, column], np.broadcast_to(high, len(self.values))
        self.refuse(
            (values != np.floor(values)) | (values < low) | (values > highs),
            lambda row: f"has {what} {values[row]:.15g}, outside {low} to {highs[row]}. Correct it, or the header",
        )
        return values.astype(np.int64)


def line_error(path: str | Path, line: Line, cause: str) -> InputError:
    return InputError(f"{path}, line {line[0]}: {line[1][:60]!r} {cause}.")


def content_lines(text: str, comments: str) -> list[Line]:
    """The lines that are neither blank nor start with one of these characters."""
    stripped = (line.strip() for line in re.split(r"\r\n?|\n", text.rstrip("\x1a")))
    return [(number, line) for number, line in enumerate(stripped, 1) if line and line[0] not in comments]


def number(word: str) -> float:
    """NaN for anything but a finite number."""
    try:
        value = float(word.translate(_SPELLINGS))
    except ValueError:
        return np.nan
    return value if np.isfinite(value) and "_" not in word else np.nan


def read_records(path: str | Path, lines: Sequence[Line], fields: Sequence[str]) -> Records:
    """Lines that each hold one number for every field."""
    try:
        texts = [text for _, text in lines]
        values = np.loadtxt(texts, ndmin=2, comments=None) if lines else np.empty((0, len(fields)))
    except ValueError:
        values = np.empty((0, 0))
    if values.shape != (len(lines), len(fields)):
        values = np.full((len(lines), len(fields)), np.nan)
        for row, (_, text) in zip(values, lines, strict=True):
            if len(words := text.split()) == len(fields):
                row[:] = [number(word) for word in words]
    records = Records(str(path), lines, values)
    records.refuse(
        ~np.asarray(np.isfinite(values).all(1)),
        f"is not {len(fields)} finite number(s): {', '.join(fields)}. Correct it, or copy a cut-off file again",
    )
    return records
