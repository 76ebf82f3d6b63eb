"""From a campaign's settings and data to a verified plan."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.finishing import build_result
from torchopt_lab.core.loop import Budget, Run
from torchopt_lab.core.precision import solving
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.result import Result, Status
from torchopt_lab.core.types import TensorLike
from torchopt_lab.vaccine.allocation import Allocation
from torchopt_lab.vaccine.campaign import Campaign
from torchopt_lab.vaccine.conflicts import count_conflict, fairness_conflict
from torchopt_lab.vaccine.outlook import Outlook
from torchopt_lab.vaccine.places import Places
from torchopt_lab.vaccine.plan import Plan
from torchopt_lab.vaccine.problem import Constraints, Problem
from torchopt_lab.vaccine.search import Search, SearchState
from torchopt_lab.vaccine.siting import Siting
from torchopt_lab.vaccine.verify import violations

_ALLOWED_VIOLATION = 1e-5
"""Well above the backends' feasibility tolerances, so that only a wrong answer fails the check."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PlanResult(Result[Plan | None]):
    """A plan and its figures. Without one, `solution` and the figures are None, and `conflicts` says why."""

    deaths: Tensor | None = None
    """(regions,), simulated under the plan."""
    lives_saved: float | None = None
    """Against no vaccination."""
    distance: float | None = None
    """The mean kilometres from a person's county to its site."""
    program_gap: float | None = None
    """The gap of the integer program. With blocking it speaks of a linear model only."""
    violations: dict[str, float] | None = None
    """The most by which the plan breaks each limit: in sites, in counties, or in a site's equal share of a day."""
    conflicts: tuple[str, ...] | None = None
    """The names of limits that cannot hold together, if the status is INFEASIBLE."""


def solve(
    campaign: Campaign, outlook: Outlook, candidates: Places, counties: Places, fixed: TensorLike | None, budget: Budget
) -> PlanResult:
    with solving(torch.device("cpu")):
        problem = Problem(campaign, outlook, candidates, counties)
    chosen = checks.index_tensor("fixed", [] if fixed is None else fixed, len(problem.candidates.region))
    siting = problem.siting(np.unique(chosen.cpu().numpy()))
    return solve_under(problem, problem.constraints(siting), siting, budget)


def solve_under(problem: Problem, constraints: Constraints, siting: Siting, budget: Budget) -> PlanResult:
    if conflicts := count_conflict(constraints):
        return no_plan(problem, conflicts, budget)
    return prepare(problem, constraints, siting, budget).solve()


def prepare(problem: Problem, constraints: Constraints, siting: Siting, budget: Budget) -> Prepared[PlanResult]:
    """For constraints in which `count_conflict` finds none."""
    with solving(problem.device):
        search = Search(problem, constraints, siting)
    if search.linear:
        budget.limits = replace(budget.limits, max_iter=1)

    def finish(ended: Run[SearchState]) -> PlanResult:
        with solving(problem.device):
            if ended.state.incumbent is not None:
                return _verified(search, ended.state.incumbent, ended, budget)
            if not ended.state.infeasible:
                return no_plan(problem, None, budget)
            conflicts = fairness_conflict(constraints, siting.required, problem.campaign.backend, budget)
            return no_plan(problem, conflicts, budget)

    return Prepared(search, finish, budget, problem.device)


def no_plan(problem: Problem, conflicts: tuple[str, ...] | None, budget: Budget) -> PlanResult:
    """INFEASIBLE if limits conflict, and otherwise FAILED."""
    return build_result(
        PlanResult,
        budget,
        solution=None,
        objective=problem.outlook.mortality.new_tensor(math.inf),
        status=torch.tensor(Status.INFEASIBLE if conflicts else Status.FAILED, device=problem.device),
        conflicts=conflicts,
    )


def _verified(search: Search, allocation: Allocation, ended: Run[SearchState], budget: Budget) -> PlanResult:
    """Opens the allocation's sites, and checks every limit on the plan itself."""
    problem, siting, last = search.problem, search.siting, ended.history[-1]
    counts, supply, doses = allocation
    sites, assignment = siting.open(counts, budget)
    by_site = (supply / counts[:, None])[problem.candidates.region[sites]]
    plan = Plan(*(torch.from_numpy(field).to(problem.device) for field in (sites, assignment, by_site, doses)))
    simulated = problem.simulate(doses)
    broken = violations(plan, search.constraints, siting, simulated.doses * problem.admitted)
    if not all(excess <= _ALLOWED_VIOLATION for excess in broken.values()):
        status = Status.FAILED
    elif not ended.finished:
        status = Status.LIMIT
    else:
        status = Status.OPTIMAL if search.linear else Status.CONVERGED
    return build_result(
        PlanResult,
        budget,
        ended.history,
        solution=plan,
        objective=last.objective,
        bound=last.bound,
        gap=last.error if search.linear else None,
        status=torch.tensor(status, device=problem.device),
        deaths=simulated.deaths,
        lives_saved=(search.unvaccinated.deaths - simulated.deaths).sum().item(),
        distance=siting.travel(assignment) / (float(problem.counties.population.sum()) or 1.0),
        program_gap=ended.state.program_gap,
        violations=broken,
    )
