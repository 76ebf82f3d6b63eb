"""Dual coordinate descent (Hsieh and others, 2008), with a free intercept by the method of multipliers.

In the terms of `certificate.py`, it keeps w = sum_i a_i y_i row_i, and moves one dual a_i at a time to its
best value within [0, c_i]. Rows that sit firmly at a bound are set aside until the gap is next computed.

A free intercept b adds the constraint that the *excess* e = sum_i a_i y_i is 0. The augmented Lagrangian (Nocedal and
Wright, section 17.3) scores each row with the intercept b + rho e, and adds rho to its squared length. After each
sweep, b gains rho e.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import checks, randomness
from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.state import checkpointed
from torchopt_lab.svm import certificate
from torchopt_lab.svm.blocks import Block, SparseBlock
from torchopt_lab.svm.problem import Problem

_PENALTY = 0.01
"""rho, as a part of the rows' mean squared length. On text, three times more or less does as well."""
_STEP_WORK = 6e7
"""The entries that one problem visits in a step: about a tenth of a second."""
_TOL_MARGIN = 0.98
"""Leaves room for rounding the model to the user's dtype."""


@checkpointed()
@dataclass(frozen=True)
class DualState:
    best: Tensor
    objective: Tensor
    """Of `best`."""
    bound: Tensor
    duals: Tensor
    intercept: Tensor
    work: Tensor
    """How many entries have been visited."""
    steps: int


class DualDescent:
    def __init__(self, problem: Problem, warm_start: Tensor | None, seed: int) -> None:
        """The problem is one of `coordinates.build_by_rows`."""
        checks.whole_number(
            "The length of X's longer side", max(problem.count, problem.width), 1, np.iinfo(np.int32).max
        )
        self.problem, self.warm_start, self.seed = problem, warm_start, seed
        (block,) = problem.blocks
        blocks = [block]
        if not isinstance(block, SparseBlock) and block.columns.ndim == 3:
            blocks = list(map(type(block), block.columns))
        self._rows = [_HostRows(own) for own in blocks]
        self._signs, self._costs = map(_on_host, (problem.signs, problem.costs))

    def start(self) -> DualState:
        problem = self.problem
        best, objective = certificate.first_point(problem, self.warm_start)
        zero = torch.zeros_like(objective)
        # Where one class is rare, the intercept is near the other's sign.
        intercept = torch.linalg.vecdot(problem.costs, problem.signs) / problem.total_cost * problem.fit_intercept
        intercept = best[:, -1].where(objective < problem.total_cost, intercept)
        return DualState(best, objective, zero, torch.zeros_like(problem.costs), intercept, zero, 0)

    def step(self, state: DualState, budget: Budget) -> DualState:
        from torchopt_lab.svm import sweeps

        figures = state.objective, state.bound, state.intercept, state.work
        best, duals, progress = (_on_host(part).copy() for part in (state.best, state.duals, torch.stack(figures, 1)))
        random_states = randomness.stream(self.seed, state.steps).integers(2**62, size=len(best)).tolist()
        count, width = duals.shape[1], self.problem.width

        def arguments(item: int) -> tuple[object, ...]:
            rows, signs, costs = self._rows[item % len(self._rows)], self._signs[item], self._costs[item]
            # Under small costs, only a larger penalty lets the excess move the intercept.
            penalty = max(_PENALTY * rows.mean_square, math.sqrt(count) / costs.sum()) * self.problem.fit_intercept
            scratch = np.empty(width), np.empty(width), np.empty(count, np.int64)
            changing = duals[item], best[item], progress[item], scratch
            settings = float(penalty), budget.tol * _TOL_MARGIN, _STEP_WORK, random_states[item]
            return rows.matrix, rows.lengths, signs, costs, *changing, *settings

        if unfinished := (self.measure(state).error > budget.tol).nonzero()[:, 0].tolist():
            sweeps.descend.for_each(arguments, unfinished, torch.get_num_threads())
        points, moved, ends = (torch.from_numpy(part).to(state.best.device) for part in (best, duals, progress))
        objective, bound, intercept, work = ends.unbind(1)
        return DualState(points, objective, bound, moved, intercept, work, state.steps + 1)

    @staticmethod
    def measure(state: DualState) -> Measure:
        return Measure(state.objective, certificate.relative_gap(state.objective, state.bound), state.bound)


class _HostRows:
    """One matrix, as `sweeps` reads it."""

    def __init__(self, block: Block) -> None:
        import scipy.sparse

        from torchopt_lab.svm import sweeps

        count, width = block.shape
        if isinstance(block, SparseBlock):
            starts, cols = _on_host(block.matrix.crow_indices().long()), _on_host(block.matrix.col_indices().int())
            values = _on_host(block.matrix.values())
        else:
            starts, cols, values = np.arange(count + 1) * width, np.empty(0, np.int32), _on_host(block.columns.T)
        # Unsigned, so that no index is tested for counting from the end.
        self.matrix, self.lengths = (starts.view(np.uint64), cols.view(np.uint32), values.reshape(-1)), np.empty(count)
        if sweeps.squared_lengths(self.matrix, np.full(width, -1, np.int32), self.lengths):
            summed = scipy.sparse.csr_array((values, cols, starts), (count, width), copy=True)
            summed.sum_duplicates()
            self.lengths = summed.power(2).sum(1)
        self.mean_square = self.lengths.mean()


def _on_host(tensor: Tensor) -> np.ndarray:
    return tensor.contiguous().cpu().numpy()
