"""A frame's columns as numbers and numbered levels, and their fills put back in each column's own type."""

import re
from collections import Counter
from collections.abc import Hashable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from torchopt_lab.core.errors import InputError
from torchopt_lab.estimators.frames import label_text

MOST_LEVELS = 50
_LONGEST_LEVEL = 8
"""In words, on average. Longer cells are free text, even if they repeat."""
_IDENTIFIER = re.compile(r"(?i:(^|[ _.-])(id|phone|zip|zipcode|postcode)$)|[a-z]I[dD]$")
_LEAST_PHONE = 100_000
_DATE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?\b|\d{4}-\d\d-\d\dT|\d\d?[-/.]\d\d?[-/.]\d{4}\b")
_NUMBER_KINDS = ("floating", "integer", "mixed-integer-float", "decimal")


class Column(NamedTuple):
    """One that is filled."""

    place: int
    kind: Literal["number", "whole", "category"]
    """A `whole` column has held only whole numbers."""
    levels: list[Any]


def is_identifier(name: Hashable, cells: pd.Series | None = None) -> bool:
    """By its name, unless its numbers are those of `has_id` or `minutes_on_phone`."""
    if not isinstance(name, str) or not _IDENTIFIER.search(name):
        return False
    if cells is None or cells.dtype.kind not in "biuf":
        return True
    values = cells.dropna().to_numpy(np.float64)
    is_short = name.lower().endswith("phone") and (np.abs(values) < _LEAST_PHONE).all()
    return not (is_short or (values != values.round()).any() or np.isin(values, (0, 1)).all())


def looks_like_dates(cells: pd.Series) -> bool:
    head = cells.dropna()[:20].tolist()
    return bool(head) and all(isinstance(cell, str) and _DATE.match(cell) for cell in head)


def describe(place: int, cells: pd.Series) -> Column | None:
    """None for a column that passes through: ids, dates, free text, or nothing."""
    present = cells.dropna()
    if not len(present) or is_identifier(cells.name, present) or cells.dtype.kind in "mM":
        return None
    kind = pd.api.types.infer_dtype(present)
    if kind in _NUMBER_KINDS:
        values = _numbers(present)
        if not (values == values.round()).all():
            return Column(place, "number", [])
        is_yes_or_no = values.min() == 0 and values.max() == 1
        return Column(place, "category", [0, 1]) if is_yes_or_no else Column(place, "whole", [])
    if kind.startswith(("date", "time", "period", "complex")) or looks_like_dates(present):
        return None
    codes, distinct = _factorised(present)
    counts, spellings = Counter[str](), dict[str, Any]()
    for level, count in zip(distinct, np.bincount(codes).tolist(), strict=True):
        counts[text := label_text(level)] += count
        spellings.setdefault(text, level)
    common = [text for text, count in counts.most_common(MOST_LEVELS) if count > 1 or kind == "boolean"]
    # Beside a single level, such as a tick, a blank is an answer.
    if len(counts) < 2 and kind != "boolean":
        return None
    if 2 * sum(map(counts.__getitem__, common)) <= len(present) or (
        len(counts) > 20 and 3 * len(counts) > len(present)
    ):
        return None
    if kind != "categorical" and np.mean([len(text.split()) for text in common]) > _LONGEST_LEVEL:
        return None
    return Column(place, "category", [spellings[text] for text in sorted(common)])


def read(column: Column, cells: pd.Series) -> np.ndarray:
    """In float64. A level that is rare or new informs nothing, as if it were missing."""
    if column.kind != "category":
        return _numbers(cells)
    codes, distinct = _factorised(cells)
    numbers = {label_text(level): number for number, level in enumerate(column.levels)}
    return np.array([*(numbers.get(label_text(level), np.nan) for level in distinct), np.nan])[codes]


def with_fills(column: Column, cells: pd.Series, values: np.ndarray, *, whole: bool) -> pd.Series:
    """`values` is like what `read` gives. Only the cells that are missing change."""
    holes = cells.isna().to_numpy() & ~np.isnan(values)
    if not holes.any():
        return cells
    if isinstance(cells.dtype, pd.SparseDtype):
        return with_fills(column, cells.sparse.to_dense(), values, whole=whole).astype(cells.dtype)
    fills: Any = values[holes]
    if column.kind == "category":
        own = cells.cat.categories if isinstance(cells.dtype, pd.CategoricalDtype) else cells.iloc[:0]
        spellings = {label_text(level): level for level in own}
        fills = [spellings.get(label_text(level), level) for level in map(column.levels.__getitem__, fills.astype(int))]
    elif cells.dtype.kind in "iu" or (whole and column.kind == "whole"):
        fills = fills.round() + 0.0
        if cells.dtype.kind in "iu":
            limits = np.iinfo(cells.dtype.numpy_dtype)
            fills = [min(max(int(fill), limits.min), limits.max) for fill in fills]
    if isinstance(cells.dtype, pd.CategoricalDtype):
        cells = cells.cat.add_categories([level for level in dict.fromkeys(fills) if level not in cells.cat.categories])
    elif cells.dtype.kind == "f" and isinstance(fills[0], str | bool):
        # pandas takes a column with nothing in it for numbers.
        cells = cells.astype(object)
    array = cells.array.copy()
    array[holes] = pd.array(fills, dtype=cells.dtype)
    return pd.Series(array, cells.index, cells.dtype, cells.name)


def _numbers(cells: pd.Series) -> np.ndarray:
    try:
        values = cells.to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"Column {cells.name!r} held numbers in fitting, but now does not ({error}).") from error
    if np.isinf(values).any():
        row = cells.index[np.isinf(values).argmax()]
        raise InputError(f"Column {cells.name!r} contains infinity, in row {row!r}. Make it NaN to have it filled.")
    return values


def _factorised(cells: pd.Series) -> tuple[np.ndarray, list[Any]]:
    try:
        codes, distinct = pd.factorize(cells)
    except TypeError:
        codes, distinct = pd.factorize(cells.map(str, na_action="ignore"))
    return codes, distinct.tolist()
