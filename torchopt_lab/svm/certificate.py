"""The objective, and the lower bound that any duals between 0 and the rows' costs give."""

import torch
from torch import Tensor

from torchopt_lab.svm.rows import Rows


def objective(rows: Rows, weight: Tensor, slacks: Tensor) -> Tensor:
    return weight.square().sum(1) / 2 + rows.total(slacks.clamp(min=0).mul_(rows.costs))


def objective_at(rows: Rows, point: Tensor) -> Tensor:
    return objective(rows, point[:, :-1], rows.slacks(point))


def dual_bound(rows: Rows, class_pulls: Tensor) -> Tensor:
    """sum a - |sum a_i y_i x_i|^2 / 2, from `rows.class_pulls(a)`.

    Duals stay feasible as they shrink. So one class is scaled until sum a_i y_i = 0, as an intercept requires, and
    then both are scaled to the best bound.
    """
    pulls, masses = class_pulls[..., :-1], class_pulls[..., -1:].abs()
    tiny = torch.finfo(masses.dtype).tiny
    if rows.fit_intercept:
        kept = masses.amin(1, keepdim=True) / masses.clamp(min=tiny)
        pulls, masses = pulls * kept, masses * kept
    mass, square = masses.sum((1, 2)), pulls.sum(1).square().sum(1)
    scale = (mass / square.clamp(min=tiny)).clamp(max=1)
    return scale * (mass - scale * square / 2)


def relative_gap(objective: Tensor, bound: Tensor) -> Tensor:
    """The objective is positive, since zero weights leave a loss."""
    return ((objective - bound) / objective).clamp(min=0)


def better(point: Tensor, value: Tensor, other: Tensor, other_value: Tensor) -> tuple[Tensor, Tensor]:
    """For each batch item the point with the lower objective, and that objective. NaN in `other_value` loses."""
    lower = other_value < value
    return torch.where(lower[:, None], other, point), torch.where(lower, other_value, value)


def first_point(rows: Rows, warm_start: Tensor | None) -> tuple[Tensor, Tensor]:
    """The warm start where it beats zero, and its objective."""
    if warm_start is None:
        return rows.origin(), rows.total_cost
    return better(rows.origin(), rows.total_cost, warm_start, objective_at(rows, warm_start))
