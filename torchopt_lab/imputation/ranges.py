"""What a column's own values say of its range: which are gross errors, and where a fill must stop."""

import math

import numpy as np
from torch import Tensor

_LEAST_DISTINCT = 12
"""Fewer values have no tail to judge."""
_TAIL = 0.1
_REACH, _LOG_REACH = 4.0, 1.75
"""A value is gross if it lies this many times as far from the median as the one before it, and also in logarithms, so
that an honestly long tail is kept."""
_PILE, _NEIGHBOURS = 2.5, 3
"""An end is a limit if it is this many times as frequent as the values next to it."""
_LONGEST_SCALE = 10


def fences_and_bounds(table: Tensor) -> tuple[Tensor, Tensor]:
    """Each is (2, columns): the low ends, and the high ones. Sorting is far faster on the host."""
    fences, bounds = [], []
    for column in table.T.cpu().numpy():
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        low, high = -_upper_fence(-values[::-1]), _upper_fence(values)
        kept = (values >= low) & (values <= high)
        fences.append((low, high))
        bounds.append(_bounds(values[kept], counts[kept]))
    return table.new_tensor(fences).T, table.new_tensor(bounds).T


def _upper_fence(values: np.ndarray) -> float:
    """From the distinct values, in rising order."""
    if len(values) < _LEAST_DISTINCT:
        return math.inf
    middle, tail = values[len(values) // 2], values[-math.ceil(_TAIL * len(values)) - 1 :]
    with np.errstate(over="ignore"):
        fences = middle + _REACH * (tail - middle)
        if middle > 0:
            fences = np.maximum(fences, middle * (tail / middle) ** _LOG_REACH)
    return float(fences[np.append(tail[1:] > fences[:-1], True).argmax()])


def _bounds(values: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """The observed range is no limit in itself, since the values beyond it may be just those that are missing."""
    if not len(values):
        return -math.inf, math.inf
    low, high = float(values[0]), float(values[-1])
    is_scale = high - low <= _LONGEST_SCALE and (values % 1 == 0).all() and counts.mean() > _NEIGHBOURS
    if low == high or is_scale:
        return low, high
    is_share = low >= 0 and (0.9 < high <= 1 or (high == 100 and counts[-1] > 1 and len(values) > 2 * _LONGEST_SCALE))
    below = low if _piles_up(counts) else 0.0 if low >= 0 else -math.inf
    above = high if _piles_up(counts[::-1]) else math.ceil(high) if is_share else 0.0 if high <= 0 else math.inf
    return below, above


def _piles_up(counts: np.ndarray) -> bool:
    return bool(counts[0] > _NEIGHBOURS + 1 and counts[0] > _PILE * counts[1 : 1 + _NEIGHBOURS].mean())
