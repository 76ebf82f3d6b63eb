"""The default for sparse A: FISTA, finished by conjugate gradients on the support that it finds."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.nnls.dual import with_dual_bound
from torchopt_lab.nnls.fista import Momentum, fista
from torchopt_lab.nnls.matrices import Sparse, squared_norm
from torchopt_lab.nnls.normal_equations import by_conjugate_gradients
from torchopt_lab.nnls.problem import Certificate, Problem

_FIRST_STEPS, _MOST_STEPS = 40, 640
"""FISTA steps between certificates. They double, so that easy problems end soon and hard ones check seldom."""
_NEAR = 1e-3
"""Under this KKT residual the support has mostly settled, and conjugate gradients are worth trying."""
_FINISHES = 6
"""The most such tries in a row, each on the support that the last one left."""


class Descent(NamedTuple):
    best: Certificate
    momentum: Momentum
    steps: int


@dataclass(frozen=True)
class FirstOrder:
    problem: Problem[Sparse]
    first: Tensor

    @cached_property
    def _lipschitz(self) -> Tensor:
        return squared_norm(self.problem.matrix, self.first)

    def start(self) -> Descent:
        return Descent(self.problem.certify(self.first), Momentum.at(self.first), _FIRST_STEPS)

    def step(self, state: Descent, budget: Budget) -> Descent:
        momentum = fista(self.problem, state.momentum, self._lipschitz, state.steps)
        latest = self.problem.certify(momentum.x)
        best = latest.where(_improves(latest, state.best), state.best)
        trial = latest
        for _ in range(_FINISHES if (latest.kkt < _NEAR).any() else 0):
            before, trial = trial.kkt, self._finish(trial, state.steps // 2)
            best = trial.where(_improves(trial, best), best)
            if not ((trial.kkt < before) & (best.error > budget.tol)).any() or budget.remaining == 0:
                break
        best = best.bounded_by(state.best)
        if self.problem.signed and (best.kkt < _NEAR**2).any():
            best = with_dual_bound(self.problem, best, budget.tol, partial(self._projected, steps=state.steps))
        # A small gain is not worth the momentum that a jump loses.
        jump = (best.kkt < latest.kkt / 10).unsqueeze(1)
        momentum = Momentum(
            *(torch.where(jump, new, old) for new, old in zip(Momentum.at(best.x), momentum, strict=True))
        )
        return Descent(best, momentum, min(2 * state.steps, _MOST_STEPS))

    def measure(self, state: Descent) -> Measure:
        return self.problem.measure(state.best, state.best.error)

    def _projected(self, held: Tensor, residual: Tensor, steps: int) -> Tensor:
        matrix = self.problem.matrix
        return residual - matrix.times(by_conjugate_gradients(matrix, held, matrix.back(residual), steps))

    def _finish(self, point: Certificate, steps: int) -> Certificate:
        free = point.x > point.gradient.clamp(min=0)
        free |= point.gradient < -point.kkt.unsqueeze(1) * 1e-3
        x = point.x * free
        x -= by_conjugate_gradients(self.problem.matrix, free, self.problem.gradient(x), steps)
        return self.problem.certify(x.clamp_(min=0))


def _improves(new: Certificate, old: Certificate) -> Tensor:
    """By the objective, until rounding hides its changes."""
    noise = 1e-14 * old.objective
    return (new.objective < old.objective - noise) | ((new.objective <= old.objective + noise) & (new.kkt < old.kkt))
