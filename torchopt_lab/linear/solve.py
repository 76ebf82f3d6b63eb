"""The entry: a plain knapsack goes to the dynamic programme, and any other program to HiGHS."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchopt_lab.core.finishing import build_result, graded
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.precision import solving
from torchopt_lab.core.result import Record, Result, Status
from torchopt_lab.linear.dynamic import fits_a_table, packed
from torchopt_lab.linear.problem import Packing, Program, negligible_value, relative_gaps
from torchopt_lab.linear.search import Search

METHODS = ("auto", "highs")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LinearProgramResult(Result[Tensor]):
    """The result of `LinearProgram.solve`."""

    duals: Tensor | None = None
    """(..., rows): the objective's slope in each of `b_ub`, then of `b_eq`. None if some variables are integer."""


def solve(
    program: Program, costs: Tensor, maximize: bool, method: str, budget: Budget, starts: Tensor | None
) -> LinearProgramResult:
    """In float64, with one batch dimension and no gradient."""
    with solving(costs.device):
        sign, packing = -1 if maximize else 1, program.packing
        costs = program.with_indicators(sign * costs.detach().double())
        if starts is not None and starts.shape[1] < program.size:
            starts = torch.from_numpy(program.region.with_indicators(starts.cpu().numpy()))
        if method == "auto" and packing is not None and fits_a_table(program.size, packing.capacity):
            points, values, bounds, gaps, status, duals = _by_table(packing, costs, budget)
        else:
            points, values, bounds, gaps, status, duals = _by_search(program, costs, budget, starts)
        # Zero is added so that nothing is worth -0.
        values, bounds = sign * values + 0.0, sign * bounds + 0.0
        return build_result(
            LinearProgramResult,
            budget,
            [Record(1, budget.seconds, values, bounds, gaps)],
            solution=points if len(program.declared) == program.size else points[:, program.declared.tolist()],
            objective=values,
            bound=bounds,
            gap=gaps,
            status=status,
            duals=None if duals is None else sign * duals + 0.0,
        )


Minima = tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor | None]
"""The points, values, bounds, gaps, statuses and duals."""


def _by_table(packing: Packing, costs: Tensor, budget: Budget) -> Minima:
    points = packed(-costs, *packing, budget)
    values = (costs[: len(points)] * points).sum(1)
    bounds, gaps = values, torch.zeros_like(values)
    if len(left := costs[len(points) :]):
        # Those that the time did not reach take nothing.
        least = left.clamp(max=0).sum(1)
        points, values = torch.cat([points, torch.zeros_like(left)]), torch.cat([values, torch.zeros_like(least)])
        bounds = torch.cat([bounds, least])
        gaps = relative_gaps(values - bounds, values, negligible_value(costs))
    return points, values, bounds, gaps, graded(gaps, budget.tol, gaps == 0), None


def _by_search(program: Program, costs: Tensor, budget: Budget, starts: Tensor | None) -> Minima:
    scaled_starts = None if starts is None else starts.cpu().numpy() / program.units
    search = Search(program, costs.cpu().numpy() * program.units, scaled_starts)
    search.run(budget)
    found = search.points * program.units, search.values, search.bounds, search.negligible, search.ends
    points, values, bounds, negligible, ends = (torch.from_numpy(part).to(costs.device) for part in found)
    gaps = relative_gaps(values - bounds, values, negligible)
    status = graded(gaps, budget.tol, ends == Status.OPTIMAL)
    duals = None if program.integer else torch.from_numpy(search.duals / program.row_units).to(costs.device)
    endless = ends == Status.UNBOUNDED
    if (lost := values.isnan() | endless).any():
        empty = lost & (ends == Status.INFEASIBLE)
        status, gaps = status.masked_fill(lost, int(Status.FAILED)), gaps.masked_fill(lost, torch.inf)
        for where, code, value in ((empty, Status.INFEASIBLE, torch.inf), (endless, Status.UNBOUNDED, -torch.inf)):
            status[where], values[where], bounds[where] = int(code), value, value
        points[lost] = torch.nan
        if duals is not None:
            duals[lost] = torch.nan
    return points, values, torch.where(bounds > values, values, bounds), gaps, status, duals
