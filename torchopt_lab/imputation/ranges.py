"""What a column's own values say of its range: which are gross errors, and where a fill must stop."""

import math
from collections.abc import Sequence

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
_CODES = [float("9" * length + last) for length in range(7) for last in "789"]
"""Such as 99, 998 and 9999, with which surveys and loggers mark a missing value."""
_CODE_GAP = 2.0
"""A code lies this many times the others' range beyond them, or is negative where they are not."""
_LEAST_GROUP, _MOST_ERRORS, _TESTED_ROWS = 5, 0.15, 20_000
"""Far values are real if they are so many and another column tells their rows, or if they are over this share."""


def fences_and_bounds(table: Tensor, level_counts: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Each is (2, columns): the low ends, and the high ones. Sorting is far faster on the host."""
    cells, free = table.cpu().numpy(), (-math.inf, math.inf)
    fences, bounds = [free] * len(level_counts), [free] * len(level_counts)
    for place in (place for place, count in enumerate(level_counts) if not count):
        column = cells[:, place]
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        low, high = _code_fences(values, counts)
        # 99 is also a price.
        coded = low, high = low, math.inf if _is_told(column > high, cells, place, level_counts) else high
        plain = values[(values >= low) & (values <= high)]
        low, high = max(low, -_upper_fence(-plain[::-1])), min(high, _upper_fence(plain))
        if _is_a_group((column < low) & (column >= coded[0]), cells, place, level_counts):
            low = coded[0]
        if _is_a_group((column > high) & (column <= coded[1]), cells, place, level_counts):
            high = coded[1]
        kept = (values >= low) & (values <= high)
        fences[place], bounds[place] = (low, high), _bounds(values[kept], counts[kept])
    return table.new_tensor(fences).T, table.new_tensor(bounds).T


def _code_fences(values: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    is_code = np.isin(np.abs(values), _CODES) & (np.abs(values) >= 9)
    rest = values[~is_code]
    if len(rest) < 2 or counts[~is_code].sum() < _LEAST_DISTINCT:
        return -math.inf, math.inf
    reach = _CODE_GAP * (float(rest[-1]) - float(rest[0]))
    below = values[is_code & ((values < rest[0] - reach) | ((values < 0) & (rest[0] >= 0) & (counts > 1)))]
    above = values[is_code & (values > rest[-1] + reach) & (values > 9)]
    # A fence is just inside its code.
    return below.max(initial=-math.inf) + 0.5, above.min(initial=math.inf) - 0.5


def _is_a_group(is_far: np.ndarray, cells: np.ndarray, place: int, level_counts: Sequence[int]) -> bool:
    """Whether the far values belong to rows of their own kind, as trucks' weights do among bicycles'."""
    are_many = is_far.sum() >= max(_LEAST_GROUP, _MOST_ERRORS * (~np.isnan(cells[:, place])).sum())
    return bool(are_many) or _is_told(is_far, cells, place, level_counts)


def _is_told(is_far: np.ndarray, cells: np.ndarray, place: int, level_counts: Sequence[int]) -> bool:
    """Whether a level or a range of some other column holds most of these rows, and few others."""
    if is_far.sum() < _LEAST_GROUP:
        return False
    known = ~np.isnan(cells[:, place])
    far, near = (cells[rows][:_TESTED_ROWS] for rows in (is_far, known & ~is_far))
    for other in (other for other in range(cells.shape[1]) if other != place):
        own, theirs = (part[~np.isnan(part[:, other]), other] for part in (far, near))
        # Codes often stand in several columns of a row.
        if len(own) < _LEAST_GROUP or not len(theirs) or (not level_counts[other] and np.median(own) == far[0, place]):
            continue
        if level_counts[other]:
            level = np.bincount(own.astype(int)).argmax()
            inside, outside = (own == level).mean(), (theirs == level).mean()
        else:
            low, high = np.quantile(own, [0.1, 0.9])
            inside, outside = 0.8, ((theirs >= low) & (theirs <= high)).mean()
        if inside > 0.5 and inside * is_far.sum() > outside * (known & ~is_far).sum():
            return True
    return False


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
