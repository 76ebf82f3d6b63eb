"""Runs a method on each problem of a batch, and gathers the results."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import flat_penalty
from torchopt_lab.core.finishing import build_result, unflatten
from torchopt_lab.core.in_turn import solve_in_turn, stack_results
from torchopt_lab.core.inputs import read_start
from torchopt_lab.core.loop import Budget, Run, run
from torchopt_lab.core.precision import solving
from torchopt_lab.core.result import Result, Status, status_where
from torchopt_lab.core.types import TensorLike
from torchopt_lab.decomposable import gradient
from torchopt_lab.decomposable.bundle import Bundle, BundleState
from torchopt_lab.decomposable.problem import Batch
from torchopt_lab.decomposable.selective import Selective

METHODS = {"bundle": Bundle, "selective": Selective}
MAX_ITER = {"bundle": 500, "selective": 5000}
"""Backstops. A round of `selective` queries only some of the terms."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DecomposableResult(Result[Tensor]):
    """The solution is the minimiser (..., d), or for a submodular sum the best set as a boolean vector."""

    calls: Tensor
    """(..., terms): how often each term was queried, in the order given."""


def search(
    batch: Batch, index: int, method: str, budget: Budget, ridge: float, enough: float, start: np.ndarray | None
) -> Run[BundleState]:
    """One item's run. `enough` is a difference between the bounds that ends it whatever the tolerance."""
    with solving(batch.device):
        solver = METHODS[method](batch.oracle(index, ridge), enough)
        state = solver.start()
        state.whole = enough > 0
        if start is not None:
            state.visit(solver.oracle.clipped(start))
        ended = run(solver, budget, state)
        solver.finish(state)
        if ridge > 0 and budget.remaining > 0:
            _polish(state)
    return ended


def item_result(ended: Run[BundleState], solution: Tensor, objective: Tensor, budget: Budget) -> DecomposableResult:
    state = ended.state
    gap = objective.new_tensor(state.gap)
    return build_result(
        DecomposableResult,
        budget,
        ended.history,
        solution=solution,
        objective=objective,
        bound=objective.new_tensor(min(state.lower, state.upper)),
        gap=gap,
        status=status_where(gap <= budget.tol, Status.OPTIMAL, objective),
        calls=torch.as_tensor(np.concatenate(state.master.oracle.calls), device=objective.device),
    )


def solve_items(
    solve_item: Callable[[int, Budget], DecomposableResult], batch: Batch, budget: Budget
) -> DecomposableResult:
    return unflatten(stack_results(solve_in_turn(solve_item, len(batch.items), budget), budget), batch.shape)


def minimize(
    batch: Batch, ridge: float | Tensor, method: str, budget: Budget, warm_start: TensorLike | None
) -> DecomposableResult:
    weights = flat_penalty(checks.penalty("ridge", ridge, per_item=True), batch.shape, batch.device)
    starts = None
    if warm_start is not None:
        given = checks.as_tensor("warm_start", warm_start).cpu()
        starts = read_start(given, batch.shape, batch.size, "coordinate", given.device).numpy()

    def solve_item(index: int, share: Budget) -> DecomposableResult:
        weight = weights.expand(len(batch.items))[index]
        ended = search(batch, index, method, share, weight.item(), 0.0, None if starts is None else starts[index])
        theta, objective = gradient.Attach.apply(ended.state, weight, *batch.parameters(index))
        return item_result(ended, theta, objective, share)

    return solve_items(solve_item, batch, budget)


def _polish(state: BundleState) -> None:
    """Tries the cuts' own minimiser. For piecewise-linear terms it is exact, and the gradient is taken there."""
    master = state.master
    gradient.sharpen(state)
    state.lower = max(state.lower, master.bound())
    value = master.oracle.total(master.theta, [answer.values for answer in master.oracle.ask_all(master.theta)])
    if value <= state.upper:
        state.best, state.upper = master.theta, value
