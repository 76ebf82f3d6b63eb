"""The default: heavy-ball iteration on the log-weights, for every p.

At the solution the residual's Jacobian has its eigenvalues between 2/p and 1, which fixes both constants. They often
fill only a narrow part of that range, so secant steps go first, for as long as they keep up with the ball's rate.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.lewis.cohen_peng import fixed_point_step
from torchopt_lab.lewis.descent import parallel_step
from torchopt_lab.lewis.problem import Equation, Point

_HEAD_START = 100.0
"""Secant steps may fall this far behind the heavy ball's rate before it takes over."""


class Secant(NamedTuple):
    length: Tensor
    """Of the next step, (B, 1)."""
    pace: Tensor
    """The error that the ball's rate would have left by now."""


class HeavyBall(NamedTuple):
    point: Point
    previous: Tensor
    best: Tensor
    least_error: Tensor
    passes_left: int
    """Without progress, until this iteration, which is proved only locally, gives way to one that always converges."""
    secant: Secant | None = None
    """None once the ball has taken over."""


@dataclass(frozen=True)
class Momentum:
    equation: Equation
    first: Tensor | None

    @property
    def _patience(self) -> int:
        return max(300, round(20 * math.sqrt(self.equation.p)))

    def start(self) -> HeavyBall:
        point = self._first_point()
        secant = Secant(torch.full_like(point.error[:, None], min(self.equation.p / 2, 1.0)), _HEAD_START * point.error)
        return HeavyBall(point, point.log_weights, point.log_weights, point.error, self._patience, secant)

    def _first_point(self) -> Point:
        equation = self.equation
        equal = equation.normalised(equation.uniform())
        if self.first is None:
            return equation.at(equal)
        warm = equation.at(equation.normalised(self.first))
        # Weights that are out by more than a small factor save little, and at a large p the ball may never return.
        near = warm.error < min(1, 2 / equation.p)
        return warm if near.all() else equation.at(warm.log_weights.where(near.unsqueeze(1), equal))

    def step(self, state: HeavyBall, budget: Budget) -> HeavyBall:
        if state.secant is not None:
            return self._secant_step(state, state.secant, budget.tol)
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
        return HeavyBall(point, current, best, torch.where(better, error, state.least_error), passes_left)

    def _secant_step(self, state: HeavyBall, secant: Secant, tol: float) -> HeavyBall:
        equation, old, q = self.equation, state.point, math.sqrt(2 / self.equation.p)
        new = equation.at(equation.normalised(torch.addcmul(old.log_weights, secant.length, old.residual)), old)
        error, pace = new.error, secant.pace * max(abs(1 - q) / (1 + q), 0.1)
        if not (error <= pace.clamp(min=tol)).all():
            return state._replace(secant=None)
        # The Jacobian is symmetric under the weights.
        fall = old.residual - new.residual
        weighted = equation.without_empty(new.log_weights.exp(), 0.0).mul_(fall)
        length = (weighted * (new.log_weights - old.log_weights)).sum(1) / (weighted * fall).sum(1)
        following = Secant(length.nan_to_num_(1.0).clamp_(*sorted((1.0, equation.p / 2)))[:, None], pace)
        better = error < state.least_error
        best = new.log_weights if better.all() else torch.where(better.unsqueeze(1), new.log_weights, state.best)
        return HeavyBall(
            new, new.log_weights, best, torch.minimum(error, state.least_error), state.passes_left, following
        )

    def measure(self, state: HeavyBall) -> Measure:
        return Measure(state.point.log_det, state.least_error)

    def answer(self, state: HeavyBall) -> Point:
        return state.point if state.best is state.point.log_weights else self.equation.at(state.best, state.point)
