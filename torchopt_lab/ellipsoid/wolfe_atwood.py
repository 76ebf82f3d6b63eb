"""The Wolfe-Atwood algorithm: Frank-Wolfe with away steps, and Harman and Pronzato's elimination of rows."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.indexing import members, take_rows
from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.ellipsoid.kumar_yildirim import extreme_rows
from torchopt_lab.ellipsoid.problem import Problem, Weighting, weigh
from torchopt_lab.linalg.cholesky import inverse_root, log_determinant
from torchopt_lab.linalg.gram import information

_STEPS = 100
"""Rank-one updates between fresh factorisations, which clear their rounding."""


def advance(points: Tensor, weights: Tensor, tol: float) -> tuple[Weighting, Tensor]:
    """A fresh factor, then 100 rank-one steps on points (B, n, d). Also returns the larger of the two violations."""
    size = points.shape[-1]
    root, _ = inverse_root(information(points, weights))
    columns, weights = root.mT @ points.mT, weights.clone()
    scores, inverse = columns.square().sum(1), torch.diag_embed(torch.ones_like(root[:, 0]))
    support, real = members(weights > 0)
    # Away steps look only at the rows that can have weight: the first support, and those stepped towards since.
    seen = torch.cat([torch.where(real, support, support[:, :1]), support[:, :1].expand(-1, _STEPS)], 1)
    for slot in range(-_STEPS, 0):
        high, farthest = scores.max(1, keepdim=True)
        low, place = scores.gather(1, seen).masked_fill_(weights.gather(1, seen) == 0, torch.inf).min(1, keepdim=True)
        towards = high + low > 2 * size
        row, score = torch.where(towards, farthest, seen.gather(1, place)), torch.where(towards, high, low)
        seen[:, slot] = row[:, 0]
        own = weights.gather(1, row)
        floor = own / (own - 1)
        length = torch.maximum((score - size) / (size * (score - 1).clamp_(min=0)), floor)
        length = torch.where((score - size).abs() > tol * size, length, 0.0)
        rest = 1 - length
        weights.mul_(rest).scatter_(1, row, torch.where(length == floor, 0.0, own * rest + length))
        image = torch.bmm(take_rows(columns.mT, row), inverse)
        gain = length / (rest + length * score)
        inverse = (inverse - gain.unsqueeze(-1) * image.mT * image) / rest.unsqueeze(-1)
        scores.addcmul_(torch.bmm(image, columns)[:, 0].square_(), gain, value=-1).div_(rest)
    weights /= weights.sum(1, keepdim=True)
    lowest = scores.masked_fill(weights == 0, torch.inf).amin(1)
    violation = torch.maximum(scores.amax(1) - size, size - lowest) / size
    log_det = -log_determinant(root) - torch.linalg.slogdet(inverse).logabsdet
    everyone = torch.arange(points.shape[1], device=points.device).expand_as(weights)
    return Weighting(everyone, weights, scores, log_det), violation


class Survivors(NamedTuple):
    """The rows not yet eliminated. Their `weighting` has scores for them alone."""

    points: Tensor
    weighting: Weighting
    violation: Tensor


@dataclass(frozen=True)
class WolfeAtwood:
    problem: Problem
    seed: int

    def start(self) -> Survivors:
        rows = self.problem.rows
        index = extreme_rows(rows, self.seed)
        return self._on_all_rows(index, torch.full_like(index, 1 / rows.width, dtype=torch.float64))

    def step(self, state: Survivors, budget: Budget) -> Survivors:
        rows = self.problem.rows
        points, index, weights = self._eliminate(state)
        local, violation = advance(points, weights, budget.tol / 4)
        if (violation <= budget.tol / 2).all():
            # An eliminated row is inside the optimal ellipsoid, but may still be outside this one.
            return self._on_all_rows(index, local.weights)._replace(violation=violation)
        moved = local._replace(chosen=index, log_det=local.log_det + rows.log_det)
        return Survivors(points, moved, 2 * violation)

    def measure(self, state: Survivors) -> Measure:
        objective, error, bound = self.problem.measure(state.weighting)
        return Measure(objective, torch.maximum(error, state.violation), bound)

    @staticmethod
    def support(state: Survivors) -> tuple[Tensor, Tensor]:
        """The rows with weight, and their weights."""
        places, _ = members(state.weighting.weights > 0)
        return state.weighting.chosen.gather(1, places), state.weighting.weights.gather(1, places)

    def _on_all_rows(self, index: Tensor, weights: Tensor) -> Survivors:
        rows = self.problem.rows
        weighting = weigh(rows, index, weights)
        everyone = torch.arange(rows.count, device=index.device).expand_as(weighting.scores)
        spread = weighting._replace(chosen=everyone, weights=weighting.dense())
        return Survivors(rows.whole(), spread, torch.full_like(weighting.log_det, torch.inf))

    def _eliminate(self, state: Survivors) -> tuple[Tensor, Tensor, Tensor]:
        size, (index, weights, scores, _) = self.problem.rows.width, state.weighting
        excess = (scores.amax(1, keepdim=True) - size).clamp_(min=0)
        least = size * (1 + excess / 2 - (excess * (4 + excess - 4 / size)).sqrt() / 2)
        needed = (scores >= least) | (weights > 0)
        if needed.sum(1).max() > 0.9 * needed.shape[1]:
            return state.points, index, weights
        places, _ = members(needed)
        return take_rows(state.points, places), index.gather(1, places), weights.gather(1, places)
