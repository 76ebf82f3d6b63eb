"""A frame's columns as the terms of a linear model: a number is one, and a category has one for each further level."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchopt_lab.core.errors import InputError
from torchopt_lab.estimators.frames import label_text

_MOST_LEVELS, _FEW_LEVELS = 500, 20
_NUMBER_KINDS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean")


class Variable(NamedTuple):
    name: str
    levels: list[str] | None
    """None for a number. The others are compared with the first, the commonest. Ids and free text have none."""

    @property
    def terms(self) -> list[str]:
        return [self.name] if self.levels is None else [f"{self.name}={level}" for level in self.levels[1:]]


def describe(name: str, cells: pd.Series) -> Variable:
    if cells.dtype.kind in "mMc" or isinstance(cells.dtype, pd.PeriodDtype):
        raise InputError(f"Column {name!r} holds {cells.dtype}. Turn it into numbers or categories, or drop it.")
    if pd.api.types.infer_dtype(cells) in _NUMBER_KINDS:
        return Variable(name, None)
    counts = Counter(_texts(name, cells))
    if len(counts) > _MOST_LEVELS or len(counts) > max(_FEW_LEVELS, len(cells) / 2):
        return Variable(name, [])
    commonest = min(counts, key=lambda level: (-counts[level], level))
    return Variable(name, [commonest, *sorted(counts.keys() - {commonest})])


def encode(variables: list[Variable], frame: pd.DataFrame) -> np.ndarray:
    """In float64. A new level counts as the commonest."""
    parts = [np.zeros((len(frame), 0))]
    for variable, (_, cells) in zip(variables, frame.items(), strict=True):
        if variable.levels is None:
            parts.append(_numbers(variable.name, cells)[:, None])
        elif variable.levels:
            places = pd.Index(variable.levels).get_indexer(_texts(variable.name, cells))
            parts.append(places[:, None] == np.arange(1, len(variable.levels)))
    return np.hstack(parts, dtype=np.float64)


def _texts(name: str, cells: pd.Series) -> np.ndarray:
    codes, distinct = pd.factorize(cells)
    _refuse_holes(name, cells, codes < 0)
    return np.array(list(map(label_text, distinct)), dtype=object)[codes]


def _numbers(name: str, cells: pd.Series) -> np.ndarray:
    try:
        values = cells.to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"Column {name!r} held numbers in fitting, but now does not ({error}).") from error
    _refuse_holes(name, cells, ~np.isfinite(values))
    return values


def _refuse_holes(name: str, cells: pd.Series, holes: np.ndarray) -> None:
    if holes.any():
        raise InputError(
            f"Column {name!r} is NaN or infinity in row {cells.index[holes.argmax()]!r}. "
            "Drop such rows, or put an Imputer before this estimator."
        )
