"""Successive linearisation: the search for a plan. With h the health cost and x the incumbent's doses, a round is

    y = argmin  grad h(x)' y + travel(counts)     the integer program, over site counts, supplies and doses
    x <- x + a (y - x)                            if that lowers the simulated objective.

Without blocking, h is linear in the doses and one round is exact. With it, the answers of successive rounds oscillate.
Only plans with the same site counts can be mixed, so a = 1 when the counts change. Once a round gains nothing, the
search holds the best counts found, and takes Frank-Wolfe steps whose length a is chosen by simulation.
"""

import math
from typing import NamedTuple

import numpy as np

from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.result import Status
from torchopt_lab.vaccine.allocation import Allocation, allocate
from torchopt_lab.vaccine.gradient import linearise
from torchopt_lab.vaccine.problem import Constraints, Problem, gap_scale
from torchopt_lab.vaccine.siting import Siting

_STEP_LENGTHS = (1.0, 0.7, 0.5, 0.35, 0.2, 0.1, 0.03)
"""The line search's grid. It is fixed, so that one batched simulation tries all of it."""


class SearchState(NamedTuple):
    incumbent: Allocation | None = None
    objective: float = math.nan
    bound: float = -math.inf
    error: float = math.nan
    """The relative gap, or with blocking the last round's relative improvement."""
    program_gap: float = math.nan
    """The gap of the last integer program that was free to choose the counts."""
    counts_held: bool = False
    infeasible: bool = False


class Search:
    def __init__(self, problem: Problem, constraints: Constraints, siting: Siting) -> None:
        self.problem, self.constraints, self.siting = problem, constraints, siting
        self.linear = problem.campaign.blocking * problem.campaign.effectiveness == 0
        self.no_doses = np.zeros(problem.outlook.mortality.shape)
        self.unvaccinated = problem.simulate(self.no_doses)
        self.unvaccinated_cost = problem.health_cost(self.unvaccinated).item()

    def start(self) -> SearchState:
        return SearchState()

    def step(self, state: SearchState, budget: Budget) -> SearchState:
        incumbent, constraints = state.incumbent, self.constraints
        backend, weight = self.problem.campaign.backend, self.problem.campaign.distance_weight
        if incumbent is not None and state.counts_held:
            constraints = constraints._replace(fewest=incumbent.counts, most=incumbent.counts)

        def least_travel(region: int, count: int) -> float:
            return weight * self.siting.best(region, count, budget).bound if weight else 0.0

        model = linearise(self.problem, self.no_doses if incumbent is None else incumbent.doses)
        solved = allocate(constraints, model, least_travel, backend, budget, self.unvaccinated_cost)
        if solved.allocation is None:
            return state._replace(infeasible=incumbent is None and solved.status == Status.INFEASIBLE, error=math.nan)

        trial, health_cost = self._line_search(solved.allocation, incumbent)
        _, assignment = self.siting.open(trial.counts, budget)
        travel = weight * self.siting.travel(assignment)
        objective = health_cost + travel
        scale = gap_scale(self.unvaccinated_cost - health_cost, travel, objective)
        if not state.counts_held:
            state = state._replace(program_gap=max(solved.value - solved.bound, 0) / scale)
        if self.linear:
            bound = min(self.unvaccinated_cost + solved.bound, objective)
            return state._replace(incumbent=trial, objective=objective, bound=bound, error=(objective - bound) / scale)
        if incumbent is None:
            return state._replace(incumbent=trial, objective=objective, error=math.inf)

        improvement = (state.objective - objective) / scale
        if improvement > 0:
            state = state._replace(incumbent=trial, objective=objective)
        error = max(improvement, 0) if np.array_equal(trial.counts, incumbent.counts) else math.inf
        return state._replace(error=error, counts_held=state.counts_held or improvement <= budget.tol)

    def measure(self, state: SearchState) -> Measure:
        objective, error, bound = self.problem.outlook.mortality.new_tensor([state.objective, state.error, state.bound])
        return Measure(objective, error, bound if self.linear else None)

    def _line_search(self, new: Allocation, old: Allocation | None) -> tuple[Allocation, float]:
        """The best mixture of the two, if they can be mixed, with only the doses that find somebody; and its cost."""
        if old is None or not np.array_equal(old.counts, new.counts):
            old, lengths = new, np.ones(1)
        else:
            lengths = np.array(_STEP_LENGTHS)
        outcome = self.problem.simulate(old.doses + np.multiply.outer(lengths, new.doses - old.doses))
        health_cost, best = self.problem.health_cost(outcome).min(0)
        supply = old.supply + lengths[int(best)] * (new.supply - old.supply)
        return Allocation(new.counts, supply, outcome.doses[best].cpu().numpy()), health_cost.item()
