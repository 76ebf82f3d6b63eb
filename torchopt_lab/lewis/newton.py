"""l_p regression for p > 1, by damped Newton steps on sum (e^2 + s^2)^(r/2).

Below p = 2 the smoothing s falls to zero in stages. Above it, the exponent r rises to p in stages.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.precision import TINY
from torchopt_lab.lewis.basis import Basis, Fit
from torchopt_lab.linalg.cholesky import cholesky_solver

_HALVINGS = 40
"""The most backtracking steps, after which a step is 1e-12 of its first length."""
_LEAST_SMOOTHING = 1e-14
"""In units of the typical error. Less would be lost in rounding."""
_LEAST_CURVATURE = 1e-13
"""Above p = 2 a zero error has no curvature, and this keeps the Hessian definite."""
_ROUNDING = 1e-14
"""A relative change of the loss that is noise."""


class Stage(NamedTuple):
    fit: Fit
    smoothing: Tensor
    exponent: Tensor
    objective: Tensor
    unsettled: Tensor
    """How much of the loss the last step or the smoothing accounts for."""


@dataclass(frozen=True)
class Newton:
    basis: Basis
    first: Tensor

    def start(self) -> Stage:
        p, target = self.basis.p, self.basis.target
        ones = torch.ones_like(target[:, :1])
        fit = Fit(self.first, torch.zeros_like(target), torch.ones_like(target), torch.zeros_like(ones[:, 0]))
        return Stage(fit, ones * (1.0 if p < 2 else _LEAST_SMOOTHING), ones * min(p, 4.0), ones[:, 0], ones[:, 0])

    def step(self, state: Stage, budget: Budget) -> Stage:
        basis, (fit, smoothing, exponent, _, _) = self.basis, state
        errors = basis.errors(fit.z)
        # In units of the largest error, so that no power overflows.
        size = errors.abs().amax(1, keepdim=True).add_(smoothing)
        errors, floor = errors.div_(size), (smoothing / size).square()
        squares = torch.addcmul(floor, errors, errors)
        weights = _power(squares, exponent / 2 - 1)
        loss = (weights * squares).sum(1, keepdim=True)
        slope = weights * errors
        curvature = ((exponent - 1) * errors.square()).add_(floor).div_(squares).mul_(weights)
        if basis.p > 2:
            curvature.clamp_(min=_LEAST_CURVATURE)
        gradient = basis.reduce(slope)
        dz = cholesky_solver(basis.factor(curvature))(-gradient).nan_to_num_(0.0, 0.0, 0.0)
        change = basis.expand(dz)
        decrement = -exponent * (gradient * dz).sum(1, keepdim=True) / loss

        # No error needs to move by much more than the largest of them.
        length = (2 / change.abs().amax(1, keepdim=True)).clamp_(max=1)
        for _ in range(_HALVINGS):
            moved = torch.addcmul(errors, length, change)
            trial = _power(torch.addcmul(floor, moved, moved), exponent / 2).sum(1, keepdim=True) / loss
            short = ~(trial <= 1 - 0.25 * length * decrement + _ROUNDING * exponent)
            if not short.any():
                break
            length = torch.where(short, length / 2, length)

        z, dual = fit.z + length * size * dz, torch.addcmul(slope, curvature, change)
        objective = basis.norm(basis.errors(z))
        if basis.p < 2:
            pending = 1 - (objective.unsqueeze(1) / size).pow(basis.p) / (trial * loss)
            settled = decrement <= 0.1 * pending + _ROUNDING
            smoothing = torch.where(settled, smoothing / 10, smoothing).clamp_(min=_LEAST_SMOOTHING)
        else:
            pending = 1 - exponent / basis.p
            exponent = torch.where(decrement < 0.1, 2 * exponent, exponent).clamp_(max=basis.p)
        fit = Fit(z, dual * size, curvature, torch.maximum(fit.bound, basis.bound(dual)))
        return Stage(fit, smoothing, exponent, objective, torch.maximum(pending, decrement / basis.p)[:, 0])

    def measure(self, state: Stage) -> Measure:
        """The gap is quadratic in the coefficients' error, so an item also waits for its steps to become small."""
        basis, bound = self.basis, state.fit.bound
        error = torch.maximum(basis.gap(state.objective, bound), state.unsettled.masked_fill(basis.exact, 0.0))
        return Measure(state.objective * basis.scale[:, 0], error, bound * basis.scale[:, 0])


def _power(base: Tensor, exponent: Tensor) -> Tensor:
    # Several times faster than pow with a tensor exponent, and the floor avoids slow subnormal numbers.
    return base.clamp(min=TINY).log_().mul_(exponent).clamp_(min=-600).exp_()
