"""Minimising the smoothed objective along a ray, from per-row numbers alone."""

import math

import torch
from torch import Tensor

from torchopt_lab.svm.rows import Rows

_ROUNDS, _TRIALS_PER_ROUND = 20, 2
_FLAT = 0.1


def line_search(
    rows: Rows, point: Tensor, direction: Tensor, slacks: Tensor, rates: Tensor, width: Tensor, precision: float = 1e-9
) -> Tensor:
    """The step length, by Newton's method on the slope inside a bracket. It is 0 if the ray leads uphill.

    `rates` is `rows.times(direction)`, and `width` (batch, 1) that of the hinge's rounded corner. The search
    ends when the slope is nearly flat, or the length is known to the relative `precision`.
    """
    shares, share_rates, forces = slacks / width, rates / width, rates * rows.costs
    stiffness = forces * share_rates
    along, square = (point * direction)[:, :-1].sum(1), direction[:, :-1].square().sum(1)
    first_slope = along - rows.total(shares.clamp(0, 1).mul_(forces))
    flat = -_FLAT * first_slope
    low, high = torch.zeros_like(along), torch.full_like(along, math.inf)
    done = ~(first_slope < 0)
    length = (~done).to(along.dtype)
    for _ in range(_ROUNDS):
        for _ in range(_TRIALS_PER_ROUND):
            moved = torch.addcmul(shares, length[:, None], share_rates, value=-1)
            clipped = moved.clamp(0, 1)
            sums = [moved.eq_(clipped).mul_(stiffness).sum(1), clipped.mul_(forces).sum(1)]
            curvature, force = rows.reduce(torch.stack(sums))
            slope = torch.addcmul(along - force, length, square)
            done = done | (slope.abs() <= flat)
            falling = slope < 0
            low, high = torch.where(falling, length, low), torch.where(falling, high, length)
            # The right length can be many orders of magnitude from 1, so the bracket is halved on a log scale.
            floor, ceiling = torch.where(low > 0, low, high / 256), torch.where(high.isinf(), low * 256, high)
            newton = length - slope / (square + curvature)
            inside = (newton > low) & (newton < ceiling)
            length = torch.where(done, length, torch.where(inside, newton, (floor * ceiling).sqrt()))
        if (done | (high - low <= precision * low)).all():
            break
    return torch.where(done, length, low)
