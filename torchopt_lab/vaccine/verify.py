"""A plan, and a check of every limit on the plan itself, site by site and day by day."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchopt_lab.vaccine.allocation import Terms
from torchopt_lab.vaccine.places import kilometres
from torchopt_lab.vaccine.siting import Siting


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


def violations(plan: Plan, terms: Terms, siting: Siting, usable: Tensor) -> dict[str, float]:
    """The most by which each limit is broken: in sites, in counties, or in equal shares of that day's doses.

    `usable` are the plan's doses for which the simulation found eligible people.
    """
    sites, assignment, supply, doses = (part.cpu().numpy() for part in plan)
    unit, fairness, region = terms.units(), terms.fairness, siting.candidates.region
    counts = np.bincount(region[sites], minlength=len(terms.shares))
    delivered = np.zeros((len(counts), len(terms.supply)))
    np.add.at(delivered, region[sites], supply)
    excess = {
        "sites": abs(len(np.unique(sites)) - terms.sites),
        "one_site_per_region": 1 - counts,
        "fixed": (~np.isin(siting.fixed, sites)).sum(),
        "assignment": _misassigned(sites, assignment, siting).sum(),
        "supply": np.vstack([supply.sum(0) - terms.supply, -supply]) / unit,
        "doses": np.vstack([doses.sum(1) - delivered, *-doses]) / unit,
        "eligible": (doses - usable.cpu().numpy()) / unit,
    }
    if fairness.site_count is not None:
        excess["site_count"] = abs(counts - terms.sites * terms.shares) - fairness.site_count
    if fairness.site_supply is not None:
        even, spread = terms.supply / terms.sites, 1 + fairness.site_supply
        excess["site_supply"] = np.maximum(supply - even * spread, even / spread - supply) / unit
    if fairness.region_supply is not None:
        excess["region_supply"] = (delivered - np.outer(terms.shares + fairness.region_supply, terms.supply)) / unit
    if fairness.smoothness is not None:
        excess["smoothness"] = (abs(np.diff(supply)) - fairness.smoothness * supply[:, :-1]) / np.maximum(
            unit[1:], unit[:-1]
        )
    return {name: float(np.max(amounts, initial=0)) for name, amounts in excess.items()}


def _misassigned(sites: np.ndarray, assignment: np.ndarray, siting: Siting) -> np.ndarray:
    """Whether each county's site is closed, in another region, or over a metre farther than the nearest open one."""
    candidates, counties = siting.candidates, siting.counties
    wrong = ~np.isin(assignment, sites) | (candidates.region[assignment] != counties.region)
    travelled = kilometres(counties, candidates.take(assignment))
    for site in sites:
        own = counties.region == candidates.region[site]
        wrong[own] |= kilometres(counties.take(own), candidates.take(site)) < travelled[own] - 1e-3
    return wrong
