"""The default: heavy-ball iteration on the log-weights, for every p.

At the solution the residual's Jacobian has its eigenvalues between 2/p and 1, which fixes both constants.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.lewis.cohen_peng import fixed_point_step
from torchopt_lab.lewis.descent import parallel_step
from torchopt_lab.lewis.equation import Equation, Point


class Ball(NamedTuple):
    point: Point
    previous: Tensor
    best: Tensor
    least_error: Tensor
    passes_left: int
    """Without progress, until this iteration, which is proved only locally, gives way to one that always converges."""


@dataclass(frozen=True)
class Momentum:
    equation: Equation
    first: Tensor | None

    @property
    def _patience(self) -> int:
        return max(300, round(20 * math.sqrt(self.equation.p)))

    def start(self) -> Ball:
        first = self.equation.uniform() if self.first is None else self.first
        point = self.equation.at(self.equation.normalised(first))
        return Ball(point, point.log_weights, point.log_weights, point.error, self._patience)

    def step(self, state: Ball, budget: Budget) -> Ball:
        equation, point, passes_left = self.equation, state.point, state.passes_left - 1
        p, current = equation.p, point.log_weights
        if passes_left >= 0:
            q = math.sqrt(2 / p)
            moved = torch.lerp(current, state.previous, -(((1 - q) / (1 + q)) ** 2))
            point = equation.at(equation.normalised(moved.add_(point.residual, alpha=4 / (1 + q) ** 2)), point)
        else:
            point = equation.at((fixed_point_step if p < 4 else parallel_step)(point, p), point)
        error = point.error
        better = error < state.least_error
        best = point.log_weights if better.all() else torch.where(better.unsqueeze(1), point.log_weights, state.best)
        if passes_left >= 0 and (error < 0.999 * state.least_error).any():
            passes_left = self._patience
        if passes_left == 0 or (passes_left > 0 and not error.isfinite().all()):
            point, passes_left = equation.at(best), 0
        return Ball(point, current, best, torch.where(better, error, state.least_error), passes_left)

    def measure(self, state: Ball) -> Measure:
        return Measure(state.point.log_det, state.least_error)

    def answer(self, state: Ball) -> Point:
        return state.point if state.best is state.point.log_weights else self.equation.at(state.best, state.point)
