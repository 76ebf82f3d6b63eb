"""The default for dense A: FISTA guesses the support, pivoting settles it, and Lawson-Hanson takes what is left."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.nnls import lawson_hanson
from torchopt_lab.nnls.dual import projected, with_dual_bound
from torchopt_lab.nnls.fista import Momentum, fista
from torchopt_lab.nnls.matrices import Dense, squared_norm
from torchopt_lab.nnls.normal_equations import by_cholesky
from torchopt_lab.nnls.pivoting import pivot
from torchopt_lab.nnls.problem import Certificate, Problem

_WARM_UP_STEPS = 150
"""The most FISTA steps. They only guess the support, which pivoting corrects."""
_EXCHANGES_PER_STEP = 20
"""Of Lawson-Hanson, between two certificates."""


class Progress(NamedTuple):
    best: Certificate
    waiting: Tensor
    """The items that are not solved yet."""
    active: lawson_hanson.Active | None
    """Their state, once they have begun Lawson-Hanson."""


@dataclass(frozen=True)
class ActiveSet:
    problem: Problem[Dense]
    first: Tensor

    @cached_property
    def _compressed(self) -> Problem[Dense]:
        return lawson_hanson.compressed(self.problem)

    def start(self) -> None:
        return None

    def step(self, state: Progress | None, budget: Budget) -> Progress:
        if state is None:
            x, solved = pivot(self.problem, self._guess(), budget)
            point = self.problem.certify(x)
            if self.problem.signed:
                point = with_dual_bound(self.problem, point, budget.tol, self._roughly_projected)
                solved &= point.gap <= budget.tol
            return Progress(point, (~solved).nonzero()[:, 0], None)

        x, waiting = state.best.x.clone(), state.waiting
        problem, finished = self._compressed.items(waiting), torch.zeros_like(x[:, 0], dtype=torch.bool)
        active = state.active or lawson_hanson.start(problem, x[waiting])
        for _ in range(_EXCHANGES_PER_STEP):
            active, done = lawson_hanson.advance(problem, active, self.problem.signed)
            x[waiting], finished[waiting] = active.x, done
            if done.any():
                going = (~done).nonzero()[:, 0]
                waiting, problem = waiting[going], problem.items(going)
                active = lawson_hanson.Active(*(part[going] for part in active))
            if not len(waiting) or budget.remaining == 0:
                break
        latest = self.problem.certify(x)
        if self.problem.signed and len(ended := finished.nonzero()[:, 0]):
            part, point = self.problem.items(ended), Certificate(*(field[ended] for field in latest))
            latest.bound[ended] = with_dual_bound(part, point, budget.tol, partial(projected, part.matrix)).bound
        best = latest.where(finished | (latest.objective < state.best.objective), state.best)
        return Progress(best.bounded_by(state.best), waiting, active)

    def _roughly_projected(self, held: Tensor, residual: Tensor) -> Tensor:
        matrix = self.problem.matrix
        return residual - matrix.times(by_cholesky(matrix, held, matrix.back(residual))[0])

    def _guess(self) -> Tensor:
        """Only its support matters, so it is found in single precision, which is twice as fast."""
        matrix, first = self.problem.matrix, self.first.float()
        rough = replace(self.problem, matrix=matrix.single(), correlation=self.problem.correlation.float())
        steps = min(2 * matrix.shape[1], _WARM_UP_STEPS)
        return fista(rough, Momentum.at(first), squared_norm(rough.matrix, first), steps).x.double()

    def measure(self, state: Progress | None) -> Measure:
        """The method is finite, and a small gradient says little when A is ill conditioned: it runs to its end."""
        assert state is not None
        error = torch.zeros_like(state.best.kkt).index_fill_(0, state.waiting, torch.inf)
        return self.problem.measure(state.best, error)
