"""Units in which a solver's absolute tolerances are relative ones. All are powers of two, so nothing is rounded."""

from typing import Any

import numpy as np

_MOST_PASSES, _SETTLED = 64, 0.01
"""Of geometric scaling, and the relative change in a pass at which it stops sooner."""
_ROW_RANGE = 2.0**13
"""The largest entry of a scaled row. Its rounding stays far below the solver's tolerance."""


def power_of_two(sizes: np.ndarray) -> np.ndarray:
    """The greatest that is at most each size, and 1 for zero."""
    return np.where(sizes > 0, np.ldexp(0.5, np.frexp(sizes)[1]), 1.0)


def variable_units(rows: Any, limits: np.ndarray, bounds: np.ndarray, integer: int) -> np.ndarray:
    """The likely size of each continuous variable, and 1 for each whole one. `bounds` is (2, variables)."""
    part = abs(rows[:, integer:]).tocoo()
    units, reach = np.ones(part.shape[1]), np.abs(bounds[:, integer:])
    for _ in range(_MOST_PASSES):
        sizes = _geometric_means(part.data * units[part.col], part.row, len(limits))
        before, units = units, 1 / _geometric_means(part.data / sizes[part.row], part.col, len(units))
        if (np.abs(units / before - 1) <= _SETTLED).all():
            break
    # That leaves one factor free. Limits tell it best, since a bound or a big M may be far from any solution.
    used, whole = np.unique(part.row), abs(rows[:, :integer]).tocoo()
    links = (whole.data / sizes[whole.row])[np.isin(whole.row, used)]
    for clues in (np.abs(limits[used]) / sizes[used], np.append(reach / units, links)):
        if len(clues := np.sort(clues[(clues > 0) & (clues < np.inf)])):
            units *= clues[(len(clues) - 1) // 2]
            break
    widest = reach.max(0)
    return np.append(np.ones(integer), power_of_two(np.where(widest > 0, np.minimum(units, widest), units)))


def row_units(rows: Any, limits: np.ndarray) -> np.ndarray:
    """Each row's smallest entry, unless its largest would then be too large. An empty row is judged by its limit."""
    entries = abs(rows).tocoo()
    least, most = np.full(len(limits), np.inf), np.zeros(len(limits))
    np.minimum.at(least, entries.row, entries.data)
    np.maximum.at(most, entries.row, entries.data)
    return power_of_two(np.where(most > 0, np.maximum(least, most / _ROW_RANGE), np.abs(limits)))


def _geometric_means(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    return np.exp(np.bincount(groups, np.log(values), count) / np.bincount(groups, minlength=count).clip(1))
