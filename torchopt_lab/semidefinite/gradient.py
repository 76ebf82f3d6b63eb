"""Gradients of the optimal value, by the envelope theorem, and of the solution, by implicit differentiation."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.autograd import backward_rule
from torchopt_lab.semidefinite.problem import Point, Problem, norm
from torchopt_lab.semidefinite.sensitivity import Sensitivity


class Solved(NamedTuple):
    problem: Problem
    kept: Tensor | None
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
            U, u = _adjoint(problem, solved.kept, X, S, on_X, on_y)
            on_C = on_C + U
        on_A = -problem.A.outer(torch.cat([y, u], 1), torch.cat([on_C, X], 1)) if ctx.needs_input_grad[2] else None
        return None, on_C, on_A, on_b + u


def _adjoint(
    problem: Problem, kept: Tensor | None, X: Tensor, S: Tensor, on_X: Tensor, on_y: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradients in C and b."""
    A, D = problem.A, Sensitivity(problem, X, S)
    system = D.system(kept)
    U, u = D(on_X), torch.zeros_like(on_y)
    for _ in range(2):  # D spans some twenty orders of magnitude, so one round of refinement is needed.
        correction = system.solve(A.apply(U) - on_y)
        U, u = U - D(A.adjoint(correction)), u + correction
    # At a regular solution these stay bounded as mu falls; at a degenerate one they grow like 1 / mu.
    asked = D.unit * norm(on_X) + norm(on_y * problem.row_scales)
    given = norm(U) + D.unit * norm(u / problem.row_scales)
    if (given * D.mu.clamp(max=1e-8) ** 0.6 > asked).any():
        warnings.warn(
            "SDP: the solution is not unique or not strictly complementary, so it has no derivative. The gradient is "
            "that of a nearby point on the central path, and may be very large. A larger tol smooths it more.",
            RuntimeWarning,
            stacklevel=1,
        )
    return problem.cone.symmetric(U), u
