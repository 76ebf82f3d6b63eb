"""The thesis's three baselines. Each sets the site counts by a rule, supplies the sites equally, and chooses ages."""

import numpy as np
import torch

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.precision import solving
from torchopt_lab.core.types import TensorLike
from torchopt_lab.epidemic.simulate import require_range
from torchopt_lab.vaccine.campaign import EQUAL_SUPPLY, Campaign
from torchopt_lab.vaccine.conflicts import count_conflict
from torchopt_lab.vaccine.outlook import Outlook
from torchopt_lab.vaccine.places import Places
from torchopt_lab.vaccine.problem import Constraints, Problem
from torchopt_lab.vaccine.solve import PlanResult, no_plan, solve_under


def baselines(
    campaign: Campaign, outlook: Outlook, candidates: Places, counties: Places, cases: TensorLike | None, budget: Budget
) -> dict[str, PlanResult]:
    with solving(torch.device("cpu")):
        problem = Problem(campaign, outlook, candidates, counties)
        active_cases = _active_cases(problem, cases)
    free = problem.siting(np.empty(0, dtype=np.int64))
    constraints = problem.constraints(free)._replace(fairness=EQUAL_SUPPLY)
    if conflicts := count_conflict(constraints):
        return dict.fromkeys(("top_cities", "population", "cases"), no_plan(problem, conflicts, budget))
    largest = problem.siting(_top_cities(problem.candidates, campaign.sites))
    rules = {
        "top_cities": (largest, largest.required),
        "population": (free, _apportioned(problem.population_share, constraints)),
        "cases": (free, _apportioned(active_cases, constraints)),
    }
    results = {}
    for done, (name, (siting, counts)) in enumerate(rules.items()):
        own_time = budget.share(1 / (len(rules) - done))
        results[name] = solve_under(problem, constraints._replace(fewest=counts, most=counts), siting, own_time)
    return results


def _active_cases(problem: Problem, cases: TensorLike | None) -> np.ndarray:
    outlook = problem.outlook
    active = (outlook.exposed + outlook.infectious).sum(-1) if cases is None else checks.float64_tensor("cases", cases)
    if active.shape != (problem.regions,):
        raise InputError(f"cases must have shape ({problem.regions},), one for each region, not {tuple(active.shape)}.")
    require_range("cases", active)
    return active.detach().cpu().numpy()


def _top_cities(candidates: Places, sites: int) -> np.ndarray:
    """Each region's largest city, and then the largest of the rest."""
    order = np.argsort(-candidates.population, kind="stable")
    firsts = np.unique(candidates.region[order], return_index=True)[1]
    return np.concatenate([order[firsts], np.delete(order, firsts)])[:sites]


def _apportioned(weights: np.ndarray, constraints: Constraints) -> np.ndarray:
    """The counts closest in absolute error to each region's quota: every further site goes where most is lacking."""
    quota, counts = constraints.sites * weights / (weights.sum() or 1.0), constraints.fewest.copy()
    for _ in range(constraints.sites - counts.sum()):
        lacking = np.where(counts < constraints.most, quota - counts, -np.inf)
        counts[lacking.argmax()] += 1
    return counts
