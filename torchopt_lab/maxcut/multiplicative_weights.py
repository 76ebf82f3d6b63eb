"""The matrix multiplicative weights method of Padmanabhan (2023, chapter 2), with practical constants.

With r the row sums of |D|, it keeps X = exp(Y) for Y = tau Diag(r)^-1/2 D Diag(r)^-1/2 - Diag(u), and raises u_i
whenever an estimate of X_ii exceeds its share of r.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.maxcut.certificate import Certifier
from torchopt_lab.maxcut.chebyshev import exp_times
from torchopt_lab.maxcut.problem import Costs, check_size, row_dot, total, unit_rows_

ESTIMATORS = ("variance-reduced", "sketched")

_RATE = 0.3
"""The step of the weights' exponents."""
_STEPS_PER_ANCHOR = 10
"""Cheap corrections between two accurate sketches."""
_ANCHOR_COLUMNS, _SKETCH_COLUMNS, _INCREMENT_COLUMNS = 128, 16, 8
"""Of the random sketches, whose relative error is about the inverse root of their columns."""
_LANCZOS_STEPS = 60
"""For the spectral range of the Chebyshev expansion."""


class Exponent(NamedTuple):
    """The matrix Y, or a change in it."""

    costs: Costs
    tau: float
    u: Tensor
    ceiling: float
    """Above every eigenvalue."""

    def times(self, vectors: Tensor) -> Tensor:
        scales = self.costs.metric.rsqrt()
        return self.costs.times(vectors * scales).mul_(scales * self.tau).addcmul_(self.u, vectors, value=-1)

    def exp_times(self, power: float, vectors: Tensor) -> Tensor:
        return exp_times(self.times, -self.tau - float(self.u.max()), self.ceiling, power, vectors)

    def moved(self, change: "Exponent", share: float = 1.0) -> "Exponent":
        return self._replace(tau=self.tau + share * change.tau, u=self.u + share * change.u)

    def gaussians(self, generator: np.random.Generator, columns: int) -> Tensor:
        return randomness.normal(generator, (self.costs.order, columns), self.u).expand(len(self.u), -1, -1)

    def sketch(self, generator: np.random.Generator, columns: int) -> Tensor:
        """A factor of exp(Y), in expectation."""
        return self.exp_times(0.5, self.gaussians(generator, columns)) / math.sqrt(columns)


def diagonal_drift(Y: Exponent, change: Exponent, generator: np.random.Generator, columns: int) -> Tensor:
    """An unbiased estimate of half the derivative of diag exp(Y) along `change`."""
    # The integrand is symmetric about 1/2, and below it would exponentiate -Y, with an enormous variance.
    split, z = generator.uniform(0.5, 1.0), Y.gaussians(generator, columns)
    bent = Y.exp_times(1 - split, change.times(Y.exp_times(split - 0.5, z)))
    return row_dot(bent, Y.exp_times(0.5, z)) / (2 * columns)


class WeightsState(NamedTuple):
    tau: float
    u: Tensor
    ceiling: float
    diagonal: Tensor
    """The estimate of diag exp(Y)."""
    anchors: int
    V: Tensor
    objective: Tensor
    duals: Tensor


class MultiplicativeWeights:
    def __init__(self, costs: Costs, certifier: Certifier, estimator: str, seed: int) -> None:
        check_size("The multiplicative weights method", costs.radii.numel(), _ANCHOR_COLUMNS)
        self._costs, self._certifier, self._estimator, self._seed = costs, certifier, estimator, seed
        self._targets = (costs.radii / costs.radii.mean(1, keepdim=True)).nan_to_num(0)
        self._usual_ceiling = math.log(costs.order) + 2

    def start(self) -> WeightsState:
        radii = self._costs.radii
        V, nothing = radii.new_zeros(*radii.shape[:2], _ANCHOR_COLUMNS), torch.full_like(self._costs.trace, -torch.inf)
        return WeightsState(
            0.0, torch.zeros_like(radii), self._usual_ceiling, torch.ones_like(radii), 0, V, nothing, radii
        )

    def step(self, state: WeightsState, budget: Budget) -> WeightsState:
        """From one anchor to the next."""
        costs, generator = self._costs, randomness.stream(self._seed, 2, state.anchors)
        Y, diagonal = Exponent(costs, state.tau, state.u, state.ceiling), state.diagonal
        for left in reversed(range(_STEPS_PER_ANCHOR)):
            change = Y._replace(tau=_RATE, u=(diagonal >= self._targets).to(diagonal.dtype) * _RATE)
            if left:
                diagonal = self._estimate(Y, change, diagonal, generator)
            Y = Y.moved(change)
        y = costs.radii * Y.u / Y.tau
        top = -Y.tau * float(self._certifier.lowest(y, min(_LANCZOS_STEPS, costs.order)).min())
        Y = Y._replace(ceiling=max(self._usual_ceiling, top + 2))
        anchor = Y.sketch(generator, _ANCHOR_COLUMNS)
        diagonal, V = row_dot(anchor, anchor), unit_rows_(anchor)
        objective = costs.trace + total(costs.times(V) * V)
        V = V.where((objective > state.objective).view(-1, 1, 1), state.V)
        duals = self._certifier.better(self._certifier.repair(y, max(budget.tol, 1e-4)), state.duals)
        return WeightsState(
            Y.tau, Y.u, Y.ceiling, diagonal, state.anchors + 1, V, objective.maximum(state.objective), duals
        )

    def measure(self, state: WeightsState) -> Measure:
        bound = self._costs.trace + total(state.duals)
        return Measure(state.objective, self._costs.gap(state.objective, bound), bound)

    def _estimate(self, Y: Exponent, change: Exponent, diagonal: Tensor, generator: np.random.Generator) -> Tensor:
        """diag exp(Y + change), given an estimate of diag exp(Y)."""
        if self._estimator == "sketched":
            sketch = Y.moved(change).sketch(generator, _SKETCH_COLUMNS)
            return row_dot(sketch, sketch)
        # What is tracked is sqrt(diagonal + 1), whose increments have a small variance.
        between = Y.moved(change, generator.uniform())
        sketch = between.sketch(generator, _INCREMENT_COLUMNS)
        drift = diagonal_drift(between, change, generator, _INCREMENT_COLUMNS)
        return ((diagonal + 1).sqrt() + drift * (row_dot(sketch, sketch) + 1).rsqrt()).clamp(min=1).square() - 1
