"""The default method: query every term at the barrier centre of all the cuts, each term keeping its own."""

from dataclasses import dataclass

import numpy as np
import torch

from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.decomposable.master import Master
from torchopt_lab.decomposable.oracle import Oracle

# The cuts change every round, so an exact centre saves no queries.
_NEWTON_STEPS = 4


@dataclass
class State:
    master: Master
    best: np.ndarray
    upper: float
    lower: float

    @classmethod
    def first(cls, oracle: Oracle) -> "State":
        master = Master(oracle)
        return cls(master, master.theta, master.first_value, master.bound())

    @property
    def gap(self) -> float:
        return max(self.upper - self.lower, 0.0) / self.master.scale(self.upper)

    def visit(self, theta: np.ndarray) -> None:
        """Queries every term at theta, and keeps the cuts and the better point."""
        oracle = self.master.oracle
        answers = oracle.ask_all(theta)
        for cuts, answer in zip(self.master.cuts, answers, strict=True):
            self.master.add(cuts, answer)
        value = oracle.total(theta, [answer.values for answer in answers])
        if value <= self.upper:
            self.best, self.upper = theta, value


class Bundle:
    def __init__(self, oracle: Oracle, enough: float) -> None:
        """`enough` is a difference between the bounds that ends the search whatever the tolerance."""
        self.oracle, self.enough = oracle, enough

    def start(self) -> State:
        return State.first(self.oracle)

    def step(self, state: State, budget: Budget) -> State:
        master, scale = state.master, state.master.scale(state.upper)
        if self._is_close(state, budget.tol * scale):
            return state
        wanted_gap = max((state.upper - state.lower) / 3, 1e-15 * scale)
        master.centre(min(master.softness, wanted_gap / master.barriers), steps=_NEWTON_STEPS)
        state.lower = max(state.lower, master.bound())
        if not self._is_close(state, budget.tol * abs(state.upper)):
            state.visit(master.theta)
        return state

    def measure(self, state: State) -> Measure:
        figures = [state.upper, 0.0 if self._is_close(state, 0.0) else state.gap, state.lower]
        return Measure(*torch.tensor(figures, dtype=torch.float64, device=self.oracle.device))

    def finish(self, state: State) -> None:
        """Makes `upper` the value at `best`, which in this method it always is."""

    def _is_close(self, state: State, difference: float) -> bool:
        return state.upper - state.lower <= max(difference, self.enough)
