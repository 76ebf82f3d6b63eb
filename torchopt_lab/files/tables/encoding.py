"""Turning a table's columns into a matrix of numbers, in a way that can be saved and applied to another table."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Literal, NamedTuple, NotRequired, TypedDict

import numpy as np

from torchopt_lab.core import checks
from torchopt_lab.files.tables import numbers
from torchopt_lab.files.tables.labels import label_key, listing
from torchopt_lab.files.tables.table import Table

MAX_LEVELS = 500
_MOST_REMEMBERED = 10_000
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
    other_levels: NotRequired[list[str]]
    """Those that were seen but have no indicator. Without this key, a new level cannot be told from them."""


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
        cells = {cell: count for cell, count in zip(labels.names, counts, strict=True) if not is_blank(cell)}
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
        if len(seen) <= _MOST_REMEMBERED:
            codes[-1]["other_levels"] = [spelling[key] for key in sorted(seen.keys() - common)]
    if gaps:
        notes.append(f"{table.path}: {gaps:,} missing number(s) count as their column's mean.")
    return Encoding(codes, notes)


def feature_names(codes: Sequence[ColumnCode]) -> list[str]:
    names = []
    for code in codes:
        single = f"{code['column']} (year)" if code["kind"] == "year" else code["column"]
        names += [f"{code['column']}={level}" for level in code["levels"]] or [single]
    return names


def encode(table: Table, codes: Sequence[ColumnCode], *, new: bool = False) -> np.ndarray:
    """The features of every row, in float64 and the user's units. A level never seen sets no indicator.

    If the table is `new`, not the one that the codes were learnt from, its notes get what had to be assumed.
    """
    width, notes = len(feature_names(codes)), table.notes if new else []
    checks.check_memory(f"{table.path} as {width:,} features", 8 * width * len(table), "Leave out some columns.")
    if codes and not table.has_header:
        notes.append(f"{table.path} has no header, so its columns must stand as in training, with the target's kept.")
    matrix, start = np.zeros((len(table), width)), 0
    for code in codes:
        column = table.require(code["column"])
        if code["kind"] == "levels":
            indicators = _indicators(table, column, code, notes)
            matrix[:, start : start + len(code["levels"])] = indicators
        else:
            values = _values(table, column, code)
            matrix[:, start] = np.where(np.isnan(values), code["fill"], values)
            if gaps := int(np.isnan(values).sum()):
                notes.append(f"{table.path}: {gaps:,} missing value(s) of {code['column']} count as its training mean.")
        start += len(code["levels"]) or 1
    return matrix


def missing_numbers(table: Table, codes: Sequence[ColumnCode]) -> np.ndarray | None:
    """A mask of the features that `encode` fills in, or None if it fills none."""
    gaps, start = {}, 0
    for code in codes:
        if code["kind"] != "levels" and (rows := np.isnan(_values(table, table.require(code["column"]), code))).any():
            gaps[start] = rows
        start += len(code["levels"]) or 1
    if not gaps:
        return None
    mask = np.zeros((len(table), start), dtype=bool)
    mask[:, list(gaps)] = np.column_stack(list(gaps.values()))
    return mask


def with_levels(code: ColumnCode, levels: list[str]) -> ColumnCode:
    """The code with indicators for only some of its levels. It still knows the rest."""
    kept: ColumnCode = {**code, "levels": levels}
    if "other_levels" in code:
        kept["other_levels"] = code["other_levels"] + [level for level in code["levels"] if level not in levels]
    return kept


def _values(table: Table, column: int, code: ColumnCode) -> np.ndarray:
    return table.numbers(column, _REMEDY) if code["kind"] == "number" else _years(table, column)


def _indicators(table: Table, column: int, code: ColumnCode, notes: list[str]) -> np.ndarray:
    labels, places = table.labels(column), {label_key(level): place for place, level in enumerate(code["levels"])}
    seen, unseen = {*places, *map(label_key, code.get("other_levels", ()))}, dict[str, str]()
    # The last row is for blank cells.
    indicators = np.zeros((len(labels.names) + 1, len(code["levels"])), dtype=bool)
    is_new, is_empty = np.zeros(len(indicators), dtype=bool), np.ones(len(indicators), dtype=bool)
    for index, cell in enumerate(labels.names):
        levels = _levels(cell, code["separator"])
        indicators[index, [places[key] for key in levels if key in places]] = True
        is_new[index], is_empty[index] = not levels.keys() <= seen, not levels
        unseen |= {key: level for key, level in levels.items() if key not in seen}
    if unseen and "other_levels" in code:
        notes.append(
            f"{table.path}: {is_new[labels.codes].sum():,} row(s) have a value of {code['column']} that training "
            f"never saw ({listing(list(unseen.values()), 5)}). It sets none of the column's indicators."
        )
    if blanks := is_empty[labels.codes].sum():
        notes.append(f"{table.path}: {blanks:,} row(s) have no {code['column']}, and set none of its indicators.")
    return indicators[labels.codes]


def is_blank(cell: str) -> bool:
    # Among categories, 'none' is an answer.
    return numbers.is_missing(cell) and cell.casefold() != "none"


def _levels(cell: str, separator: str) -> dict[str, str]:
    parts = (part.strip() for part in (cell.split(separator) if separator else [cell]))
    return {label_key(part): part for part in parts if not is_blank(part)}


def _list_separator(cells: list[str]) -> str:
    """A bar always makes a list; a semicolon or comma only if the parts repeat more than the cells do."""
    if any("|" in cell for cell in cells):
        return "|"
    for separator in ";,":
        if len({key for cell in cells for key in _levels(cell, separator)}) < len(set(map(label_key, cells))):
            return separator
    return ""


def _years(table: Table, column: int) -> np.ndarray:
    labels = table.labels(column)
    found = (_YEAR.search(name) for name in labels.names)
    return np.array([*(float(match[1]) if match else np.nan for match in found), np.nan])[labels.codes]
