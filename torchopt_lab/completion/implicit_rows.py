"""The implicit-feedback objective of Hu, Koren and Volinsky (2008), and folding rows in under it. Row i minimises

    sum_j c_ij (p_ij - u . v_j)^2 + u'P u    over all the columns j.

An entry of value a has the preference p = min(a, 1) and the confidence c = 1 + w, with w = `confidence` log2(1 + a).
Any other cell has p = 0 and c = 1. So the row's matrix is the background V'V + P, which all rows share, plus the sum
of w v v' over its own entries. Preconditioned by the background, its eigenvalues lie between 1 and 1 + max w, and a few
conjugate-gradient steps solve it whatever the rank.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.completion.gradient import plain_rows
from torchopt_lab.completion.model import ColumnModel, pair_dots
from torchopt_lab.completion.pattern import Pattern
from torchopt_lab.core.autograd import Refit, backward_rule, product, stationary
from torchopt_lab.core.errors import InputError
from torchopt_lab.linalg.conjugate_gradient import conjugate_gradient_within

_DIGITS = 0.6
"""The share of the dtype's digits that a row is solved to: 7e-5 in float32, and 4e-10 in float64."""
_STEPS_PER_UNKNOWN = 4
"""A backstop. In exact arithmetic one step for each unknown would do."""


def preferences(values: Tensor, confidence: float) -> tuple[Tensor, Tensor]:
    """p and w for each entry."""
    return values.clamp(max=1), values.log1p() * (confidence / math.log(2))


def check_strengths(least: Tensor) -> None:
    if least < 0:
        raise InputError(
            f"method='implicit' takes counts or strengths of zero or more, but observed holds {least.item():g}. "
            "Leave dislikes out, or use the default method for ratings."
        )


def inverse_root(background: Tensor) -> Tensor:
    """R with R' background R = I. A direction that neither a column nor the ridge holds is left out."""
    squares, axes = torch.linalg.eigh(background.double())
    held = squares > torch.finfo(background.dtype).eps * squares[-1]
    return (axes * squares.rsqrt().where(held, 0.0)).to(background.dtype)


def solve_rows(pattern: Pattern, weights: Tensor, columns: Tensor, background: Tensor, rhs: Tensor) -> Tensor:
    """Solves (background + sum_j w_ij v_j v_j') x_i = rhs_i for every row."""
    if pattern.n_rows == 1:
        # One row's own matrix costs less than whitening all the columns.
        own = columns.index_select(0, pattern.cols)
        factor, failed = torch.linalg.cholesky_ex(torch.addmm(background, own.T * weights, own))
        if not failed:
            return torch.cholesky_solve(rhs.T, factor).T
    root = inverse_root(background)
    whitened = columns @ root

    def matrix_times(x: Tensor) -> Tensor:
        return pattern.row_sums(whitened, pattern.products(x, whitened).mul_(weights)).add_(x)

    tol, steps = torch.finfo(rhs.dtype).eps ** _DIGITS, _STEPS_PER_UNKNOWN * (rhs.shape[1] + 1)
    return conjugate_gradient_within(matrix_times, rhs @ root, rhs.new_ones(()), tol, steps, 2)[0] @ root.T


def exact_rows(
    pattern: Pattern,
    targets: Tensor,
    weights: Tensor,
    columns: Tensor,
    precision: Tensor,
    start: Tensor | None = None,
    gram: Tensor | None = None,
) -> Tensor:
    """The minimisers, given c p as `targets`, and V'V as `gram` if it is known. They have no gradient."""
    background = (columns.T @ columns if gram is None else gram) + precision
    if start is None:
        return solve_rows(pattern, weights, columns, background, pattern.row_sums(columns, targets))
    misfit = targets - weights * pattern.products(start, columns)
    descent = pattern.row_sums(columns, misfit).addmm_(start, background, alpha=-1)
    return solve_rows(pattern, weights, columns, background, descent).add_(start)


def _refitted(pattern: Pattern, targets: Tensor, weights: Tensor, columns: Tensor, precision: Tensor) -> Tensor:
    return plain_rows(pattern, columns, targets, columns.T @ columns + precision, None, weights=weights)


class _Rows(torch.autograd.Function):
    """The gradient is implicit: one more solve for each row, with the same matrices."""

    @staticmethod
    def forward(
        ctx: Any, targets: Tensor, weights: Tensor, columns: Tensor, precision: Tensor, pattern: Pattern
    ) -> Tensor:
        rows = exact_rows(pattern, targets, weights, columns, precision)
        ctx.pattern, ctx.refit = pattern, Refit(partial(_refitted, pattern), (targets, weights, columns, precision))
        ctx.save_for_backward(targets, weights, columns, precision, rows)
        return rows

    @staticmethod
    @backward_rule
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        (targets, weights, columns, precision, rows), pattern = ctx.saved_tensors, ctx.pattern
        adjoint = solve_rows(pattern, weights, columns, columns.T @ columns + precision, incoming)
        fitted, of_targets = pattern.products(rows, columns), pattern.products(adjoint, columns)
        of_precision = -adjoint.T @ rows
        of_columns = pattern.col_sums(adjoint, targets - weights * fitted) - pattern.col_sums(
            rows, weights * of_targets
        )
        of_columns.addmm_(columns, of_precision + of_precision.T)
        return of_targets, -of_targets * fitted, of_columns, of_precision, None


@dataclass(frozen=True)
class ImplicitModel(ColumnModel):
    """Its entries are preferences: near 1 for a column that the row would choose, and near 0 for the others."""

    confidence: float = field(kw_only=True)

    def rows(self, pattern: Pattern, values: Tensor, prior_mean: Tensor | None) -> Tensor:
        if len(values):
            check_strengths(values.detach().min())
        preferred, weights = preferences(values, self.confidence)
        return _Rows.apply((1 + weights) * preferred, weights, self.columns, self.precision, pattern)

    def objective(self, pattern: Pattern, values: Tensor, prior_mean: Tensor | None) -> Tensor:
        rows = stationary(self.rows(pattern, values, prior_mean))
        preferred, weights = preferences(values, self.confidence)
        fitted = pair_dots(rows, self.columns, pattern.entry_rows(), pattern.cols)
        at_entries = ((1 + weights) * (preferred - fitted).square() - fitted.square()).sum()
        everywhere = (rows.T @ rows * (product(self.columns.T, self.columns) + self.precision)).sum()
        return (at_entries + everywhere) / (max(pattern.n_rows, 1) * pattern.n_cols)
