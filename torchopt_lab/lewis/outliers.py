"""Sharpening an l_1 fit whose objective is nearly all outliers, so that a small gap says little about the other rows.

The fit depends only on which side of it an outlier lies. So outliers are moved close to it, and it is found again.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget, Limits, run, watch
from torchopt_lab.lewis.basis import Basis, Fit
from torchopt_lab.lewis.least_absolute import LeastAbsolute

_ROUNDS = 6
"""Each round removes the largest remaining order of magnitude of outliers."""
_STEPS = 50
"""The most interior-point steps in a round."""
_FAR = 30
"""An error this many times the median is an outlier's."""
_LEAST_RADIUS = 1e-4
"""Relative to the usual size of y."""


def sharpened(basis: Basis, fit: Fit, y: Tensor, solved: Tensor, budget: Budget) -> tuple[Basis, Fit]:
    """The `solved` items' fits of y (B, m), each in a basis about it. `bound` stays in the first basis's units."""
    rank, count = basis.columns.shape[1:]
    lengths = basis.columns.square().sum(1).sqrt_()
    spread = (lengths / _usual_size(lengths)).clamp_(min=1)
    # Without a floor, the rounding of rows that fit exactly would be taken for their errors.
    floor = _LEAST_RADIUS * _usual_size(y)
    for _ in range(_ROUNDS):
        coordinates = basis.least_squares + basis.scale * fit.z
        rest = y - basis.expand(coordinates)
        usual = rest.abs().kthvalue(min((count + rank) // 2 + 1, count), keepdim=True).values
        radius = torch.maximum(_FAR * usual, floor) * spread
        solved = solved & ~basis.exact & (basis.scale[:, 0] > radius.mean(1))
        if not solved.any() or budget.remaining == 0:
            break
        near, share = basis.aimed_at(rest.clamp(-radius, radius)), Budget(Limits(budget.tol, _STEPS), budget)
        with watch(None):
            outcome = run(LeastAbsolute(near, torch.zeros_like(fit.z)), share)
        found = outcome.state.fit
        move = near.expand(near.least_squares + near.scale * found.z)
        same_side = (rest.abs() <= radius) | (move * rest.sign() < radius / 2)
        solved = solved & outcome.finished & same_side.all(1)
        kept = solved.unsqueeze(1)
        basis = replace(
            basis,
            least_squares=(coordinates + near.least_squares).where(kept, basis.least_squares),
            target=near.target.where(kept, basis.target),
            scale=near.scale.where(kept, basis.scale),
        )
        fit = fit._replace(
            z=found.z.where(kept, fit.z),
            slope=found.slope.where(kept, fit.slope),
            curvature=found.curvature.where(kept, fit.curvature),
        )
    return basis, fit


def _usual_size(values: Tensor) -> Tensor:
    """(B, 1): the median size of those that are not zero."""
    return values.abs().masked_fill_(values == 0, torch.nan).nanmedian(1, keepdim=True).values.nan_to_num_(1.0)
