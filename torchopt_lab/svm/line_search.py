"""Minimising the smoothed objective along a ray, from per-row numbers alone.

Along x + t d, with r = Z d, the objective is convex and piecewise quadratic, and its slope is

    x'R d + t d'R d - sum_i c_i r_i clip((m_i - t r_i) / h, 0, 1).

Newton's method seeks its zero inside a bracket, until the strong Wolfe curvature condition holds.
"""

import math

import torch
from torch import Tensor

from torchopt_lab.svm.problem import Problem

_ROUNDS, _TRIALS_PER_ROUND = 20, 2
"""The host reads the stopping test only once in each round."""
_CURVATURE = 0.1
"""The constant c_2 of the curvature condition (Nocedal and Wright, section 3.1)."""
_EXPANSION = 256
"""An open end of the bracket is taken to lie this factor beyond the other, so a trial moves by a factor of 16."""


def line_search(
    problem: Problem,
    point: Tensor,
    direction: Tensor,
    slacks: Tensor,
    rates: Tensor,
    width: Tensor,
    precision: float = 1e-9,
) -> Tensor:
    """The step length, which is 0 if the ray leads uphill.

    `rates` is r, and `width` (batch, 1) is h. The search also ends once the length is known to the relative
    `precision`.
    """
    scaled_slacks, scaled_rates = slacks / width, rates / width
    row_slopes = rates * problem.costs
    row_curvatures = row_slopes * scaled_rates
    penalty_slope = (point * direction)[:, :-1].sum(1)
    penalty_curvature = direction[:, :-1].square().sum(1)
    first_slope = penalty_slope - problem.total(scaled_slacks.clamp(0, 1).mul_(row_slopes))
    flat = -_CURVATURE * first_slope
    low, high = torch.zeros_like(first_slope), torch.full_like(first_slope, math.inf)
    done = ~(first_slope < 0)
    length = (~done).to(first_slope.dtype)
    for _ in range(_ROUNDS):
        for _ in range(_TRIALS_PER_ROUND):
            moved = torch.addcmul(scaled_slacks, length[:, None], scaled_rates, value=-1)
            multipliers = moved.clamp(0, 1)
            active = moved.eq_(multipliers)
            sums = [active.mul_(row_curvatures).sum(1), multipliers.mul_(row_slopes).sum(1)]
            loss_curvature, loss_decrease = problem.reduce(torch.stack(sums))
            slope = torch.addcmul(penalty_slope - loss_decrease, length, penalty_curvature)
            done = done | (slope.abs() <= flat)
            falling = slope < 0
            low, high = torch.where(falling, length, low), torch.where(falling, high, length)
            # The right length can be many orders of magnitude from 1, so the bracket is halved on a log scale.
            floor = torch.where(low > 0, low, high / _EXPANSION)
            ceiling = torch.where(high.isinf(), low * _EXPANSION, high)
            newton = length - slope / (penalty_curvature + loss_curvature)
            inside = (newton > low) & (newton < ceiling)
            length = torch.where(done, length, torch.where(inside, newton, (floor * ceiling).sqrt()))
        if (done | (high - low <= precision * low)).all():
            break
    return torch.where(done, length, low)
