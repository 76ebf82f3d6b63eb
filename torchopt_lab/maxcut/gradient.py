"""Gradients of the relaxation's value, by the envelope theorem, and of its factor, by implicit differentiation."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.autograd import backward_rule
from torchopt_lab.linalg.conjugate_gradient import conjugate_gradient_within
from torchopt_lab.maxcut.certificate import Certifier
from torchopt_lab.maxcut.low_rank import make_ascent
from torchopt_lab.maxcut.problem import Costs, row_dot, total, unit_rows_

_POLISHED, _POLISHING_STEPS = 1e-11, 300
"""The relative gradient at which V's rank shows, and the most steps towards it."""
_RANK_CUT = 1e-4
"""A singular value of V under this fraction of the largest counts as zero."""
_SLIGHT_DAMPING, _FIRM_DAMPING = 1e-9, 1e-3
"""Of the adjoint system: one that only keeps it definite, and one for a solution with no derivative."""
_RESIDUAL, _CG_STEPS = 1e-9, 3000
"""The relative residual that the adjoint is solved to, and the most steps towards it."""


class Attach(torch.autograd.Function):
    """Makes (objective, V) depend on C's stored values."""

    @staticmethod
    def forward(
        ctx: Any, costs: Costs, certifier: Certifier, objective: Tensor, V: Tensor, values: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.costs, ctx.certifier, ctx.V = costs, certifier, V
        return objective.clone(), V.clone()

    @staticmethod
    @backward_rule
    def backward(ctx: Any, on_value: Tensor, on_V: Tensor) -> tuple[Tensor | None, ...]:
        costs, V = ctx.costs, ctx.V
        U = torch.zeros_like(V)
        if on_V.any():
            V, U = _adjoint(costs, _polished(costs, ctx.certifier, V), on_V)
        # The mean with the transpose is taken where C was made symmetric.
        return None, None, None, None, costs.outer(U + on_value.view(-1, 1, 1) * V, V)


def _polished(costs: Costs, certifier: Certifier, V: Tensor) -> Tensor:
    """Close enough to the optimum for its rank to show. The iteration does not rotate V."""
    ascent = make_ascent(costs, certifier)
    iterate = ascent.begin(V)
    for _ in range(_POLISHING_STEPS):
        if not (iterate.slope > _POLISHED).any():
            break
        iterate = ascent.advance(iterate)
    return iterate.V


def _adjoint(costs: Costs, V: Tensor, on_V: Tensor) -> tuple[Tensor, Tensor]:
    """V at its numerical rank, and U such that U V' is the gradient."""
    squares, axes = torch.linalg.eigh(V.mT @ V)
    used = squares > _RANK_CUT**2 * squares[:, -1:]
    widest = int(used.sum(1).max())
    axes, squares = (axes * used[:, None])[..., -widest:], squares.where(used, 1.0)[:, -widest:]
    V = unit_rows_(V @ axes)
    y = row_dot(costs.times(V), V)

    def tangent(U: Tensor) -> Tensor:
        return U - row_dot(U, V) * V

    # Rotating V changes nothing, so that part of the incoming gradient has no meaning.
    rhs = tangent(on_V @ axes)
    rhs = rhs - V @ ((V.mT @ rhs - rhs.mT @ V) / (squares[:, None] + squares[..., None]))
    # A vertex without edges is free, and is treated as if held by a typical weight.
    typical = costs.radii.mean(1, keepdim=True)
    metric = costs.radii.where(~costs.isolated, typical.where(typical > 0, 1.0))

    def solve(damping: Tensor) -> tuple[Tensor, Tensor]:
        diagonal = y + damping * metric
        solution, residual = conjugate_gradient_within(
            lambda U: tangent(diagonal * U - costs.times(U)), rhs, y.abs() + 1e-3 * metric, _RESIDUAL, _CG_STEPS
        )
        return solution, residual <= 1e3 * _RESIDUAL

    slight = torch.full_like(typical, _SLIGHT_DAMPING)
    U, solved = solve(slight)
    regular = solved & (total(metric * U.square()) <= 1e12 * total(rhs.square() / metric))
    if not regular.all():
        warnings.warn(
            "MaxCutSDP: the solution is not unique or not strictly complementary, as for a disconnected graph, so it "
            "has no derivative. The gradient is damped.",
            RuntimeWarning,
            stacklevel=1,
        )
        U, _ = solve(slight.masked_fill(~regular.view(-1, 1, 1), _FIRM_DAMPING))
    return V, U
