"""The default: solve on the rows of highest leverage, check all rows, bring in the violators, and repeat."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.indexing import members
from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.ellipsoid import newton, wolfe_atwood
from torchopt_lab.ellipsoid.kumar_yildirim import spanning
from torchopt_lab.ellipsoid.problem import FAR_INSIDE, Problem, Weighting, weigh

_NEWTON_ROWS = 3000
"""A Newton step costs the cube of the working rows, so Wolfe-Atwood serves beyond this many."""
_ROUGH, _FINEST = 0.03, 1e-11
"""The violation aimed at while rows are still coming in, and the least that rounding allows."""
_ADMIT = 0.98
"""Rows this near the boundary come in with the violators, since they may be next."""
_ROUNDS_WITH_DROPS = 10
"""After these the set only grows, which rules out cycling."""
_WOLFE_ATWOOD_CALLS = 50
"""Before all the rows are checked again."""


class Round(NamedTuple):
    number: int
    best: Weighting
    latest: Weighting


@dataclass(frozen=True)
class WorkingSet:
    problem: Problem
    seed: int
    priority: Tensor | None = None
    """(B, n): the rows to try first. By default, their leverage."""

    @property
    def _intake(self) -> int:
        return min(max(100, 10 * self.problem.rows.width), self.problem.rows.count)

    def start(self) -> Round:
        rows = self.problem.rows
        priority = rows.leverage if self.priority is None else self.priority
        index = spanning(rows, priority.topk(self._intake).indices, self.seed)
        weights = torch.full_like(index, 1 / index.shape[1], dtype=torch.float64)
        unmeasured = Weighting(index, weights, priority, rows.log_det)
        return Round(0, unmeasured, unmeasured)

    def step(self, state: Round, budget: Budget) -> Round:
        rows, index, weights = self.problem.rows, state.latest.chosen, state.latest.weights
        finest, target, distance = max(budget.tol / 4, _FINEST), _ROUGH, 1.0
        if state.number:
            index, weights, all_admitted = self._exchange(state)
            violation = float(self.problem.measure(state.latest).error.max())
            target, distance = 0.0 if all_admitted else violation / 100, min(max(violation, 0.05), 1.0)
        target = max(finest, min(target, _ROUGH) if index.shape[1] < rows.count else 0.0)
        # The time goes in many small operations, and each is cheaper without version counting.
        with torch.inference_mode():
            weights = _solve(rows.take(index), weights, distance, target, target == finest, budget)
        latest = weigh(rows, index, weights.clone(), rows.leverage)
        return Round(state.number + 1, _better(latest, state.best) if state.number else latest, latest)

    def measure(self, state: Round) -> Measure:
        return self.problem.measure(state.best)

    def _exchange(self, state: Round) -> tuple[Tensor, Tensor, bool]:
        """The next rows, their weights so far, and whether every row near the boundary is among them."""
        size, (index, weights, scores, _) = self.problem.rows.width, state.latest
        kept = (scores.gather(1, index) > FAR_INSIDE * size) | (weights > 0.01 / index.shape[1])
        kept |= state.number > _ROUNDS_WITH_DROPS
        priority = scores.scatter_add(1, index, torch.zeros_like(weights).masked_fill_(kept, torch.inf))
        near, real = members(priority > _ADMIT * size)
        priority = priority.gather(1, near)
        capacity = int(kept.sum(1).max()) + self._intake
        all_admitted = near.shape[1] <= capacity
        if not all_admitted:
            places = priority.topk(capacity).indices
            if state.number > 1:
                # The worst rows may all be copies of one point; violators drawn at random are not.
                draws = randomness.uniform(randomness.stream(self.seed, state.number), near.shape[1:], scores)
                priority = (draws * (real & (priority > size))).scatter_(1, places, torch.inf)
                places = priority.topk(min(capacity + self._intake // 2, near.shape[1])).indices
            near = near.gather(1, places)
        weights = state.latest.dense().gather(1, near)
        return near, weights / weights.sum(1, keepdim=True), all_admitted


def _solve(points: Tensor, weights: Tensor, distance: float, target: float, last: bool, budget: Budget) -> Tensor:
    if points.shape[1] <= _NEWTON_ROWS:
        weights = newton.interior_point(points, weights, distance, target, budget)
        return newton.polish(points, weights) if last else weights
    for _ in range(_WOLFE_ATWOOD_CALLS):
        local, violation = wolfe_atwood.advance(points, weights, target)
        weights = local.weights
        if (violation <= target).all() or budget.remaining == 0:
            break
    return weights


def _better(new: Weighting, old: Weighting) -> Weighting:
    """For each batch item, the one whose farthest row is nearer."""
    wins = new.scores.amax(1) <= old.scores.amax(1)
    if wins.all():
        return new
    size = max(new.chosen.shape[1], old.chosen.shape[1])

    def pick(one: Tensor, other: Tensor, length: int) -> Tensor:
        one, other = (torch.nn.functional.pad(part, (0, length - part.shape[1])) for part in (one, other))
        return torch.where(wins.unsqueeze(1), one, other)

    return Weighting(
        pick(new.chosen, old.chosen, size),
        pick(new.weights, old.weights, size),
        pick(new.scores, old.scores, new.scores.shape[1]),
        torch.where(wins, new.log_det, old.log_det),
    )
