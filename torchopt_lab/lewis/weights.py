"""Lewis weights: running a method, the certificate and the implicit gradient."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.autograd import backward_rule
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import graded
from torchopt_lab.core.loop import Budget, run
from torchopt_lab.core.precision import TINY, solving, working_dtype
from torchopt_lab.core.result import Result
from torchopt_lab.lewis.cohen_peng import CohenPeng
from torchopt_lab.lewis.descent import Descent
from torchopt_lab.lewis.equation import Equation, Point
from torchopt_lab.lewis.momentum import Momentum
from torchopt_lab.linalg.conjugate_gradient import conjugate_gradient

_METHODS = ("momentum", "cohen-peng", "parallel", "sequential", "one-step")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LewisResult(Result[Tensor]):
    """`objective` is log det(A' W^(1-2/p) A).

    `gap` is the largest relative residual of the defining equation, plus what rounding may hide in it.
    """

    error_bound: Tensor
    """A bound on max |log(w / true w)|."""


def check_method(method: str, p: float) -> str:
    checks.one_of("method", method, _METHODS)
    if method == "cohen-peng" and p >= 4:
        raise InputError(f"method='cohen-peng' converges only for p < 4, not p = {p:g}. Use the default method.")
    if method in _METHODS[2:] and p <= 2:
        raise InputError(f"method={method!r} is defined only for p > 2, not p = {p:g}. Use the default method.")
    return method


def lewis_weights(A: Tensor, p: float, method: str, budget: Budget, warm_start: Tensor | None = None) -> LewisResult:
    """The weights of each of A (B, m, n)."""
    with solving(A.device):
        equation = Equation.of(A.detach(), p)
        first = None if warm_start is None else _log_start(warm_start, equation)
        solver: Any
        if method in ("momentum", "cohen-peng"):
            solver = (Momentum if method == "momentum" else CohenPeng)(equation, first)
        else:
            solver = Descent(equation, first, method, budget.tol)
        outcome = run(solver, budget)
        point = solver.answer(outcome.state)
    weights, objective = _Weights.apply(A, equation, point)
    gap = point.error + point.doubt()
    return LewisResult(
        solution=weights.to(working_dtype(A)),
        objective=objective,
        gap=gap,
        status=graded(gap, budget.tol, (point.error <= budget.tol) & gap.isfinite()),
        iterations=len(outcome.history),
        seconds=budget.seconds,
        history=outcome.history,
        interrupted=budget.interrupted,
        error_bound=equation.error_bound(gap),
    )


def _log_start(weights: Tensor, equation: Equation) -> Tensor:
    if (weights < 0).any():
        raise InputError("warm_start has a negative entry. Pass earlier weights.")
    return torch.where(weights > 0, weights.log(), equation.uniform())


class _Weights(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, A: Tensor, equation: Equation, point: Point) -> tuple[Tensor, Tensor]:
        ctx.p, ctx.dtype = equation.p, A.dtype
        ctx.save_for_backward(*point.frame, point.mass, equation.row_scale, equation.column_scale)
        ctx.weights = equation.without_empty(point.log_weights.exp(), 0.0)
        return ctx.weights.clone(), point.log_det.clone()

    @staticmethod
    @backward_rule
    def backward(ctx: Any, incoming: Tensor, of_log_det: Tensor) -> tuple[Tensor, None, None]:
        columns, transform, mass, row_scale, column_scale = ctx.saved_tensors
        share, weights = 2 / ctx.p, ctx.weights
        squares = columns.square().sum(1).clamp_(min=TINY)

        def mixed(values: Tensor) -> Tensor:
            return (columns * (mass * values).unsqueeze(1)) @ columns.mT @ columns

        def jacobian(values: Tensor) -> Tensor:
            return weights * (share * values + (1 - share) * (mixed(values) * columns).sum(1) / squares)

        # Preconditioned by the weights, the condition number is known, and so is the count of steps.
        steps = math.ceil(12 * math.sqrt(max(share, 1 / share)))
        rhs = weights * incoming
        size = rhs.abs().amax(1, keepdim=True).clamp_(min=TINY)
        adjoint = size * conjugate_gradient(jacobian, rhs / size, weights.clamp(min=TINY), steps, per_row=True)
        # The weights add up to a constant, so they drop out of the log-determinant's gradient.
        pull = columns * (adjoint + of_log_det.unsqueeze(1)).unsqueeze(1) - mixed(adjoint)
        gradient = (transform @ pull).mul_((2 * mass / row_scale).unsqueeze(1)).div_(column_scale.unsqueeze(2))
        return gradient.mT.to(ctx.dtype), None, None
