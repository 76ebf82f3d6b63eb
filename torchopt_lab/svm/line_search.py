"""Minimising the smoothed objective along a ray, from per-row numbers alone.

Along x + t d, with r = Z d, the objective is convex and piecewise quadratic, and its slope is

    x'R d + t d'R d - sum_i c_i r_i clip((m_i - t r_i) / h, 0, 1).

Newton's method seeks its zero inside a bracket, until the strong Wolfe curvature condition holds and the objective
has fallen. Where launches are dear, the slope is instead found on a whole grid of lengths at once.
"""

import math

import torch
from torch import Tensor

from torchopt_lab.core.precision import TINY
from torchopt_lab.svm.problem import Problem, dots

_TRIALS = 40
"""Enough to find a length of any size by halving."""
_ROUNDING, _AIM = 1e-3, 0.1
"""As parts of the flattest slope that is accepted: one that counts as zero, and the one that a retreat aims at."""
_CURVATURE = 0.1
"""The constant c_2 of the curvature condition (Nocedal and Wright, section 3.1)."""
_EXPANSION = 256
"""An open end of the bracket is taken to lie this factor beyond the other, so a trial moves by a factor of 16."""
GRID_POINTS, _GRID_OCTAVES = 49, ((-36, 12), (-1, 1))
"""The first grid has a length for each power of 2. The second surrounds its answer, in steps of 3%."""


def line_search(
    problem: Problem,
    point: Tensor,
    direction: Tensor,
    slacks: Tensor,
    rates: Tensor,
    width: Tensor,
    precision: float = 1e-9,
    first_slope: Tensor | None = None,
) -> Tensor:
    """The step length, which is 0 if the ray leads uphill.

    `rates` is r, and `width` (batch, 1) is h. The search also ends once the length is known to the relative
    `precision`. A caller that knows the slope at 0 saves a sum.
    """
    scaled_slacks, scaled_rates = slacks / width, rates / width
    row_slopes = rates * problem.costs
    row_curvatures = row_slopes * scaled_rates
    penalty_slope = dots(point[:, :-1], direction[:, :-1])
    penalty_curvature = direction[:, :-1].square().sum(1)
    if first_slope is None:
        first_slope = penalty_slope - problem.reduce(dots(scaled_slacks.clamp(0, 1), row_slopes))
    flat = -_CURVATURE * first_slope
    low, high = torch.zeros_like(first_slope), torch.full_like(first_slope, math.inf)
    done = ~(first_slope < 0)
    length, low_slope = (~done).to(first_slope.dtype), first_slope
    for _ in range(_TRIALS):
        moved = torch.addcmul(scaled_slacks, length[:, None], scaled_rates, value=-1)
        multipliers = moved.clamp(0, 1)
        sums = dots(moved.eq_(multipliers), row_curvatures), dots(multipliers, row_slopes)
        loss_curvature, loss_decrease = problem.reduce(torch.stack(sums))
        slope = torch.addcmul(penalty_slope - loss_decrease, length, penalty_curvature)
        # By convexity, this is the most that the objective can have risen.
        rise = low_slope * low + slope * (length - low)
        done = done | ((slope.abs() <= flat) & (rise <= _ROUNDING * flat * length))
        if (done | (high - low <= precision * low)).all():
            break
        falling = slope < 0
        low, high = torch.where(falling, length, low), torch.where(falling, high, length)
        low_slope = torch.where(falling, slope, low_slope)
        # The right length can be many orders of magnitude from 1, so the bracket is halved on a log scale.
        floor = torch.where(low > 0, low, high / _EXPANSION)
        ceiling = torch.where(high.isinf(), low * _EXPANSION, high)
        # Aiming a little short reaches a negative slope, which proves a decrease.
        newton = length - (slope + _AIM * flat * (slope > 0)) / (penalty_curvature + loss_curvature)
        inside = (newton > low) & (newton < ceiling)
        length = torch.where(done, length, torch.where(inside, newton, (floor * ceiling).sqrt()))
    return torch.where(done, length, low)


class GridSearch:
    """`line_search` for a batch of one, in a fixed number of launches. It holds each row at each length."""

    def __init__(self, problem: Problem) -> None:
        self.problem, like = problem, problem.costs
        self.coarse, self.fine = [
            torch.logspace(*octaves, GRID_POINTS, base=2, dtype=like.dtype, device=like.device)
            for octaves in _GRID_OCTAVES
        ]
        self.coarse_spacings = self.coarse.diff()

    def __call__(self, point: Tensor, direction: Tensor, scaled_slacks: Tensor, rates: Tensor, width: Tensor) -> Tensor:
        """`scaled_slacks` is m / h."""
        weights = direction[0, :-1]
        penalty_slope, penalty_curvature = point[0, :-1].dot(weights), weights.dot(weights)
        scaled_rates, row_slopes = rates[0] / width[0], rates[0] * self.problem.costs[0]

        def zero_of_slope(lengths: Tensor, spacings: Tensor) -> Tensor:
            multipliers = torch.addr(scaled_slacks, lengths, scaled_rates, alpha=-1).clamp_(0, 1)
            slopes = torch.addcmul(penalty_slope, lengths, penalty_curvature)
            falls = self.problem.reduce(multipliers @ row_slopes).sub_(slopes)
            # The part of each interval that lies before the zero of the slope's linear interpolant.
            before = falls[:-1].div((falls[:-1] - falls[1:]).clamp_(min=TINY)).clamp_(0, 1)
            return torch.addmv(lengths[:1], before[None], spacings)

        rough = zero_of_slope(self.coarse, self.coarse_spacings)
        lengths = rough * self.fine
        return zero_of_slope(lengths, lengths.diff())
