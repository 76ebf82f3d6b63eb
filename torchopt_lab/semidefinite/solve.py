"""The entry: from checked inputs, through the search for dependent constraints and a method, to a result."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import build_result, unflatten
from torchopt_lab.core.in_turn import solve_in_turn, stack_results
from torchopt_lab.core.loop import Budget, Run, run
from torchopt_lab.core.precision import solving
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.result import Record, Result
from torchopt_lab.semidefinite.barrier import Barrier
from torchopt_lab.semidefinite.constraints import Constraints, DenseConstraints, SparseConstraints
from torchopt_lab.semidefinite.dependence import Dependence, find_dependence
from torchopt_lab.semidefinite.inputs import Inputs, read_warm_start
from torchopt_lab.semidefinite.primal_dual import PrimalDual, PrimalDualState
from torchopt_lab.semidefinite.problem import Point, Problem
from torchopt_lab.semidefinite.result import Outcome, SDPResult, SDPSolution, finish, status_of
from torchopt_lab.semidefinite.schur import Entries
from torchopt_lab.semidefinite.sensitivity import polished

MAX_ITER = {"primal-dual": 200, "barrier": 2000}
"""The methods, and the steps that each may take by default."""

_BARRIER_TOL = 1e-5
"""The barrier method's default: its embedding costs it digits."""
_FLOAT64_TOL, _NARROW_TOL = 1e-8, 1e-6
"""The primal-dual method's defaults: the root of float64's rounding, and ten times float32's rounding."""
_BARRIER_MATRICES = 30
"""The matrices of the full order that the memory check allows the barrier method."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _BarrierResult(Result[Point]):
    """One item's best point, before the whole batch is certified and given its gradient."""

    stalled: Tensor
    ranks: np.ndarray
    """Not a tensor, since its length differs between the items that are stacked."""


def solve(
    inputs: Inputs, method: str, budget: Budget, warm_start: SDPSolution | None = None, *, tol_given: bool = True
) -> SDPResult:
    """Without `tol_given`, the default for this method and dtype replaces the budget's tolerance."""
    if not tol_given:
        budget = budget.aiming_at(_default_tol(method, inputs.dtype))
    if method == "primal-dual":
        return prepare(inputs, budget, warm_start).solve()
    if warm_start is not None:
        raise InputError("The barrier method starts from its own centre. Drop warm_start, or use 'primal-dual'.")
    with solving(inputs.C.device):
        problem, dependence = _presolve(inputs)
        outcome = _solve_by_barrier(inputs, problem, dependence, budget)
    return finish(inputs, problem, dependence, outcome, budget)


def prepare(inputs: Inputs, budget: Budget, warm_start: SDPSolution | None = None) -> Prepared[SDPResult]:
    """The primal-dual method, which steps the whole batch at once."""
    device = inputs.C.device
    start = None if warm_start is None else read_warm_start(warm_start, inputs)
    with solving(device):
        problem, dependence = _presolve(inputs)

    def result_of(ended: Run[PrimalDualState]) -> SDPResult:
        with solving(device), torch.inference_mode():
            point = polished(problem, dependence.independent, ended.state.answer(), budget.tol)
            outcome = Outcome(point, ~ended.state.active, ended.history)
        return finish(inputs, problem, dependence, outcome, budget)

    solver = PrimalDual(problem, dependence.independent, dependence.consistent, budget.tol, start)
    return Prepared(solver, result_of, budget, device)


def _default_tol(method: str, dtype: torch.dtype) -> float:
    if method == "barrier":
        return _BARRIER_TOL
    return _FLOAT64_TOL if dtype == torch.float64 else _NARROW_TOL


def _presolve(inputs: Inputs) -> tuple[Problem, Dependence]:
    problem = Problem(inputs.cone, inputs.C.detach(), _constraints(inputs, slice(None)), inputs.b.detach())
    return problem, find_dependence(problem, inputs.dtype)


def _constraints(inputs: Inputs, items: slice) -> Constraints:
    values = inputs.A.detach()
    if inputs.pattern is None:
        return DenseConstraints(inputs.cone, values if len(values) == 1 else values[items], len(inputs.b[items]))
    return SparseConstraints(inputs.cone, Entries(inputs.pattern[0], inputs.pattern[1], values), inputs.b.shape[-1])


def _solve_by_barrier(inputs: Inputs, problem: Problem, dependence: Dependence, budget: Budget) -> Outcome:
    """One item after another, since each has its own embedding and ranks."""
    size = 8 * _BARRIER_MATRICES * inputs.cone.order**2
    checks.check_memory("The barrier method", size, "It joins all blocks into one; use method='primal-dual'.")
    independent, consistent = dependence.independent, dependence.consistent

    def solve_item(index: int, share: Budget) -> _BarrierResult:
        item = slice(index, index + 1)
        single = Problem(inputs.cone, problem.C[item], _constraints(inputs, item), problem.b[item])
        solver = Barrier(single, None if independent is None else independent[item], budget.tol)
        state = solver.start()
        history: tuple[Record, ...] = ()
        if consistent[index]:
            ended = run(solver, share, state)
            state, history = ended.state, ended.history
        elif consistent.any():
            # It takes no step, but needs a place in the history of those that do.
            objective, error, bound = solver.measure(state._replace(stalled=True))
            history = (Record(1, share.seconds, objective, bound, error),)
        result = build_result(
            _BarrierResult,
            share,
            history,
            solution=state.best,
            objective=state.certificate.objective,
            status=status_of(state.certificate, consistent[item], budget.tol),
            stalled=consistent.new_full((1,), state.stalled),
            ranks=np.array(state.ranks),
        )
        return unflatten(result, torch.Size())

    items = solve_in_turn(solve_item, len(consistent), budget)
    stacked = stack_results(items, budget)
    ranks = tuple(tuple(item.ranks.tolist()) for item in items)
    return Outcome(stacked.solution, stacked.stalled, stacked.history, ranks)
