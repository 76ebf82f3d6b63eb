"""l_1 regression, by Mehrotra's interior-point method on its dual: maximise -target . y over |y| <= 1, basis y = 0."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.lewis.basis import Basis, Fit
from torchopt_lab.linalg.cholesky import cholesky_solver
from torchopt_lab.linalg.step_length import step_length

_TO_BOUNDARY = 0.9995
"""The fraction of the step to the boundary that is taken (Nocedal and Wright, section 14.2)."""
_FINEST_GAP = 1e-14
"""A smaller gap is rounding."""
_LEAST_CURVATURE = 1e-10
"""Keeps the normal equations definite as the other rows' weights vanish."""
_CLEARLY_OFF = 1e3
"""A row is off the fit if its error is this many times that of the rows on it."""


def vertex_curvature(basis: Basis, fit: Fit) -> Tensor:
    """The curvature's limit, where the fit clearly passes through just as many rows as it has unknowns.

    Short of the limit, a row that is merely close to the fit would take a fraction of the gradient.
    """
    errors, rank = basis.errors(fit.z).abs_(), (~basis.missing).sum(1, keepdim=True)
    last = errors.topk(basis.missing.shape[1], largest=False).values.gather(1, (rank - 1).clamp(min=0))
    through = errors <= _CLEARLY_OFF * last.clamp(min=_FINEST_GAP)
    clear = through.sum(1, keepdim=True) == rank
    return fit.curvature.masked_fill(clear & ~through, _LEAST_CURVATURE)


class Interior(NamedTuple):
    fit: Fit
    slacks: Tensor
    """(B, 2, m): 1 - y and 1 + y."""
    multipliers: Tensor
    """(B, 2, m): those of the two bounds, which are the positive and the negative part of each error."""
    objective: Tensor
    last_gap: Tensor
    """The gap before the latest step. One step beyond the tolerance lands on the vertex almost exactly."""


@dataclass(frozen=True)
class LeastAbsolute:
    basis: Basis
    first: Tensor

    def start(self) -> Interior:
        errors = self.basis.errors(self.first)
        size = errors.abs().mean(1, keepdim=True).clamp_(min=1e-3).unsqueeze(1)
        multipliers = torch.stack([errors, -errors], 1).clamp_(min=0).add_(0.25 * size)
        objective = self.basis.norm(errors)
        fit = Fit(self.first, torch.zeros_like(errors), torch.ones_like(errors), torch.zeros_like(objective))
        return Interior(fit, torch.ones_like(multipliers), multipliers, objective, torch.ones_like(objective))

    def step(self, state: Interior, budget: Budget) -> Interior:
        basis, (fit, slacks, multipliers, objective, _) = self.basis, state
        barrier_curvature = multipliers / slacks
        weights = barrier_curvature.sum(1).reciprocal_()
        solve = cholesky_solver(basis.factor(weights))
        errors, signs = basis.errors(fit.z), torch.arange(-1, 2, 2, device=slacks.device).to(slacks).unsqueeze(1)

        def direction(wanted: Tensor, complementarity: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            dz = solve(-basis.reduce(torch.addcmul(fit.slope, weights, wanted)))
            d_slacks = basis.expand(dz).add_(wanted).mul_(weights).unsqueeze(1) * signs
            return dz, d_slacks, complementarity.addcmul_(barrier_curvature, d_slacks, value=-1)

        def longest(values: Tensor, change: Tensor, fraction: float = 1.0) -> Tensor:
            return step_length(values.flatten(1), change.flatten(1), fraction).unsqueeze(1)

        _, d_slacks, d_multipliers = direction(errors, -multipliers)
        gap = (slacks * multipliers).mean((1, 2), keepdim=True)
        trial = slacks.addcmul(longest(slacks, d_slacks), d_slacks).mul_(
            multipliers.addcmul(longest(multipliers, d_multipliers), d_multipliers)
        )
        centring = (trial.mean((1, 2), keepdim=True) / gap).pow_(3) * gap
        complementarity = torch.addcmul(centring, d_slacks, d_multipliers, value=-1).div_(slacks)
        dz, d_slacks, d_multipliers = direction(
            errors - complementarity[:, 0] + complementarity[:, 1], complementarity.sub_(multipliers)
        )

        # A finished item stands still, since further steps would only spoil its conditioning.
        moving = (self.measure(state).error > max(budget.tol, _FINEST_GAP)) & dz.isfinite().all(1)
        if not moving.all():
            for change in (dz, d_slacks, d_multipliers):
                change[~moving] = 0
        length = longest(multipliers, d_multipliers, _TO_BOUNDARY)
        slacks = slacks.addcmul(longest(slacks, d_slacks, _TO_BOUNDARY), d_slacks)
        multipliers = multipliers.addcmul(length, d_multipliers)
        z, slope = fit.z + length[:, 0] * dz, (slacks[:, 1] - slacks[:, 0]).mul_(0.5)
        # In the limit: 1 on the rows that the fit passes through, and next to nothing on the others.
        curvature = (multipliers / slacks).sum(1).reciprocal_().clamp_(_LEAST_CURVATURE, 1)
        moved = Fit(z, slope, curvature, torch.maximum(fit.bound, basis.bound(slope)))
        return Interior(moved, slacks, multipliers, basis.norm(basis.errors(z)), basis.gap(objective, fit.bound))

    def measure(self, state: Interior) -> Measure:
        scale, bound = self.basis.scale[:, 0], state.fit.bound
        error = torch.maximum(self.basis.gap(state.objective, bound), state.last_gap)
        return Measure(state.objective * scale, error, bound * scale)
