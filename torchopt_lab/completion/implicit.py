"""Alternating least squares for implicit feedback: clicks, plays and purchases. It minimises

    sum_ij c_ij (p_ij - u_i . v_j)^2 + ridge (|U|^2 + |V - F S|^2 + |S|^2)

over all cells, with p and c as in `implicit_rows`, and the columns' features F if there are any. A half sweep takes one
step of steepest descent for each row or column, preconditioned by the background and with an exact line search. That
costs one sparse sum and one sampled product. Processes share only sums over their rows, of the size of V.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.completion.implicit_rows import ImplicitModel, check_strengths, exact_rows, inverse_root, preferences
from torchopt_lab.completion.pattern import Pattern
from torchopt_lab.completion.problem import Fit, Problem
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.reduce import together
from torchopt_lab.core.state import checkpointed

CONFIDENCE = 3.0
"""The default weight of an entry of value 1, beyond that of an empty cell."""
_RIDGE_PER_EDGE = 0.6
"""The default ridge, in units of the confidence times `noise_edge`. Larger ones switch off factors that help."""


def noise_edge(entries: float, used_rows: int, used_cols: int) -> float:
    """The largest singular value that so many ones would have at random places, their mean aside (Marchenko-Pastur)."""
    return math.sqrt(entries / max(used_rows, 1)) + math.sqrt(entries / max(used_cols, 1))


def default_ridge(edge: float, confidence: float) -> float:
    return _RIDGE_PER_EDGE * (1 + confidence) * edge


@checkpointed()
@dataclass(frozen=True)
class ImplicitState:
    rows: Tensor
    """This process's own."""
    columns: Tensor
    loss: Tensor
    error: Tensor
    """The last sweep's gain, as a share of the loss."""


class _Stripe(NamedTuple):
    """Some rows, with c p and w at their entries."""

    rows: slice
    pattern: Pattern
    entry_rows: Tensor
    targets: Tensor
    weights: Tensor


class ImplicitLeastSquares:
    """Under `cold_start`, a column with no entries is what its features predict for a column as popular as any."""

    def __init__(self, problem: Problem, ridge: float | None, confidence: float, cold_start: bool) -> None:
        pattern, values, totals = problem.pattern, problem.values, problem.totals
        if not pattern.in_memory:
            raise InputError("method='implicit' keeps its entries in memory. Set stream to false.")
        check_strengths(problem.reduce(torch.nn.functional.pad(values, (0, 1)).min()))
        self.problem, self.confidence, self.cold_start = problem, confidence, cold_start
        edge = noise_edge(totals.entries, totals.used_rows, totals.used_cols)
        self.ridge = default_ridge(edge, confidence) if ridge is None else ridge
        self.precision = self.ridge * torch.eye(problem.rank, dtype=values.dtype, device=values.device)
        preferred, self.weights = preferences(values, confidence)
        self.targets = (1 + self.weights).mul_(preferred)
        self.loss_at_zero = problem.reduce((self.targets * preferred).sum(dtype=torch.float64))
        self.stripes = [
            _Stripe(rows, own, own.entry_rows(), self.targets[entries], self.weights[entries])
            for rows, entries, own in pattern.stripes
        ]
        self.used = (problem.col_counts > 0).to(values.dtype)
        self.to_weights = self._regression(self.used)
        self._latest: tuple[ImplicitState, list[Tensor]] | None = None
        """The last state that `step` made, with its values at the entries, which the next step would compute again."""

    def start(self) -> ImplicitState:
        problem = self.problem
        columns = problem.warm_start
        if columns is None:
            # At this length the ridge holds rows and columns about equally.
            columns = problem.leading_singular_vectors(self.targets) * math.sqrt(max(self.ridge, 1.0))
        rows = columns.new_zeros(problem.pattern.n_rows, problem.rank)
        return ImplicitState(rows, columns, self.loss_at_zero, self.loss_at_zero.new_full((), math.inf))

    def step(self, state: ImplicitState, budget: Budget) -> ImplicitState:
        reduce, fitted = self.problem.reduce, self._fitted(state)
        rows, row_gain = self._move_rows(state.rows, state.columns, fitted)
        prior_mean, weight_penalty = self._prior(state.columns)
        columns, gram, column_gain = self._move_columns(rows, state.columns, prior_mean, fitted)
        row_gain, at_entries = together(reduce, row_gain, self._entry_loss(fitted))
        penalty = (columns - prior_mean).square_().sum() + weight_penalty
        everywhere = (gram * (columns.T @ columns + self.precision)).sum(dtype=torch.float64)
        loss = self.loss_at_zero + at_entries + everywhere + self.ridge * penalty
        error = (row_gain + column_gain) / loss.clamp(min=torch.finfo(loss.dtype).tiny)
        self._latest = ImplicitState(rows, columns, loss, error), fitted
        return self._latest[0]

    def measure(self, state: ImplicitState) -> Measure:
        return Measure(state.loss / self.problem.cells, state.error)

    def export(self, state: ImplicitState) -> Fit:
        problem, columns = self.problem, state.columns
        counts = problem.col_counts.to(columns.dtype)
        # Weighted by entries, the typical column is a popular one.
        to_weights = self._regression(counts * (self.used.sum() / counts.sum())) if self.cold_start else self.to_weights
        feature_weights = None if to_weights is None else to_weights @ columns
        if self.cold_start:
            expected = (counts / counts.sum()) @ columns
            if problem.features is not None and feature_weights is not None:
                expected = problem.features @ feature_weights
            columns = columns.where(counts[:, None] > 0, expected)
        zero, empty_row = columns.new_zeros(()), columns.new_zeros(problem.rank)
        model = ImplicitModel(columns, False, zero, zero + 1, self.precision, empty_row, confidence=self.confidence)
        rows = exact_rows(problem.pattern, self.targets, self.weights, columns, self.precision, state.rows)
        # At its minimiser, a row's quadratic is its value at zero less the linear term.
        explained = (rows * problem.pattern.row_sums(columns, self.targets)).sum(dtype=torch.float64)
        objective = ((self.loss_at_zero - problem.reduce(explained)) / problem.cells).to(columns.dtype)
        return Fit(model, feature_weights, rows=rows, objective=objective, free_columns=True)

    def _fitted(self, state: ImplicitState) -> list[Tensor]:
        """u_i . v_j at each stripe's entries. The caller may overwrite them."""
        latest, self._latest = self._latest, None
        if latest is not None and latest[0] is state:
            return latest[1]
        return [stripe.pattern.products(state.rows[stripe.rows], state.columns) for stripe in self.stripes]

    def _move_rows(self, rows: Tensor, columns: Tensor, fitted: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The new rows, and what this process gained. `fitted` follows them."""
        background = columns.T @ columns + self.precision
        root, ones = inverse_root(background), columns.new_ones(len(columns), 1)
        inverse, moved, gain = root @ root.T, torch.empty_like(rows), self.loss_at_zero.new_zeros(())
        for stripe, values in zip(self.stripes, fitted, strict=True):
            own, misfit = rows[stripe.rows], torch.addcmul(stripe.targets, stripe.weights, values, value=-1)
            descent = stripe.pattern.row_sums(columns, misfit).addmm_(own, background, alpha=-1)
            direction = descent @ inverse
            change = stripe.pattern.products(direction, columns)
            slope = descent.mul_(direction).sum(1, keepdim=True)
            length = _exact_length(slope, stripe.pattern.row_sums(ones, change.square().mul_(stripe.weights)))
            torch.addcmul(own, length, direction, out=moved[stripe.rows])
            values.addcmul_(length[:, 0].index_select(0, stripe.entry_rows), change)
            gain += (length * slope).sum()
        return moved, gain

    def _move_columns(
        self, rows: Tensor, columns: Tensor, prior_mean: Tensor, fitted: list[Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The new columns, U'U, and the gain. `fitted` follows them."""
        reduce, own_descent = self.problem.reduce, torch.zeros_like(columns)
        for stripe, values in zip(self.stripes, fitted, strict=True):
            misfit = torch.addcmul(stripe.targets, stripe.weights, values, value=-1)
            own_descent += stripe.pattern.col_sums(rows[stripe.rows], misfit)
        descent, gram = together(reduce, own_descent, rows.T @ rows)
        background = gram + self.precision
        descent.addmm_(columns, background, alpha=-1).add_(prior_mean, alpha=self.ridge)
        root = inverse_root(background)
        direction = descent @ (root @ root.T)
        changes = [stripe.pattern.products(rows[stripe.rows], direction) for stripe in self.stripes]
        curvature = columns.new_zeros(len(columns), 1)
        for stripe, change in zip(self.stripes, changes, strict=True):
            ones = columns.new_ones(stripe.pattern.n_rows, 1)
            curvature += stripe.pattern.col_sums(ones, change.square().mul_(stripe.weights))
        slope = descent.mul_(direction).sum(1, keepdim=True)
        length = _exact_length(slope, reduce(curvature))
        for stripe, values, change in zip(self.stripes, fitted, changes, strict=True):
            values.addcmul_(length[:, 0].index_select(0, stripe.pattern.cols), change)
        return direction.mul_(length).add_(columns), gram, (length * slope).sum()

    def _entry_loss(self, fitted: list[Tensor]) -> Tensor:
        """What the entries add to the loss at zero and to the background's part: the sum of w s^2 - 2 c p s."""
        total = self.loss_at_zero.new_zeros(())
        for stripe, values in zip(self.stripes, fitted, strict=True):
            total += (stripe.weights * values).sub_(stripe.targets, alpha=2).mul_(values).sum()
        return total

    def _regression(self, column_weights: Tensor) -> Tensor | None:
        """The matrix that takes V to the S of its weighted ridge regression on the features."""
        features = self.problem.features
        if features is None:
            return None
        weighted = (features * column_weights[:, None]).double()
        gram = weighted.T @ features.double()
        gram.diagonal().add_(1.0)
        return torch.linalg.solve_ex(gram, weighted.T).result.to(features.dtype)

    def _prior(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """F S for the best S, and |S|^2."""
        if self.to_weights is None or self.problem.features is None:
            return columns.new_zeros(()), columns.new_zeros(())
        feature_weights = self.to_weights @ columns
        return self.problem.features @ feature_weights, feature_weights.square().sum()


def _exact_length(slope: Tensor, own_curvature: Tensor) -> Tensor:
    """Along a direction that the background preconditions, the background's curvature equals the slope."""
    return (slope / (slope + own_curvature)).where(slope > 0, 0.0)
