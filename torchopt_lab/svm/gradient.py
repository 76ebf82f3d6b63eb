"""The solution's derivative, from the KKT conditions.

In the terms of `problem.py`, R x = Z'a. Rows inside the margin have a_i = c_i, rows beyond it a_i = 0, and the rows A
on it z_i . x = 1. With the three sets held fixed, an incoming gradient g has the adjoint v and adjoint duals b of

    R v - Z_A' b = g,    Z_A v = 0.

The gradient in z_i is then a_i v + b_i x, and that in c_i is z_i . v for the rows inside the margin.
"""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchopt_lab.core import checks
from torchopt_lab.core.autograd import Refit, backward_rule
from torchopt_lab.core.errors import LimitWarning
from torchopt_lab.core.indexing import members, take_rows
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget, Limits, run, watch
from torchopt_lab.core.precision import solving
from torchopt_lab.core.sparse import is_sparse
from torchopt_lab.linalg import newton_steps
from torchopt_lab.svm.active_set import ActiveSet, is_active
from torchopt_lab.svm.intercept import optimal_interval
from torchopt_lab.svm.newton import Newton, NewtonState
from torchopt_lab.svm.problem import Problem

_ROUNDS = 8
"""Of the method of multipliers: twice as many as for a KKT point, since nothing checks the adjoint."""


@dataclass
class Solved:
    """What the backward pass needs of a solve."""

    problem: Problem
    state: NewtonState | None
    """None after another method."""
    point: Tensor
    limits: Limits
    """For finding the margin rows, if the solve stopped before it knew them."""

    def exact_state(self) -> NewtonState:
        if self.state is None or not self.state.exact.all():
            budget = Budget(self.limits)
            with watch(None):
                self.state = run(Newton(self.problem, self.point), budget, self.state).state
            if budget.interrupted:
                raise KeyboardInterrupt
            if not self.state.exact.all():
                message = "SVM could not identify the rows on the margin exactly, so its gradient is approximate."
                warnings.warn(f"{message} Scale the columns, or raise time_limit.", LimitWarning, stacklevel=2)
        return self.state


def attach(model: LinearModel, X: Tensor, costs: Tensor, solved: Solved) -> LinearModel:
    """The model, differentiable in X (its stored values, if sparse) and in the rows' costs."""
    X = X.to_sparse_coo().coalesce() if is_sparse(X) and not X.is_sparse else X
    values, entries = (X.values(), X.indices()) if X.is_sparse else (X, None)
    return LinearModel(*_Solution.apply(values, costs, entries, model, solved))


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, values: Tensor, costs: Tensor, entries: Tensor | None, model: LinearModel, solved: Solved
    ) -> tuple[Tensor, Tensor]:
        # Saving the values makes autograd notice if they change in place, since `solved` may share their memory.
        ctx.save_for_backward(None if values.is_inference() else values)
        ctx.solved, ctx.entries, ctx.shape = solved, entries, values.shape
        ctx.refit = Refit(partial(_on_the_margin, solved, entries), (values, costs))
        return model.weight.clone(), model.bias.clone()

    @staticmethod
    @backward_rule
    def backward(ctx: Any, weight_gradient: Tensor, bias_gradient: Tensor) -> tuple[Tensor | None, ...]:
        _ = ctx.saved_tensors
        by_row, by_column, cost_gradient = _adjoint(ctx.solved, weight_gradient.double(), bias_gradient.double())
        if not ctx.needs_input_grad[0]:
            gradient = None
        elif ctx.entries is not None:
            gradient = (by_row[..., ctx.entries[0]] * by_column[..., ctx.entries[1]]).sum((0, 1))
        else:
            # The problems that share a matrix add up.
            by_row, by_column = (part.reshape(*ctx.shape[:-2], -1, part.shape[-1]) for part in (by_row, by_column))
            gradient = by_row.mT @ by_column
        return gradient, cost_gradient, None, None, None


def _adjoint(solved: Solved, weight_gradient: Tensor, bias_gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """X's gradient, of rank two, as its factors (batch, 2, n) and (batch, 2, p); and the costs' gradient."""
    problem, state = solved.problem, solved.exact_state()
    multipliers, on_margin = state.predicted, is_active(problem, problem.slacks(state.point), state.width)
    # An intercept in the middle of an interval follows the rows at its ends, and no row is on the margin.
    interval = optimal_interval(problem, state.best)
    active = ActiveSet(problem, on_margin & ~interval.exists[:, None])
    bias_gradient = bias_gradient[:, None] * problem.fit_intercept
    centred = weight_gradient - bias_gradient * problem.mean_row
    inside = problem.in_basis(centred)
    incoming = torch.cat([inside, bias_gradient], 1)
    through_ends = bias_gradient * interval.ends * problem.signs
    incoming = incoming - problem.transposed_times(through_ends)

    adjoint, adjoint_multipliers = active.solve_kkt(incoming, torch.zeros_like(active.costs), state.width, _ROUNDS)
    adjoint_duals = active.place(adjoint_multipliers) * problem.costs - through_ends
    by_row = torch.stack([multipliers * problem.costs, adjoint_duals], 1) * problem.signs[:, None]
    # Outside the rows' span only the penalty acts, so that part of the incoming gradient passes unchanged.
    adjoint_weight = (
        adjoint[:, :-1] if problem.basis is None else centred + problem.in_features(adjoint[:, :-1] - inside)
    )
    by_column = torch.stack([adjoint_weight, problem.in_features(state.best[:, :-1])], 1)
    return by_row, by_column, problem.times(adjoint) * multipliers * ~active.mask


def _on_the_margin(solved: Solved, entries: Tensor | None, X: Tensor, costs: Tensor) -> tuple[Tensor, Tensor]:
    """The solution from the linear equations in the margin rows' duals and the intercept."""
    problem, signs = solved.problem, solved.problem.signs
    with solving(X.device):
        state, center = solved.exact_state(), problem.mean_row
        interval = optimal_interval(problem, state.best)
        on_margin = is_active(problem, problem.slacks(state.point), state.width) & ~interval.exists[:, None]
        index, is_real = members(on_margin)
        known = torch.cat([(state.predicted * problem.costs).gather(1, index) * is_real, state.best[:, -1:]], 1)
    newton_steps.check_size(*known.shape)
    checks.check_memory("A second or forward derivative", 64 * signs.numel() * center.shape[1], "Use backward.")
    if entries is not None:
        X = X.new_zeros(signs.shape[1], center.shape[1]).index_put(tuple(entries), X)
    matrices = X.double().reshape(-1, *X.shape[-2:])
    rows = matrices.repeat_interleave(len(signs) // len(matrices), 0) - center[:, None]
    inside = costs * state.predicted * ~on_margin * signs
    fixed, margin_signs = inside[:, None] @ rows, signs.gather(1, index) * is_real
    margin, border = take_rows(rows, index) * margin_signs[..., None], margin_signs * problem.fit_intercept
    matrix = torch.cat([torch.cat([margin @ margin.mT, border[..., None]], 2), pad(border, (0, 1))[:, None]], 1)
    has_balance = border.any(1, keepdim=True)
    rhs = torch.cat([is_real.double() - (fixed @ margin.mT)[:, 0], -inside.sum(1, keepdim=True) * has_balance], 1)
    found = newton_steps.newton_steps(lambda z: ((z[:, None] @ matrix)[:, 0] - rhs, matrix), known, newton_steps.LINEAR)
    weight = (fixed + found[:, None, :-1] @ margin)[:, 0]
    midpoint = (interval.ends * (signs - (rows @ weight[..., None])[..., 0])).sum(1)
    intercept = torch.where(interval.exists, midpoint, found[:, -1]) * problem.fit_intercept
    return weight, intercept - (weight * center).sum(1)
