"""From checked inputs to a verified plan, and to the thesis's three baselines."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, run
from torchopt_lab.core.result import Result, Status
from torchopt_lab.epidemic.simulate import require_range
from torchopt_lab.vaccine.allocation import Terms
from torchopt_lab.vaccine.campaign import EQUAL_SUPPLY, Campaign
from torchopt_lab.vaccine.conflicts import count_conflict, fairness_conflict
from torchopt_lab.vaccine.outlook import Outlook, read_outlook
from torchopt_lab.vaccine.places import Places, read_places
from torchopt_lab.vaccine.search import Search
from torchopt_lab.vaccine.siting import Siting
from torchopt_lab.vaccine.verify import Plan, violations

MAX_DOSES = 1_000_000
_ALLOWED_VIOLATION = 1e-5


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


class Planner:
    """Make and use it inside `core.precision.solving`."""

    def __init__(self, campaign: Campaign, outlook: Outlook, candidates: Places, counties: Places) -> None:
        checked = read_outlook(outlook)[0]
        shape = checked.mortality.shape
        if len(shape) != 3:
            raise InputError(f"A plan is for one outlook, but this is a batch of {tuple(shape[:-3])}. Choose one.")
        if shape.numel() > MAX_DOSES:
            raise InputError(f"Regions x ages x days is {shape.numel():,}, over the limit of {MAX_DOSES:,}. Plan less.")
        # Copies, because tensors made in inference mode cannot enter a graph.
        self.campaign, self.outlook = (
            campaign,
            Outlook(*(part.detach().clone() for part in checked if part is not None)),
        )
        self.regions, self.supply = shape[0], campaign.daily_supply(shape[2])
        self.admitted = checked.mortality.new_tensor(campaign.admitted(shape[1]))[:, None]
        self.candidates = read_places("candidates", candidates, self.regions)
        self.counties = read_places("counties", counties, self.regions)
        self.shares = (self.outlook.population / self.outlook.population.sum()).cpu().numpy()

    def plan(self, fixed: Any, budget: Budget) -> PlanResult:
        chosen = checks.index_tensor("fixed", [] if fixed is None else fixed, len(self.candidates.region))
        siting = self._siting(np.unique(chosen.cpu().numpy()))
        return self._solve(self._terms(siting), siting, budget)

    def baselines(self, cases: Any, budget: Budget) -> dict[str, PlanResult]:
        """Each supplies its sites equally, and still chooses the best ages."""
        active = (
            (self.outlook.exposed + self.outlook.infectious).sum(-1)
            if cases is None
            else checks.float64_tensor("cases", cases)
        )
        if active.shape != (self.regions,):
            raise InputError(
                f"cases must have shape ({self.regions},), one for each region, not {tuple(active.shape)}."
            )
        require_range("cases", active)
        free = self._siting(np.empty(0, dtype=np.int64))
        terms = self._terms(free)._replace(fairness=EQUAL_SUPPLY)
        if conflicts := count_conflict(terms):
            return dict.fromkeys(("top_cities", "population", "cases"), self._no_plan(conflicts, budget))
        largest = self._siting(self._top_cities())
        rules = {
            "top_cities": (largest, largest.required),
            "population": (free, _apportioned(self.shares, terms)),
            "cases": (free, _apportioned(active.detach().cpu().numpy(), terms)),
        }
        results = {}
        for done, (name, (siting, counts)) in enumerate(rules.items()):
            own = budget.share(1 / (len(rules) - done))
            results[name] = self._solve(terms._replace(fewest=counts, most=counts), siting, own)
        return results

    def _siting(self, fixed: np.ndarray) -> Siting:
        return Siting(self.candidates, self.counties, self.regions, fixed, self.campaign.backend)

    def _terms(self, siting: Siting) -> Terms:
        fewest = siting.required.clip(min=1)
        return Terms(self.campaign.sites, self.supply, self.shares, fewest, siting.available, self.campaign.fairness)

    def _top_cities(self) -> np.ndarray:
        """Each region's largest city, and then the largest of the rest."""
        order = np.argsort(-self.candidates.population, kind="stable")
        firsts = np.unique(self.candidates.region[order], return_index=True)[1]
        return np.concatenate([order[firsts], np.delete(order, firsts)])[: self.campaign.sites]

    def _solve(self, terms: Terms, siting: Siting, budget: Budget) -> PlanResult:
        if conflicts := count_conflict(terms):
            return self._no_plan(conflicts, budget)
        search = Search(self.campaign, self.outlook, terms, siting)
        if search.linear:
            budget.limits = replace(budget.limits, max_iter=1)
        outcome = run(search, budget)
        state, like = outcome.state, self.outlook.mortality
        if state.best is None:
            if not state.infeasible:
                return self._no_plan(None, budget)
            return self._no_plan(fairness_conflict(terms, siting.required, self.campaign.backend, budget), budget)
        counts, supply, doses = state.best
        sites, assignment = siting.open(counts, budget)
        by_site = (supply / counts[:, None])[self.candidates.region[sites]]
        plan = Plan(*(torch.from_numpy(part).to(like.device) for part in (sites, assignment, by_site, doses)))
        simulated = search.simulate(doses)
        broken = violations(plan, terms, siting, simulated.doses * self.admitted)
        status = Status.LIMIT if not outcome.finished else Status.OPTIMAL if search.linear else Status.CONVERGED
        if not all(excess <= _ALLOWED_VIOLATION for excess in broken.values()):
            status = Status.FAILED
        return PlanResult(
            solution=plan,
            objective=outcome.history[-1].objective,
            bound=outcome.history[-1].bound,
            gap=outcome.history[-1].error if search.linear else None,
            status=torch.tensor(status, device=like.device),
            iterations=len(outcome.history),
            seconds=budget.seconds,
            history=outcome.history,
            interrupted=budget.interrupted,
            deaths=simulated.deaths,
            lives_saved=(search.unvaccinated.deaths - simulated.deaths).sum().item(),
            distance=siting.travel(assignment) / (float(self.counties.population.sum()) or 1.0),
            program_gap=state.program_gap,
            violations=broken,
        )

    def _no_plan(self, conflicts: tuple[str, ...] | None, budget: Budget) -> PlanResult:
        like = self.outlook.mortality
        return PlanResult(
            solution=None,
            objective=like.new_tensor(math.inf),
            status=torch.tensor(Status.INFEASIBLE if conflicts else Status.FAILED, device=like.device),
            iterations=0,
            seconds=budget.seconds,
            conflicts=conflicts,
        )


def _apportioned(weights: np.ndarray, terms: Terms) -> np.ndarray:
    """The counts closest in absolute error to each region's share: every further site goes where most is lacking."""
    wanted, counts = terms.sites * weights / (weights.sum() or 1.0), terms.fewest.copy()
    for _ in range(terms.sites - counts.sum()):
        counts[np.where(counts < terms.most, wanted - counts, -np.inf).argmax()] += 1
    return counts
