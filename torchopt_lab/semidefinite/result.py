"""From a method's last point to the result: its status, a ray where there is no solution, and the gradient."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.finishing import build_result, unflatten
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.precision import solving
from torchopt_lab.core.result import Record, Result, Status
from torchopt_lab.semidefinite.dependence import Dependence
from torchopt_lab.semidefinite.gradient import Attach, Solved
from torchopt_lab.semidefinite.inputs import Inputs
from torchopt_lab.semidefinite.problem import DUAL, GAP, OPTIMALITY, PRIMAL, Certificate, Point, Problem, dot


class SDPSolution(NamedTuple):
    """A primal and a dual point. `X` and `S` are each a list of blocks if `C` was."""

    X: Tensor | list[Tensor]
    """The primal matrix, `(..., n, n)`."""
    y: Tensor
    """The multipliers, `(..., m)`."""
    S: Tensor | list[Tensor]
    """The dual slack `sum_k y_k A_k - C`."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SDPResult(Result[SDPSolution]):
    """`objective` is `C . X`, and `bound` is `b . y` where y is feasible.

    Where the status is `INFEASIBLE` or `UNBOUNDED`, the ray that proves it takes the place of a solution.
    """

    primal_residual: Tensor
    """The relative norm of `b - A(X)`."""
    dual_residual: Tensor
    """The relative norm of `sum_k y_k A_k - C - S`."""
    accuracy: Tensor
    """The largest of the two relative residuals and the gap, which is what `tol` limits."""
    stalled: Tensor
    """Where the status is LIMIT because rounding stopped the progress, so that more steps would not help."""
    dependent: Tensor
    """How many constraints followed from the others. Their multipliers are zero."""
    update_ranks: tuple[tuple[int, ...], ...] | None = None
    """For `barrier`, the rank of each step's slack update, by batch item."""


class Outcome(NamedTuple):
    """What either method hands over, with one batch dimension."""

    point: Point
    ended: Tensor
    """Where the method stopped of its own accord."""
    history: tuple[Record, ...]
    update_ranks: tuple[tuple[int, ...], ...] | None = None


def finish(inputs: Inputs, problem: Problem, dependence: Dependence, outcome: Outcome, budget: Budget) -> SDPResult:
    """Every figure is computed again from the point, on the original data."""
    independent, consistent, point = dependence.independent, dependence.consistent, outcome.point
    with solving(inputs.C.device):
        if dependence.ray is not None:
            point = point.where(consistent, Point(point.X, dependence.ray, torch.zeros_like(point.S)))
        certificate = problem.certify(point)
        status = status_of(certificate, consistent, budget.tol)
        answered = status <= Status.LIMIT
        objective, bound = certificate.objective, problem.bound(point, certificate, budget.tol)
        errors = certificate.errors[:, OPTIMALITY].where(answered[:, None], torch.nan)
        if not answered.all():
            infeasible, failed = status == Status.INFEASIBLE, status == Status.FAILED
            point = point.where(answered | failed, _normalised_ray(problem, point, infeasible))
            supremum = torch.full_like(bound, torch.inf).masked_fill(infeasible, -torch.inf)
            objective = objective.where(answered, supremum.masked_fill(failed, torch.nan))
            bound = bound.where(answered, supremum)
    solved = Solved(problem, independent, point, objective, answered)
    objective, X, y, S = Attach.apply(solved, inputs.C, inputs.A, inputs.b)
    dtype = torch.promote_types(inputs.dtype, torch.float32)

    def blocks(flat: Tensor) -> Tensor | list[Tensor]:
        unpacked = inputs.cone.unpack(flat[:, 0].to(dtype))
        return unpacked if inputs.listed else unpacked[0]

    result = build_result(
        SDPResult,
        budget,
        outcome.history,
        solution=SDPSolution(blocks(X), y[:, 0].to(dtype), blocks(S)),
        objective=objective,
        bound=bound,
        gap=errors[:, GAP],
        status=status,
        primal_residual=errors[:, PRIMAL],
        dual_residual=errors[:, DUAL],
        accuracy=errors.amax(1),
        stalled=outcome.ended & (status == Status.LIMIT),
        dependent=torch.zeros_like(status) if independent is None else (~independent).sum((1, 2)),
        update_ranks=outcome.update_ranks,
    )
    return unflatten(result, inputs.batch)


def status_of(certificate: Certificate, consistent: Tensor, tol: float) -> Tensor:
    """Each line overrules those before it."""
    no_feasible_X, no_feasible_y = certificate.rays.unbind(1)
    status = torch.full_like(consistent, int(Status.LIMIT), dtype=torch.long)
    status.masked_fill_(certificate.error.isinf(), int(Status.FAILED))
    status.masked_fill_(no_feasible_y, int(Status.UNBOUNDED))
    status.masked_fill_(no_feasible_X, int(Status.INFEASIBLE))
    status.masked_fill_(certificate.error <= tol, int(Status.OPTIMAL))
    return status.masked_fill_(~consistent, int(Status.INFEASIBLE))


def _normalised_ray(problem: Problem, point: Point, infeasible: Tensor) -> Point:
    """(0, y, S) with b . y = -1 where no X is feasible, and otherwise (X, 0, 0) with C . X = 1."""
    dual_scale = (-1 / dot(problem.b, point.y)).where(infeasible, 0.0).view(-1, 1, 1)
    primal_scale = (1 / dot(problem.C, point.X)).where(~infeasible, 0.0).view(-1, 1, 1)
    return Point(point.X * primal_scale, point.y * dual_scale, point.S * dual_scale)
