"""Turning a table's columns into a matrix of numbers, in a way that can be saved and applied to another table."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypedDict

import numpy as np

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.files import numbers
from torchopt_lab.files.table import Table

MAX_LEVELS = 500
_YEAR = re.compile(r"\((1[89][0-9]{2}|20[0-9]{2})\)\s*$")
_REMEDY = "Correct it or leave the cell empty; in fitting, the column can also be left out."


class ColumnCode(TypedDict):
    """How one column becomes features. Plain values, so that it can be saved with a model."""

    column: str
    kind: Literal["number", "year", "levels"]
    fill: float
    """What a missing number becomes: the column's mean."""
    levels: list[str]
    separator: str
    """What separates several levels in one cell, or ''."""


class Encoding(NamedTuple):
    codes: list[ColumnCode]
    notes: list[str]


def learn_encoding(table: Table, columns: Sequence[int], least_count: int = 1) -> Encoding:
    """Numbers stay numbers and text becomes indicators, for the levels seen at least `least_count` times.

    Text that differs in nearly every row, such as a title, gives only a closing year like '(1995)'.
    """
    codes, notes, gaps = [], [], 0
    for column in columns:
        name = table.names[column]
        table.find(name)  # Refuses a name that two columns share.
        if table.is_numeric(column):
            values = table.numbers(column, _REMEDY)
            gaps += int(np.isnan(values).sum())
            codes.append(
                ColumnCode(column=name, kind="number", fill=float(np.nanmean(values)), levels=[], separator="")
            )
            continue
        labels = table.labels(column)
        counts = np.bincount(labels.codes[labels.codes >= 0], minlength=len(labels.names)).tolist()
        cells = {cell: count for cell, count in zip(labels.names, counts, strict=True) if not _is_blank(cell)}
        years = _years(table, column)
        if 2 * np.count_nonzero(~np.isnan(years)) > len(table):
            codes.append(ColumnCode(column=name, kind="year", fill=float(np.nanmean(years)), levels=[], separator=""))
            notes.append(f"{table.path}: of {name}, only the year in brackets is used.")
            continue
        separator = _list_separator(list(cells))
        spelling, seen = dict[str, str](), Counter[str]()
        for cell, count in cells.items():
            for key, level in _levels(cell, separator).items():
                spelling.setdefault(key, level)
                seen[key] += count
        common = [key for key, count in seen.most_common(MAX_LEVELS) if count >= least_count]
        if not common or (len(seen) > 20 and 2 * len(seen) > seen.total()) or max(seen.values()) == 1:
            notes.append(f"{table.path}: left out {name}, which {'rarely repeats a value' if seen else 'is empty'}.")
            continue
        if len(common) < len(seen):
            notes.append(f"{table.path}: left out {len(seen) - len(common):,} rare value(s) of {name}.")
        levels = [spelling[key] for key in sorted(common)]
        codes.append(ColumnCode(column=name, kind="levels", fill=0.0, levels=levels, separator=separator))
    if gaps:
        notes.append(f"{table.path}: {gaps:,} missing number(s) count as their column's mean.")
    return Encoding(codes, notes)


def feature_names(codes: Sequence[ColumnCode]) -> list[str]:
    names = []
    for code in codes:
        single = f"{code['column']} (year)" if code["kind"] == "year" else code["column"]
        names += [f"{code['column']}={level}" for level in code["levels"]] or [single]
    return names


def encode(table: Table, codes: Sequence[ColumnCode], note: Callable[[str], None] | None = None) -> np.ndarray:
    """The features of every row, in float64 and the user's units. A level never seen sets no indicator."""
    width = len(feature_names(codes))
    checks.check_memory(f"{table.path} as {width:,} features", 8 * width * len(table), "Leave out some columns.")
    matrix, start = np.zeros((len(table), width)), 0
    for code in codes:
        column = table.find(code["column"])
        if column is None:
            raise InputError(f"{table.path} lacks the column {code['column']!r}. Its columns are {table.listing()}.")
        if code["kind"] != "levels":
            values = table.numbers(column, _REMEDY) if code["kind"] == "number" else _years(table, column)
            matrix[:, start] = np.where(np.isnan(values), code["fill"], values)
            if note is not None and (gaps := int(np.isnan(values).sum())):
                note(f"{table.path}: {gaps:,} missing value(s) of {code['column']} count as its mean in training.")
            start += 1
            continue
        labels, places = table.labels(column), {_key(level): place for place, level in enumerate(code["levels"])}
        # The last row stays zero, for blank cells.
        indicators = np.zeros((len(labels.names) + 1, len(places)), dtype=bool)
        for index, cell in enumerate(labels.names):
            indicators[index, [places[key] for key in _levels(cell, code["separator"]) if key in places]] = True
        matrix[:, start : start + len(places)] = indicators[labels.codes]
        start += len(places)
    return matrix


def _is_blank(cell: str) -> bool:
    # Among categories, 'none' is an answer.
    return numbers.is_missing(cell) and cell.casefold() != "none"


def _key(level: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", level).casefold().rstrip(".").split())


def _levels(cell: str, separator: str) -> dict[str, str]:
    parts = (part.strip() for part in (cell.split(separator) if separator else [cell]))
    return {_key(part): part for part in parts if not _is_blank(part)}


def _list_separator(cells: list[str]) -> str:
    """A bar always makes a list; a semicolon or comma only if the parts repeat more than the cells do."""
    if any("|" in cell for cell in cells):
        return "|"
    for separator in ";,":
        if len({key for cell in cells for key in _levels(cell, separator)}) < len(set(map(_key, cells))):
            return separator
    return ""


def _years(table: Table, column: int) -> np.ndarray:
    labels = table.labels(column)
    found = (_YEAR.search(name) for name in labels.names)
    return np.array([*(float(match[1]) if match else np.nan for match in found), np.nan])[labels.codes]
