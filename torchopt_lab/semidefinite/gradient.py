"""Gradients of the optimal value, by the envelope theorem, and of the solution, by implicit differentiation."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.autograd import backward_rule
from torchopt_lab.semidefinite.constraints import NewtonSystem
from torchopt_lab.semidefinite.problem import Point, Problem, dot, norm
from torchopt_lab.semidefinite.schur import CHUNK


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


class _Sensitivity:
    """The map D with dX = -D(dS) along the central path, at the point of it that X - S determines."""

    def __init__(self, problem: Problem, X: Tensor, S: Tensor) -> None:
        self._groups = problem.cone.groups
        # X and S are brought to one size first, or the smaller would be lost in their difference.
        primal = torch.maximum(norm(X), problem.primal_unit).view(-1, 1, 1)
        dual = torch.maximum(norm(S), problem.dual_unit).view(-1, 1, 1)
        X, S = X / primal, S / dual
        self.mu = (dot(X, S) / problem.cone.order).clamp(min=1e-15)
        self.unit = (primal / dual).flatten()
        mu, self._bases, self._ratios = self.mu.view(-1, 1, 1, 1), [], []
        for group in self._groups:
            differences, basis = torch.linalg.eigh(group.of(X - S))
            larger = (differences.abs() + (differences.square() + 4 * mu).sqrt()) / 2
            x, s = larger.where(differences > 0, mu / larger), larger.where(differences <= 0, mu / larger)
            ratios = (x[..., None] + x[..., None, :]) / (s[..., None] + s[..., None, :])
            self._bases.append(basis)
            self._ratios.append(ratios * self.unit.view(-1, 1, 1, 1, 1))

    def __call__(self, points: Tensor) -> Tensor:
        parts = []
        for group, Q, ratios in zip(self._groups, self._bases, self._ratios, strict=True):
            rotated = Q.mT @ group.of(points) @ Q
            parts.append((Q @ rotated.mul_(ratios) @ Q.mT).flatten(2))
        return torch.cat(parts, 2)


def _adjoint(
    problem: Problem, kept: Tensor | None, X: Tensor, S: Tensor, on_X: Tensor, on_y: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradients in C and b."""
    A, D = problem.A, _Sensitivity(problem, X, S)
    selectors = torch.eye(on_y.shape[-1], dtype=X.dtype, device=X.device).expand(len(X), -1, -1)
    K = torch.cat([A.apply(D(A.adjoint(rows))) for rows in selectors.split(max(CHUNK // X.numel(), 1), 1)], 1)
    system = NewtonSystem(K, kept)
    U, u = D(on_X), torch.zeros_like(on_y)
    for _ in range(2):  # D spans sixteen orders of magnitude, so one round of refinement is needed.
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
