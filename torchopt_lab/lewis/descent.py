"""The published methods for p > 2 (Padmanabhan 2023, chapter 7): quasi-Newton descent between roundings.

They move v = w^(1 - 2/p). With alpha = 2 / (p - 2), their rho is the exponential of the residual.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.lewis.cohen_peng import fixed_point_step
from torchopt_lab.lewis.problem import Equation, Point

_ROOT_STEPS = 50
"""A backstop for Newton's method on one scalar."""
_CHECK_EVERY = 20
"""Steps between measurements of the output, each of which costs a pass."""


def _descend(point: Point, p: float, damping: Tensor | float = 1.0) -> Tensor:
    """Multiplies each v by 1 + eta (rho - 1) / (rho + 1), with the published eta times `damping`."""
    alpha = 2 / (p - 2)
    change = (point.residual / 2).tanh_().mul_(damping / (3 * max(1.0, alpha)))
    return point.log_weights.add(change.log1p_(), alpha=1 + alpha)


def parallel_step(point: Point, p: float) -> Tensor:
    """One pass of rounding, which descends on the rows with rho > 1 + alpha; or, if there are none, on all rows."""
    high = point.residual > math.log1p(2 / (p - 2))
    return _descend(point, p, (high | ~high.any(1, keepdim=True)).double())


class Walk(NamedTuple):
    point: Point
    steps: int


@dataclass(frozen=True)
class Descent:
    equation: Equation
    first: Tensor | None
    variant: str
    tol: float

    def start(self) -> Walk:
        p, (_, rank, count) = self.equation.p, self.equation.frame.columns.shape
        v = 1.0 if self.variant == "one-step" else rank / count
        first = self.equation.uniform(v) * (p / (p - 2)) if self.first is None else self.first
        return Walk(self.equation.at(first), 0)

    def step(self, state: Walk, budget: Budget) -> Walk:
        p, point = self.equation.p, state.point
        if self.variant == "parallel":
            moved = parallel_step(point, p)
        elif self.variant == "one-step":
            damping = torch.ones_like(point.residual).masked_fill_(point.residual < 0, min(2 / (p - 2), 1) ** 2 / 1000)
            moved = _descend(point, p, damping)
        else:
            point = self.equation.at(_round_in_sequence(point, p, budget), point)
            moved = _descend(point, p)
        return Walk(self.equation.at(moved, point), state.steps + 1)

    def measure(self, state: Walk) -> Measure:
        """What must meet the tolerance is the output. That takes a pass to measure, so it is not done every time."""
        own = state.point.measure()
        due = (own.error <= self.tol).all() or (
            state.steps % _CHECK_EVERY == 0 and (own.error < 100 * math.sqrt(self.tol)).all()
        )
        return self.answer(state).measure() if due else own

    def answer(self, state: Walk) -> Point:
        """t^(p/2). The chapter prints t^(1/alpha), which is v and not the weights."""
        return self.equation.at(fixed_point_step(state.point, self.equation.p), state.point)


def _round_in_sequence(point: Point, p: float, budget: Budget) -> Tensor:
    """Brings each rho above 1 down to 1, a row at a time. Being scalar work, it runs on the host."""
    alpha, growth = 2 / (p - 2), np.zeros(point.residual.shape)
    weighted = (point.frame.columns * point.gram_weights.sqrt().unsqueeze(1)).mT.contiguous().cpu().numpy()
    for rows, residuals, own in zip(weighted, point.residual.cpu().numpy(), growth, strict=True):
        inverse = np.eye(rows.shape[1])
        for index in np.flatnonzero(residuals > 0):
            row = rows[index]
            image = inverse @ row
            leverage = float(row @ image)
            # Earlier rows may have brought this one down already.
            log_rho = residuals[index] + math.log(leverage / (row @ row)) if leverage > 0 else 0.0
            if log_rho > 0:
                own[index] = _growth(leverage, log_rho, alpha)
                inverse -= np.outer(image / (leverage + 1 / math.expm1(own[index])), image)
            if budget.remaining == 0:
                break
    return point.log_weights + (1 + alpha) * torch.from_numpy(growth).to(point.log_weights)


def _growth(leverage: float, log_rho: float, alpha: float) -> float:
    """log(1 + s), where (1 + s leverage) (1 + s)^alpha = rho. The equation is convex, so Newton falls to its root."""
    growth = min(log_rho / (alpha + leverage), 700.0)
    for _ in range(_ROOT_STEPS):
        added = leverage * math.expm1(growth)
        move = (math.log1p(added) + alpha * growth - log_rho) / ((added + leverage) / (1 + added) + alpha)
        if move <= 1e-12 * growth:
            break
        growth -= move
    return growth
