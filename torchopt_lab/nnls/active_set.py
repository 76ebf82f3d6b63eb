"""The default for dense A: FISTA guesses the support, pivoting settles it, and Lawson-Hanson takes what is left."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.nnls import lawson_hanson
from torchopt_lab.nnls.fista import Glide, fista
from torchopt_lab.nnls.matrices import Dense, squared_norm
from torchopt_lab.nnls.pivoting import pivot
from torchopt_lab.nnls.problem import Certificate, Problem

_WARM_UP_STEPS = 150
_EXCHANGES_PER_STEP = 20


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
            return Progress(self.problem.certify(x), (~solved).nonzero()[:, 0], None)

        x, waiting = state.best.x.clone(), state.waiting
        problem, finished = self._compressed.items(waiting), torch.zeros_like(x[:, 0], dtype=torch.bool)
        active = state.active or lawson_hanson.start(problem, x[waiting])
        for _ in range(_EXCHANGES_PER_STEP):
            active, done = lawson_hanson.advance(problem, active)
            x[waiting], finished[waiting] = active.x, done
            if done.any():
                going = (~done).nonzero()[:, 0]
                waiting, problem = waiting[going], problem.items(going)
                active = lawson_hanson.Active(*(part[going] for part in active))
            if not len(waiting) or budget.remaining == 0:
                break
        latest = self.problem.certify(x)
        return Progress(latest.where(finished | (latest.objective < state.best.objective), state.best), waiting, active)

    def _guess(self) -> Tensor:
        """Only its support matters, so it is found in single precision, which is twice as fast."""
        matrix, first = self.problem.matrix, self.first.float()
        rough = replace(self.problem, matrix=matrix.single(), correlation=self.problem.correlation.float())
        steps = min(2 * matrix.shape[1], _WARM_UP_STEPS)
        return fista(rough, Glide.at(first), squared_norm(rough.matrix, first), steps).x.double()

    def measure(self, state: Progress | None) -> Measure:
        """The method is finite, and a small gradient says little when A is ill conditioned: it runs to its end."""
        assert state is not None
        error = torch.zeros_like(state.best.kkt).index_fill_(0, state.waiting, torch.inf)
        return self.problem.measure(state.best, error)
