"""The intercept when no row lies on the margin. A whole interval is then optimal, and its middle is returned.

For fixed weights the loss is piecewise linear in the intercept, with a kink for each row. Its slope starts at minus
the positive class's cost and rises by each row's cost at that row's kink. The interval is a piece of slope zero.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.svm.problem import Problem, all_rows

_ZERO_SLOPE = 1e-12
"""Relative to the first slope: what the rounding of a running sum of costs may leave."""
_LEAST_LENGTH = 1e-9
"""Kinks closer than an exact point's accuracy count as one."""


class Interval(NamedTuple):
    exists: Tensor
    """Which batch items have one."""
    middle: Tensor
    """The point, with its intercept moved there in those items."""
    ends: Tensor
    """(batch, all processes' rows): 1/2 for the two rows that reach the margin at its ends."""


def optimal_interval(problem: Problem, point: Tensor) -> Interval:
    """All processes call it together, and each sorts the kinks of all."""
    own_kinks = (problem.slacks(point) * problem.signs).masked_fill(problem.costs == 0, math.inf)
    kinks, costs = (
        all_rows(own, 1, problem.first_row, problem.count, problem.reduce) for own in (own_kinks, problem.costs)
    )
    kinks, order = kinks.sort(dim=1, stable=True)
    positive_cost = problem.total(problem.costs * (problem.signs > 0))[:, None]
    slopes = costs.gather(1, order).cumsum(1) - positive_cost
    least_slope, place = slopes[:, :-1].abs().min(1, keepdim=True)
    pair = torch.cat([place, place + 1], 1)
    low, high = kinks.gather(1, pair).unbind(1)
    flat = (least_slope <= _ZERO_SLOPE * positive_cost)[:, 0]
    exists = flat & (high - low > _LEAST_LENGTH) & high.isfinite() & problem.fit_intercept
    shift = torch.where(exists, (low + high) / 2, 0.0)[:, None] * (1 - problem.penalised)
    ends = torch.zeros_like(kinks).scatter_(1, order.gather(1, pair), 0.5) * exists[:, None]
    return Interval(exists, point + shift, ends)
