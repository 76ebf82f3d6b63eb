"""projImpute and fastImpute (Li's thesis, chapter 2): accelerated steps of a set angle on the sphere |S| = 1.

projImpute takes the gradient of the separable objective on all the data; fastImpute on a fresh sample each step.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchopt_lab.completion import kernel
from torchopt_lab.completion.model import ColumnModel
from torchopt_lab.completion.problem import Fit, Problem
from torchopt_lab.core import randomness
from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.state import checkpointed

PUBLISHED_ANGLE = math.pi / 64
PUBLISHED_RIDGE = 1e-6
PUBLISHED_STEPS = 50


@checkpointed()
@dataclass(frozen=True)
class SphereState:
    point: Tensor
    momentum: Tensor
    gradient: Tensor
    objective: Tensor
    error: Tensor
    best: Tensor
    """The point of least objective so far; under sampling, where objectives do not compare, the latest."""
    best_objective: Tensor
    steps: int


def sample_shape(n_rows: int, n_cols: int, entries: int, rank: int, n_features: int | None) -> tuple[int, int]:
    """fastImpute's n0 rows and m0 columns in each."""
    observed_share = entries / (n_rows * n_cols)
    cols, divisor = (n_cols, 4) if n_features is None else (min(2 * n_features, n_cols), 8)
    rows = max(100, int(n_rows * rank * math.log(n_rows) / (divisor * cols * observed_share)))
    return min(rows, n_rows), cols


class SphereDescent:
    """Step t turns by `angle * angle_decay**t`. The published angle is fixed, which leaves an error floor."""

    def __init__(self, problem: Problem, ridge: float, angle: float, angle_decay: float, *, sampled: bool) -> None:
        self.scale = math.hypot(*problem.mean_and_spread)
        self.variance = (problem.mean_and_spread[1] / self.scale) ** 2
        self.problem = problem.normalised(0.0, self.scale)
        self.angle, self.angle_decay, self.sampled = angle, angle_decay, sampled
        self.precision = ridge * torch.eye(problem.rank, dtype=problem.values.dtype, device=problem.values.device)

    def start(self) -> SphereState:
        problem, features = self.problem, self.problem.features
        shape = (problem.pattern.n_cols if features is None else features.shape[1], problem.rank)
        point = randomness.uniform(randomness.stream(problem.seed, 0, 0), shape, problem.values)
        if features is None:
            point = (point if problem.warm_start is None else problem.warm_start) * (problem.col_counts > 0)[:, None]
        elif problem.warm_start is not None:
            point = torch.linalg.pinv(features) @ problem.warm_start
        point = _unit(point)
        objective, gradient, error = self._evaluate(point, self._sample(0))
        return SphereState(point, torch.zeros_like(point), gradient, objective, error, point, objective, 0)

    def step(self, state: SphereState, budget: Budget) -> SphereState:
        steps, angle = state.steps + 1, self.angle * self.angle_decay**state.steps
        momentum = state.gradient + (steps - 1) / (steps + 2) * state.momentum
        point = _unit(state.point * math.cos(angle) - _unit(_tangent(momentum, state.point)) * math.sin(angle))
        objective, gradient, error = self._evaluate(point, self._sample(steps))
        if self.sampled and error <= budget.tol:
            error = self._evaluate(point, self.problem)[2]
        keep = (objective <= state.best_objective) | (error <= budget.tol) | self.sampled
        best, best_objective = torch.where(keep, point, state.best), torch.where(keep, objective, state.best_objective)
        return SphereState(point, momentum, gradient, objective, error, best, best_objective, steps)

    def measure(self, state: SphereState) -> Measure:
        problem = self.problem
        return Measure(state.objective * (self.scale**2 * problem.totals.entries / problem.cells), state.error)

    def export(self, state: SphereState) -> Fit:
        problem = self.problem
        columns = problem.fill_unused(state.best) if problem.features is None else problem.features @ state.best
        rows = self._rows(columns, problem)
        average = problem.reduce(rows.sum(0)) / problem.totals.used_rows
        model = ColumnModel(columns, False, rows.new_zeros(()), rows.new_tensor(self.scale), self.precision, average)
        return Fit(model, None if problem.features is None else state.best)

    def _sample(self, step: int) -> Problem:
        problem = self.problem
        if not self.sampled:
            return problem
        totals, n_cols = problem.totals, problem.pattern.n_cols
        n_features = None if problem.features is None else problem.features.shape[1]
        rows, cols = sample_shape(totals.rows, n_cols, totals.entries, problem.rank, n_features)
        sample = problem if (rows, cols) == (totals.rows, n_cols) else problem.random_rows(rows / totals.rows, step, 2)
        if cols == n_cols:
            return sample
        # Each entry stays with probability m0/m, which is m0 columns a row on average.
        draws = randomness.uniform(randomness.stream(problem.seed, step, 3), (sample.pattern.size,), problem.values)
        pattern, kept = sample.pattern.take_entries(draws < cols / n_cols)
        return replace(sample, pattern=pattern, values=sample.values[kept])

    def _rows(self, columns: Tensor, sample: Problem) -> Tensor:
        rhs = sample.pattern.row_sums(columns, sample.values)
        return kernel.solve_rows(sample.pattern, kernel.gram_table(columns), self.precision, rhs)

    def _evaluate(self, point: Tensor, sample: Problem) -> tuple[Tensor, Tensor, Tensor]:
        """The objective and its gradient, per entry, and the slope along the sphere relative to the variance."""
        features, pattern = sample.features, sample.pattern
        columns = point if features is None else features @ point
        rows = self._rows(columns, sample)
        total, gradient = self.precision[0, 0] * rows.square().sum(), torch.zeros_like(columns)
        for span, own, stripe in pattern.stripes:
            residual = stripe.products(rows[span], columns, sample.values[own])
            total += residual.square().sum()
            gradient += stripe.col_sums(rows[span], residual)
        total, entries = sample.reduce(torch.stack([total, total.new_full((), pattern.size)]))
        gradient = sample.reduce(gradient if features is None else features.T @ gradient) * (-2 / entries.clamp(min=1))
        return total / entries.clamp(min=1), gradient, _tangent(gradient, point).norm() / self.variance


def _tangent(direction: Tensor, point: Tensor) -> Tensor:
    return direction - (direction * point).sum() * point


def _unit(matrix: Tensor) -> Tensor:
    return matrix / matrix.norm().clamp(min=torch.finfo(matrix.dtype).tiny)
