"""Lewis weights: running a method, and the certificate of its answer."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import build_result, graded
from torchopt_lab.core.loop import Budget, run
from torchopt_lab.core.precision import solving, working_dtype
from torchopt_lab.core.result import Result
from torchopt_lab.lewis.cohen_peng import CohenPeng
from torchopt_lab.lewis.descent import Descent
from torchopt_lab.lewis.gradient import Weights
from torchopt_lab.lewis.momentum import Momentum
from torchopt_lab.lewis.problem import Equation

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
    weights, objective = Weights.apply(A, equation, point)
    gap = point.error + point.doubt()
    return build_result(
        LewisResult,
        budget,
        outcome.history,
        solution=weights.to(working_dtype(A)),
        objective=objective,
        gap=gap,
        status=graded(gap, budget.tol, (point.error <= budget.tol) & gap.isfinite()),
        error_bound=equation.error_bound(gap),
    )


def _log_start(weights: Tensor, equation: Equation) -> Tensor:
    if (weights < 0).any():
        raise InputError("warm_start has a negative entry. Pass earlier weights.")
    return torch.where(weights > 0, weights.log(), equation.uniform())
