"""Running a method on checked inputs, and turning its last factor into a result."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import build_result, unflatten
from torchopt_lab.core.loop import Budget, Run, Solver, run
from torchopt_lab.core.nested import map_tensors
from torchopt_lab.core.precision import solving
from torchopt_lab.core.result import Result, Status, status_where
from torchopt_lab.maxcut.certificate import Certifier
from torchopt_lab.maxcut.gradient import Attach
from torchopt_lab.maxcut.low_rank import LowRank
from torchopt_lab.maxcut.multiplicative_weights import ESTIMATORS, MultiplicativeWeights
from torchopt_lab.maxcut.problem import Costs, Inputs, row_dot, total

DEFAULT_TOL = {"low-rank": 1e-6, "multiplicative-weights": 1e-2}
"""Multiplicative weights converge too slowly for more than a few digits."""
DEFAULT_MAX_ITER = {"low-rank": 2000, "multiplicative-weights": 500}
"""Backstops."""


@dataclass(frozen=True)
class Method:
    name: str
    estimator: str
    rank: int | None
    seed: int

    def __post_init__(self) -> None:
        checks.one_of("method", self.name, DEFAULT_TOL)
        checks.one_of("estimator", self.estimator, ESTIMATORS)
        checks.whole_number("seed", self.seed, 0)
        if self.rank is not None:
            checks.whole_number("rank", self.rank, 1)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MaxCutResult(Result[Tensor]):
    """`solution` is the factor V, `objective` is C . VV', and `bound` is above every cut."""

    duals: Tensor
    """y, with Diag(y) - C positive semidefinite. Its sum is the bound."""
    estimated: bool
    """Whether that rests on a Lanczos estimate, not on a factorisation. The status is then at best CONVERGED."""
    stalled: Tensor
    """Where the status is LIMIT because rounding stopped the progress, so that more steps would not help."""


def solve(inputs: Inputs, method: Method, budget: Budget, start: Tensor | None) -> MaxCutResult:
    if start is not None and method.name != "low-rank":
        raise InputError("Multiplicative weights start from the identity. Drop warm_start, or use method='low-rank'.")
    with solving(inputs.values.device):
        costs = Costs(inputs)
        certifier = Certifier(costs, method.seed)
        solver: Solver[Any]
        if method.name == "low-rank":
            solver = LowRank(costs, certifier, budget.tol, method.rank, method.seed, start)
        else:
            solver = MultiplicativeWeights(costs, certifier, method.estimator, method.seed)
        # Small problems spend their time on calls, which cost less without autograd's bookkeeping.
        with torch.inference_mode():
            last: Run[Any] = run(solver, budget)
        V, duals = last.state.V, last.state.duals
        y = row_dot(costs.times(V), V)
        if not last.finished.all():
            resolution = 1e-3 if budget.remaining == 0 else max(budget.tol, 1e-6)
            duals = certifier.better(certifier.repair(y, resolution), duals)
        objective, bound = costs.trace + total(y), costs.trace + total(duals)
        gap = costs.gap(objective, bound)
        status = status_where(gap <= budget.tol, Status.CONVERGED if certifier.estimated else Status.OPTIMAL, objective)
        stalled = (status == Status.LIMIT) & last.history[-1].error.isnan()
    objective, V = Attach.apply(costs, certifier, objective, V.clone(), inputs.values)
    result = build_result(
        MaxCutResult,
        budget,
        map_tensors(torch.clone, last.history),
        solution=V.to(torch.promote_types(inputs.dtype, torch.float32)),
        objective=objective,
        bound=bound,
        gap=gap,
        status=status,
        duals=(duals + costs.diagonal)[..., 0],
        estimated=certifier.estimated,
        stalled=stalled,
    )
    return unflatten(result, inputs.batch)
