"""The intercept when no row lies on the margin. A whole interval is then optimal, and its middle is returned."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.svm.rows import Rows


class Interval(NamedTuple):
    open: Tensor
    """Which batch items have one."""
    middle: Tensor
    """The point, with its intercept moved there in those items."""
    ends: Tensor
    """(batch, n): 1/2 for the two rows that reach the margin at its ends."""


def optimal_interval(rows: Rows, point: Tensor) -> Interval:
    """For one process that holds all rows."""
    # As the intercept rises past a row's kink, the loss's slope rises by that row's cost.
    kinks, order = (rows.slacks(point) * rows.signs).masked_fill(rows.costs == 0, math.inf).sort(dim=1, stable=True)
    positive_cost = (rows.costs * (rows.signs > 0)).sum(1, keepdim=True)
    slopes = rows.costs.gather(1, order).cumsum(1) - positive_cost
    least, place = slopes[:, :-1].abs().min(1, keepdim=True)
    pair = torch.cat([place, place + 1], 1)
    low, high = kinks.gather(1, pair).unbind(1)
    is_open = (least <= 1e-12 * positive_cost)[:, 0] & (high - low > 1e-9) & high.isfinite() & rows.fit_intercept
    shift = torch.where(is_open, (low + high) / 2, 0.0)[:, None] * (1 - rows.penalised)
    ends = torch.zeros_like(kinks).scatter_(1, order.gather(1, pair), 0.5) * is_open[:, None]
    return Interval(is_open, point + shift, ends)
