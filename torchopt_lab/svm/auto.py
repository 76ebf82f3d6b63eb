"""`method="auto"`: which method suits the data, and the change to Newton's where coordinate descent crawls."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.sparse import is_sparse
from torchopt_lab.svm.coordinates import is_small
from torchopt_lab.svm.dual_descent import DualDescent, DualState
from torchopt_lab.svm.inputs import Inputs
from torchopt_lab.svm.newton import Newton, NewtonState
from torchopt_lab.svm.problem import Problem

_GRAM_IN_PASSES = 512
"""Coordinate descent goes first where a Gram matrix takes more arithmetic than this many passes over the entries."""
_PATIENCE_IN_GRAMS, _PATIENCE_IN_PASSES = 0.5, 3000
"""It may visit as many entries as take the time of a Newton solve: by Gram matrices, or by conjugate gradients."""


def first_method(inputs: Inputs) -> str:
    X = inputs.X
    if not (isinstance(X, Tensor) and inputs.is_whole and X.is_cpu and X.ndim == 2) or is_small(*X.shape):
        return "newton"
    stored = X._nnz() if is_sparse(X) else X.numel()
    return "coordinate" if _gram_work(*X.shape) > _GRAM_IN_PASSES * stored else "newton"


class DescentThenNewton:
    """Columns of very different sizes, or a large C, can make coordinate descent take thousands of sweeps."""

    def __init__(self, descent: DualDescent, centred: Callable[[], Problem]) -> None:
        self.descent, self.centred, problem = descent, centred, descent.problem
        by_grams = _PATIENCE_IN_GRAMS * _gram_work(problem.count, problem.width)
        self.patience = min(by_grams, _PATIENCE_IN_PASSES * (problem.stored + problem.count + problem.width))

    def start(self) -> DualState:
        return self.descent.start()

    def step(self, state: DualState | NewtonState, budget: Budget) -> DualState | NewtonState:
        if isinstance(state, NewtonState):
            return Newton(self.centred()).step(state, budget)
        if not ((state.work > self.patience) & (self.measure(state).error > budget.tol)).any():
            return self.descent.step(state, budget)
        problem = self.centred()
        newton = Newton(problem, problem.point(self.descent.problem.model(state.best, torch.float64)))
        return newton.step(replace(newton.start(), bound=state.bound), budget)

    def measure(self, state: DualState | NewtonState) -> Measure:
        return Newton.measure(state) if isinstance(state, NewtonState) else DualDescent.measure(state)


def _gram_work(count: int, width: int) -> int:
    return count * width * min(count, width)
