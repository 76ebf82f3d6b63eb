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
_FINEST_GAP = 1e-14
_LEAST_CURVATURE = 1e-10
_CLEARLY_OFF = 1e3


def vertex_curvature(basis: Basis, fit: Fit) -> Tensor:
    """The curvature's limit, where the fit clearly passes through just as many rows as it has unknowns.

    Short of the limit, a row that is merely close to the fit would take a share of the gradient.
    """
    errors, rank = basis.errors(fit.z).abs_(), (~basis.missing).sum(1, keepdim=True)
    last = errors.topk(basis.missing.shape[1], largest=False).values.gather(1, (rank - 1).clamp(min=0))
    through = errors <= _CLEARLY_OFF * last.clamp(min=_FINEST_GAP)
    clear = through.sum(1, keepdim=True) == rank
    return fit.curvature.masked_fill(clear & ~through, _LEAST_CURVATURE)


class Interior(NamedTuple):
    fit: Fit
    room: Tensor
    """(B, 2, m): 1 - y and 1 + y."""
    parts: Tensor
    """(B, 2, m): the positive and the negative part of each error. At the optimum each or its room is zero."""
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
        parts = torch.stack([errors, -errors], 1).clamp_(min=0).add_(0.25 * size)
        objective = self.basis.norm(errors)
        fit = Fit(self.first, torch.zeros_like(errors), torch.ones_like(errors), torch.zeros_like(objective))
        return Interior(fit, torch.ones_like(parts), parts, objective, torch.ones_like(objective))

    def step(self, state: Interior, budget: Budget) -> Interior:
        basis, (fit, room, parts, objective, _) = self.basis, state
        stiffness = parts / room
        weights = stiffness.sum(1).reciprocal_()
        solve = cholesky_solver(basis.factor(weights))
        errors, signs = basis.errors(fit.z), torch.arange(-1, 2, 2, device=room.device).to(room).unsqueeze(1)

        def direction(wanted: Tensor, pull: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            dz = solve(-basis.reduce(torch.addcmul(fit.slope, weights, wanted)))
            d_room = basis.expand(dz).add_(wanted).mul_(weights).unsqueeze(1) * signs
            return dz, d_room, pull.addcmul_(stiffness, d_room, value=-1)

        def longest(values: Tensor, change: Tensor, share: float = 1.0) -> Tensor:
            return step_length(values.flatten(1), change.flatten(1), share).unsqueeze(1)

        _, d_room, d_parts = direction(errors, -parts)
        gap = (room * parts).mean((1, 2), keepdim=True)
        trial = room.addcmul(longest(room, d_room), d_room).mul_(parts.addcmul(longest(parts, d_parts), d_parts))
        centring = (trial.mean((1, 2), keepdim=True) / gap).pow_(3) * gap
        pull = torch.addcmul(centring, d_room, d_parts, value=-1).div_(room)
        dz, d_room, d_parts = direction(errors - pull[:, 0] + pull[:, 1], pull.sub_(parts))

        # A finished item stands still, since further steps would only spoil its conditioning.
        moving = (self.measure(state).error > max(budget.tol, _FINEST_GAP)) & dz.isfinite().all(1)
        if not moving.all():
            for change in (dz, d_room, d_parts):
                change[~moving] = 0
        length = longest(parts, d_parts, _TO_BOUNDARY)
        room = room.addcmul(longest(room, d_room, _TO_BOUNDARY), d_room)
        parts = parts.addcmul(length, d_parts)
        z, slope = fit.z + length[:, 0] * dz, (room[:, 1] - room[:, 0]).mul_(0.5)
        # In the limit: 1 on the rows that the fit passes through, and next to nothing on the others.
        curvature = (parts / room).sum(1).reciprocal_().clamp_(_LEAST_CURVATURE, 1)
        moved = Fit(z, slope, curvature, torch.maximum(fit.bound, basis.bound(slope)))
        return Interior(moved, room, parts, basis.norm(basis.errors(z)), basis.gap(objective, fit.bound))

    def measure(self, state: Interior) -> Measure:
        scale, bound = self.basis.scale[:, 0], state.fit.bound
        error = torch.maximum(self.basis.gap(state.objective, bound), state.last_gap)
        return Measure(state.objective * scale, error, bound * scale)
