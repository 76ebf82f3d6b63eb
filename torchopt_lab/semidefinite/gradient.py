"""Gradients of the optimal value, by the envelope theorem, and of the solution, by implicit differentiation.

The value has the gradients X in C, y in b and -y_k X in A_k. For gradients G on X and h on y, and the map D of
`sensitivity.py`, the adjoint equations are

    K u = A(D(G)) - h,    U = D(G - A*(u)),    where K_jk = A_j . D(A_k),

and the gradients are U in C, u in b and -(y_k U + u_k X) in A_k.
"""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.autograd import backward_rule
from torchopt_lab.semidefinite.problem import Point, Problem, norm
from torchopt_lab.semidefinite.sensitivity import Sensitivity

_ROUNDS = 2
"""D spans some twenty orders of magnitude, so the solve needs one round of refinement."""
_LARGEST_MU, _DEGENERATE_GROWTH = 1e-8, 0.6
"""As mu falls, a regular gradient grows like mu^0 and a degenerate one like mu^-1. The test lies between: mu^-0.6."""


class Solved(NamedTuple):
    problem: Problem
    independent: Tensor | None
    point: Point
    objective: Tensor
    answered: Tensor
    """The items that have a solution. The others pass back no gradient."""


class Attach(torch.autograd.Function):
    """Makes (objective, X, y, S) depend on C, A's stored values and b."""

    @staticmethod
    def forward(ctx: Any, solved: Solved, C: Tensor, A: Tensor, b: Tensor) -> tuple[Tensor, ...]:
        ctx.solved = solved
        # Saved only so that autograd notices if they are changed in place before the backward pass.
        ctx.save_for_backward(C, A, b)
        return tuple(part.clone() for part in (solved.objective, *solved.point))

    @staticmethod
    @backward_rule
    def backward(ctx: Any, on_value: Tensor, on_X: Tensor, on_y: Tensor, on_S: Tensor) -> tuple[Tensor | None, ...]:
        solved, _ = ctx.solved, ctx.saved_tensors
        problem, answered = solved.problem, solved.answered.view(-1, 1, 1)
        X, y, S = solved.point.where(answered, Point(problem.identity, torch.zeros_like(on_y), problem.identity))
        on_value, on_X, on_y, on_S = (part.where(answered, 0.0) for part in (on_value.view(-1, 1, 1), on_X, on_y, on_S))
        # S = A*(y) - C hands its gradient on to y, A and C.
        on_X, on_S = problem.cone.symmetric(on_X), problem.cone.symmetric(on_S)
        on_y = on_y + problem.A.apply(on_S)
        on_C, on_b = on_value * X - on_S, on_value * y
        u = torch.zeros_like(y)
        if on_X.any() or on_y.any():
            U, u = _adjoint(problem, solved.independent, X, S, on_X, on_y)
            on_C = on_C + U
        on_A = -problem.A.outer(torch.cat([y, u], 1), torch.cat([on_C, X], 1)) if ctx.needs_input_grad[2] else None
        return None, on_C, on_A, on_b + u


def _adjoint(
    problem: Problem, independent: Tensor | None, X: Tensor, S: Tensor, on_X: Tensor, on_y: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradients in C and b."""
    A, D = problem.A, Sensitivity(problem, X, S)
    system = D.system(independent)
    U, u = D(on_X), torch.zeros_like(on_y)
    for _ in range(_ROUNDS):
        correction = system.solve(A.apply(U) - on_y)
        U, u = U - D(A.adjoint(correction)), u + correction
    incoming_size = D.unit * norm(on_X) + norm(on_y * problem.row_scales)
    outgoing_size = norm(U) + D.unit * norm(u / problem.row_scales)
    if (outgoing_size * D.mu.clamp(max=_LARGEST_MU) ** _DEGENERATE_GROWTH > incoming_size).any():
        warnings.warn(
            "SDP: the solution is not unique or not strictly complementary, so it has no derivative. The gradient is "
            "that of a nearby point on the central path, and may be very large. A larger tol smooths it more.",
            RuntimeWarning,
            stacklevel=1,
        )
    return problem.cone.symmetric(U), u
