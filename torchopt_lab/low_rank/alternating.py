"""Alternating least squares on a batch, with Newton steps for the items on which it crawls."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.nested import put_items, take_items
from torchopt_lab.core.precision import TINY
from torchopt_lab.linalg.small_systems import solve_positive_
from torchopt_lab.low_rank.problem import Problem

_POWER_STEPS, _START_NOISE = 2, 1e-3
"""The start is near the leading singular vectors. The noise keeps any factor from starting at exactly zero."""
_SWEEPS = 3
"""In one step. The factors are balanced and measured once for them all."""
_CRAWLING = 0.4
"""An item takes a Newton step if its change has kept more than this part of its size over a step."""
_FORCING, _NEWTON_CG_STEPS = 1e-2, 40
"""Of an inexact Newton step (Nocedal and Wright, section 7.1)."""
_LENGTHS = (0.0, 0.25, 1.0)
"""Of that step. The best after a sweep is kept."""


class AlternatingState(NamedTuple):
    point: Tensor
    completed: Tensor
    objective: Tensor
    change: Tensor
    """Of the completed matrix in the last step, relative to the known entries."""
    is_crawling: Tensor


class Alternating:
    def __init__(self, problem: Problem, rank: int, seed: int, warm_start: Tensor | None) -> None:
        self.problem, self.rank, self.seed, self.warm_start = problem, rank, seed, warm_start

    def start(self) -> AlternatingState:
        values, known, _ = self.problem
        filled = (
            values / known.mean((1, 2), keepdim=True).clamp(min=TINY) if self.warm_start is None else self.warm_start
        )
        noise = randomness.normal(randomness.stream(self.seed), (values.shape[2], self.rank), values)
        V = noise
        for _ in range(_POWER_STEPS + 1):
            U = torch.linalg.qr(filled @ V).Q
            V = filled.mT @ U
        point = _balanced(U, V)
        size = (point.square().mean((1, 2), keepdim=True) + values.abs().mean((1, 2), keepdim=True)).sqrt()
        point[:, values.shape[1] :] += _START_NOISE * size * noise
        unknown = values.new_full(values.shape[:1], math.inf)
        return AlternatingState(point, torch.full_like(values, math.inf), unknown, unknown, unknown < 0)

    def step(self, state: AlternatingState, budget: Budget) -> AlternatingState:
        items, batch = (state.change > budget.tol).nonzero()[:, 0], len(state.point)
        if len(items) == batch:
            return _step(self.problem, state)
        return put_items(state, items, batch, _step(*take_items((self.problem, state), items, batch)))

    def measure(self, state: AlternatingState) -> Measure:
        return Measure(state.objective, state.change)


def _step(problem: Problem, state: AlternatingState) -> AlternatingState:
    point, batch = state.point, len(state.point)
    if len(slow := state.is_crawling.nonzero()[:, 0]):
        point = point.index_copy(0, slow, _newton_step(*take_items((problem, point), slow, batch)))
    point = _balanced(*_swept(problem, point, _SWEEPS))
    U, V = problem.factors(point)
    completed, size = U @ V.mT, problem.values.norm(dim=(1, 2)).clamp(min=TINY)
    change = (completed - state.completed).norm(dim=(1, 2)) / size
    objective = problem.objective(point, (problem.values - completed).mul_(problem.known))
    return AlternatingState(
        point, completed, objective, change, state.is_crawling | (change > _CRAWLING * state.change)
    )


def _swept(problem: Problem, point: Tensor, sweeps: int) -> tuple[Tensor, Tensor]:
    U, V = problem.factors(point)
    for _ in range(sweeps):
        U = _regressed(problem.values, problem.known, problem.ridge, V)
        V = _regressed(problem.values.mT, problem.known.mT, problem.ridge, U)
    return U, V


def _regressed(values: Tensor, known: Tensor, ridge: Tensor, design: Tensor) -> Tensor:
    """Each row's ridge regression on the design's rows for its known entries."""
    (batch, count, _), rank, columns = values.shape, design.shape[2], design.mT
    grams = (columns[:, None] * columns[:, :, None]).flatten(1, 2) @ known.mT
    grams[:, :: rank + 1] += ridge
    systems, rhs = (part.transpose(0, 1).contiguous() for part in (grams, columns @ values.mT))
    return solve_positive_(systems.view(rank, rank, -1), rhs.flatten(1)).unflatten(1, (batch, count)).permute(1, 2, 0)


def _balanced(U: Tensor, V: Tensor) -> Tensor:
    """The factors of U V' with the least penalty. Sweeps alone approach them slowly under a small ridge."""
    (left, above), (right, below) = torch.linalg.qr(U), torch.linalg.qr(V)
    first, values, second = torch.linalg.svd((above @ below.mT).nan_to_num(0.0, 0.0, 0.0))
    return torch.cat([left @ first, right @ second.mT], 1) * values.sqrt()[:, None]


def _newton_step(problem: Problem, point: Tensor) -> Tensor:
    descent = -problem.half_gradient(point, problem.residual(point))
    direction = problem.solve_hessian(point, descent, _FORCING, _NEWTON_CG_STEPS)[0].nan_to_num(0.0, 0.0, 0.0)
    trials = torch.stack([_balanced(*_swept(problem, point + length * direction, 1)) for length in _LENGTHS])
    values = torch.stack([problem.objective(trial, problem.residual(trial)) for trial in trials]).nan_to_num(math.inf)
    # Near the minimum the values differ only by rounding, and the full step is the right one.
    values[-1] *= 1 - 1e-14
    return trials[values.argmin(0), torch.arange(len(point), device=point.device)]
