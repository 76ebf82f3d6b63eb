"""Running a method on checked inputs, and turning its last point into a result."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.loop import Budget, deferred_interrupt, run
from torchopt_lab.core.precision import solving
from torchopt_lab.core.result import Record, Result, Status
from torchopt_lab.semidefinite.barrier import Barrier
from torchopt_lab.semidefinite.constraints import Constraints, DenseConstraints, SparseConstraints
from torchopt_lab.semidefinite.dependence import find_dependence
from torchopt_lab.semidefinite.gradient import Attach, Solved
from torchopt_lab.semidefinite.history import reshaped
from torchopt_lab.semidefinite.inputs import Inputs
from torchopt_lab.semidefinite.primal_dual import PrimalDual
from torchopt_lab.semidefinite.problem import Certificate, Point, Problem, dot
from torchopt_lab.semidefinite.schur import Entries
from torchopt_lab.semidefinite.sensitivity import polished

MAX_ITER = {"primal-dual": 200, "barrier": 2000}


class SDPSolution(NamedTuple):
    """The primal `X` (..., n, n), the multipliers `y` (..., m) and the dual slack `S` = sum_k y_k A_k - C.

    X and S are each a list of blocks if C was.
    """

    X: Tensor | list[Tensor]
    y: Tensor
    S: Tensor | list[Tensor]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SDPResult(Result[SDPSolution]):
    """`objective` is C . X, and `bound` is b . y where y is feasible. A ray takes the place of a solution."""

    primal_residual: Tensor
    dual_residual: Tensor
    accuracy: Tensor
    """The largest of the two relative residuals and the gap, which is what `tol` limits."""
    stalled: Tensor
    """Where the status is LIMIT because rounding stopped the progress, so that more steps would not help."""
    dependent: Tensor
    """How many constraints followed from the others. Their multipliers are zero."""
    update_ranks: tuple[tuple[int, ...], ...] | None = None
    """For `barrier`, the rank of each step's slack update, by batch item."""


class _Outcome(NamedTuple):
    point: Point
    ended: Tensor
    """Where the method stopped of its own accord."""
    history: tuple[Record, ...]
    ranks: tuple[tuple[int, ...], ...] | None = None


def default_tol(method: str, dtype: torch.dtype) -> float:
    return 1e-5 if method == "barrier" else 1e-8 if dtype == torch.float64 else 1e-6


def solve(inputs: Inputs, method: str, budget: Budget, start: Point | None) -> SDPResult:
    with solving(inputs.C.device):
        problem = Problem(inputs.cone, inputs.C.detach(), _constraints(inputs, slice(None)), inputs.b.detach())
        exact = inputs.dtype == torch.float64
        kept, ray = find_dependence(problem, 1e-11 if exact else 2 * torch.finfo(torch.float32).eps)
        consistent = torch.ones_like(problem.primal_unit, dtype=torch.bool) if ray is None else ~ray.any(2)[:, 0]
        if method == "barrier":
            outcome = _by_barrier(inputs, problem, kept, consistent, budget)
        else:
            # Small problems spend their time on calls, which cost less without autograd's bookkeeping.
            with torch.inference_mode():
                last = run(PrimalDual(problem, kept, consistent, budget.tol, start), budget)
                best = polished(problem, kept, last.state.answer(), budget.tol)
            outcome = _Outcome(best, ~last.state.active, last.history)
        point = outcome.point
        if ray is not None:
            point = point.where(consistent, Point(point.X, ray, torch.zeros_like(point.S)))
        certificate = problem.certify(point)
        status = _status(certificate, consistent, budget.tol)
        answered, infeasible = status <= Status.LIMIT, status == Status.INFEASIBLE
        objective, bound = certificate.objective, problem.bound(point, certificate, budget.tol)
        errors = certificate.errors[:, :3].where(answered[:, None], torch.nan)
        if not answered.all():
            point = point.where(answered | (status == Status.FAILED), _ray(problem, point, infeasible))
            limit = torch.full_like(bound, torch.inf).masked_fill(infeasible, -torch.inf)
            objective = objective.where(answered, limit.masked_fill(status == Status.FAILED, torch.nan))
            bound = bound.where(answered, limit)
    objective, X, y, S = Attach.apply(Solved(problem, kept, point, objective, answered), inputs.C, inputs.A, inputs.b)
    batch, dtype = inputs.batch, torch.promote_types(inputs.dtype, torch.float32)

    def blocks(flat: Tensor) -> Tensor | list[Tensor]:
        parts = inputs.cone.unpack(flat.reshape(*batch, -1).to(dtype))
        return parts if inputs.listed else parts[0]

    return SDPResult(
        solution=SDPSolution(blocks(X), y.reshape(*batch, -1).to(dtype), blocks(S)),
        objective=objective.view(batch),
        bound=bound.view(batch),
        gap=errors[:, 2].view(batch),
        status=status.view(batch),
        iterations=len(outcome.history),
        seconds=budget.seconds,
        history=outcome.history if method == "barrier" and batch else reshaped(outcome.history, batch),
        interrupted=budget.interrupted,
        primal_residual=errors[:, 0].view(batch),
        dual_residual=errors[:, 1].view(batch),
        accuracy=errors.amax(1).view(batch),
        stalled=(outcome.ended & (status == Status.LIMIT)).view(batch),
        dependent=(torch.zeros_like(status) if kept is None else (~kept).sum((1, 2))).view(batch),
        update_ranks=outcome.ranks,
    )


def _constraints(inputs: Inputs, items: slice) -> Constraints:
    values = inputs.A.detach()
    if inputs.pattern is None:
        return DenseConstraints(inputs.cone, values if len(values) == 1 else values[items], len(inputs.b[items]))
    return SparseConstraints(inputs.cone, Entries(inputs.pattern[0], inputs.pattern[1], values), inputs.b.shape[-1])


def _by_barrier(inputs: Inputs, problem: Problem, kept: Tensor | None, consistent: Tensor, budget: Budget) -> _Outcome:
    """One item after another, since each has its own embedding and ranks."""
    checks.check_memory(
        "The barrier method", 8 * 30 * inputs.cone.order**2, "It joins all blocks into one; use method='primal-dual'."
    )
    states = []
    history: list[Record] = []
    with deferred_interrupt(budget):
        for item in range(len(consistent)):
            own = slice(item, item + 1)
            single = Problem(inputs.cone, problem.C[own], _constraints(inputs, own), problem.b[own])
            solver = Barrier(single, None if kept is None else kept[own], budget.tol)
            state = solver.start()
            if consistent[item]:
                last = run(solver, budget.share(1 / (len(consistent) - item)), state)
                state = last.state
                history += last.history
            states.append(state)
    point = Point(*(torch.cat(parts) for parts in zip(*(state.best for state in states), strict=True)))
    stalled = torch.tensor([state.stalled for state in states], device=consistent.device)
    return _Outcome(point, stalled, tuple(history), tuple(state.ranks for state in states))


def _status(certificate: Certificate, consistent: Tensor, tol: float) -> Tensor:
    status = torch.full_like(consistent, int(Status.LIMIT), dtype=torch.long)
    status.masked_fill_(certificate.error.isinf(), int(Status.FAILED))
    status.masked_fill_(certificate.rays[:, 1], int(Status.UNBOUNDED))
    status.masked_fill_(certificate.rays[:, 0], int(Status.INFEASIBLE))
    status.masked_fill_(certificate.error <= tol, int(Status.OPTIMAL))
    return status.masked_fill_(~consistent, int(Status.INFEASIBLE))


def _ray(problem: Problem, point: Point, infeasible: Tensor) -> Point:
    """(0, y, S) with b . y = -1 where no X is feasible, and otherwise (X, 0, 0) with C . X = 1."""
    dual_scale = (-1 / dot(problem.b, point.y)).where(infeasible, 0.0).view(-1, 1, 1)
    primal_scale = (1 / dot(problem.C, point.X)).where(~infeasible, 0.0).view(-1, 1, 1)
    return Point(point.X * primal_scale, point.y * dual_scale, point.S * dual_scale)
