"""The default method: query every term at the barrier centre of all the cuts, each term keeping its own."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch

from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.decomposable.master import Master
from torchopt_lab.decomposable.oracle import Oracle

_MOST_NEWTON_STEPS = 40
"""For an exact centre. A backstop, since centring ends at the first full step."""
_NEGLIGIBLE = 1e-7
"""Of what the terms change across the box: the size under which a minimum counts as zero."""


@dataclass
class BundleState:
    master: Master
    best: np.ndarray
    upper: float
    lower: float
    last_difference: float = field(default=math.inf, kw_only=True)
    whole: bool = field(default=False, kw_only=True)
    """Whether the minimum is known to be a whole number."""

    @classmethod
    def first(cls, oracle: Oracle) -> "BundleState":
        master = Master(oracle)
        return cls(master, master.theta, master.first_value, master.bound())

    @property
    def scale(self) -> float:
        """The size of the objective, unless that is next to nothing beside the terms' slopes."""
        return max(abs(self.upper), _NEGLIGIBLE * self.master.swing(self.best), 1e-300)

    @property
    def gap(self) -> float:
        """Relative to the objective. Only a minimum that may be zero needs another measure."""
        difference = max(self.upper - self.lower, 0.0)
        if self.whole:
            return difference / max(abs(self.upper), 1.0)
        swing = self.master.swing(self.best)
        may_be_zero = max(self.lower, -self.upper) <= 1e-15 * swing
        return difference / max(abs(self.upper), _NEGLIGIBLE * swing * may_be_zero, 1e-300)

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

    def start(self) -> BundleState:
        return BundleState.first(self.oracle)

    def step(self, state: BundleState, budget: Budget) -> BundleState:
        if self._is_close(state, budget.tol * abs(state.upper)):
            return state
        master, difference = state.master, state.upper - state.lower
        # The cuts change every round, so a rough centre serves as well as an exact one until progress slows.
        rough = max(3, round(math.log(master.layout.count, 5)))
        steps = rough if difference < 0.8 * state.last_difference else _MOST_NEWTON_STEPS
        wanted = max(difference / 3, 1e-15 * abs(state.upper))
        master.centre(min(master.mu, wanted / master.barriers), steps=steps)
        state.last_difference = difference
        state.lower = max(state.lower, master.bound())
        if not self._is_close(state, budget.tol * abs(state.upper)):
            state.visit(master.theta)
        return state

    def measure(self, state: BundleState) -> Measure:
        figures = [state.upper, 0.0 if self._is_close(state, 0.0) else state.gap, state.lower]
        return Measure(*torch.tensor(figures, dtype=torch.float64, device=self.oracle.device))

    def finish(self, state: BundleState) -> None:
        """Makes `upper` the value at `best`, which in this method it always is."""

    def _is_close(self, state: BundleState, difference: float) -> bool:
        return state.upper - state.lower <= max(difference, self.enough)
