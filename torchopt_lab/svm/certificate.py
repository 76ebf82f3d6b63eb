"""Lower bounds from the dual problem, and the best point so far.

    maximise  sum_i a_i - |sum_i a_i y_i row_i|^2 / 2    over 0 <= a_i <= c_i,

with sum_i a_i y_i = 0 if an intercept is fitted. The value at any feasible *duals* a is a bound.
"""

import torch
from torch import Tensor

from torchopt_lab.svm.problem import Problem

_TRIED_WIDTHS = (2.0, 0.5, 0.1, 0.01)
"""From the whole margin down, since the best width depends on how near the point is to the solution."""


def dual_bound(problem: Problem, class_sums: Tensor) -> Tensor:
    """From `problem.class_sums(a)`, for any a between 0 and the costs.

    Duals stay within those limits as they shrink. So one class is scaled until sum a_i y_i = 0, and then both are
    scaled to the best bound.
    """
    weights, totals = class_sums[..., :-1], class_sums[..., -1:].abs()
    tiny = torch.finfo(totals.dtype).tiny
    if problem.fit_intercept:
        balance = totals.amin(1, keepdim=True) / totals.clamp(min=tiny)
        weights, totals = weights * balance, totals * balance
    linear, quadratic = totals.sum((1, 2)), weights.sum(1).square().sum(1)
    scale = (linear / quadratic.clamp(min=tiny)).clamp(max=1)
    return scale * torch.addcmul(linear, scale, quadratic, value=-0.5)


def bound_near(problem: Problem, point: Tensor) -> Tensor:
    """A bound on all the data from a point alone: the duals are the slopes of hinges smoothed around their kink."""
    slacks = problem.slacks(point)
    candidates = ((slacks / width + 0.5).clamp_(0, 1).mul_(problem.costs) for width in _TRIED_WIDTHS)
    return torch.stack([dual_bound(problem, problem.class_sums(duals)) for duals in candidates]).amax(0)


def relative_gap(objective: Tensor, bound: Tensor) -> Tensor:
    """The objective is positive, since zero weights leave a loss."""
    return ((objective - bound) / objective).clamp(min=0)


def better(point: Tensor, value: Tensor, other: Tensor, other_value: Tensor) -> tuple[Tensor, Tensor]:
    """For each batch item the point with the lower objective, and that objective. NaN in `other_value` loses."""
    lower = other_value < value
    return torch.where(lower[:, None], other, point), torch.where(lower, other_value, value)


def first_point(problem: Problem, warm_start: Tensor | None) -> tuple[Tensor, Tensor]:
    """The warm start where it beats zero, and its objective."""
    if warm_start is None:
        return problem.origin(), problem.total_cost
    value = problem.objective(warm_start[:, :-1], problem.slacks(warm_start))
    return better(problem.origin(), problem.total_cost, warm_start, value)
