"""A plan, and the totals that describe it."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchopt_lab.vaccine.places import Places, kilometres


class Plan(NamedTuple):
    """Which sites open, whom they serve, and where each day's doses go."""

    sites: Tensor
    """(sites,) indices of the open candidates, in order."""
    assignment: Tensor
    """(counties,) the candidate that serves each."""
    supply: Tensor
    """(sites, days) doses delivered."""
    doses: Tensor
    """(regions, ages, days) doses given."""


def people_served(plan: Plan, candidates: Places, counties: Places) -> np.ndarray:
    """(sites,), the people in the counties of each open site."""
    by_candidate = np.bincount(plan.assignment.cpu().numpy(), counties.population, len(candidates.region))
    return by_candidate[plan.sites.cpu().numpy()]


def distances(plan: Plan, candidates: Places, counties: Places) -> np.ndarray:
    """(counties,), the kilometres from each to its site."""
    return kilometres(counties, candidates.take(plan.assignment.cpu().numpy()))


def supply_per_site(plan: Plan, candidates: Places) -> np.ndarray:
    """(regions, days). A region's sites are supplied equally, so its first stands for all."""
    first_sites = np.unique(candidates.region[plan.sites.cpu().numpy()], return_index=True)[1]
    return plan.supply.cpu().numpy()[first_sites]
