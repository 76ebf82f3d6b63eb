"""A check of every limit on the plan itself, site by site and day by day."""

import numpy as np
from torch import Tensor

from torchopt_lab.vaccine.places import kilometres
from torchopt_lab.vaccine.plan import Plan
from torchopt_lab.vaccine.problem import Constraints
from torchopt_lab.vaccine.siting import Siting

_TIE_KM = 1e-3
"""Two sites within a metre of the same distance are equally near."""


def violations(plan: Plan, constraints: Constraints, siting: Siting, usable: Tensor) -> dict[str, float]:
    """The most by which each limit is broken: in sites, in counties, or in equal shares of that day's doses.

    `usable` are the plan's doses for which the simulation found eligible people.
    """
    sites, assignment, supply, doses = (field.cpu().numpy() for field in plan)
    unit, fairness, region = constraints.units(), constraints.fairness, siting.candidates.region
    counts = np.bincount(region[sites], minlength=len(constraints.population_share))
    delivered = np.zeros((len(counts), len(constraints.supply)))
    np.add.at(delivered, region[sites], supply)
    excess = {
        "sites": abs(len(np.unique(sites)) - constraints.sites),
        "one_site_per_region": 1 - counts,
        "fixed": (~np.isin(siting.fixed, sites)).sum(),
        "assignment": _misassigned(sites, assignment, siting).sum(),
        "supply": np.vstack([supply.sum(0) - constraints.supply, -supply]) / unit,
        "doses": np.vstack([doses.sum(1) - delivered, *-doses]) / unit,
        "eligible": (doses - usable.cpu().numpy()) / unit,
    }
    if fairness.site_count is not None:
        excess["site_count"] = abs(counts - constraints.sites * constraints.population_share) - fairness.site_count
    if fairness.site_supply is not None:
        even, spread = constraints.supply / constraints.sites, 1 + fairness.site_supply
        excess["site_supply"] = np.maximum(supply - even * spread, even / spread - supply) / unit
    if fairness.region_supply is not None:
        allowed = np.outer(constraints.population_share + fairness.region_supply, constraints.supply)
        excess["region_supply"] = (delivered - allowed) / unit
    if fairness.smoothness is not None:
        beyond = abs(np.diff(supply)) - fairness.smoothness * supply[:, :-1]
        excess["smoothness"] = beyond / np.maximum(unit[1:], unit[:-1])
    return {name: float(np.max(amounts, initial=0)) for name, amounts in excess.items()}


def _misassigned(sites: np.ndarray, assignment: np.ndarray, siting: Siting) -> np.ndarray:
    """Whether each county's site is closed, in another region, or over a metre farther than the nearest open one."""
    candidates, counties = siting.candidates, siting.counties
    wrong = ~np.isin(assignment, sites) | (candidates.region[assignment] != counties.region)
    travelled = kilometres(counties, candidates.take(assignment))
    for site in sites:
        own = counties.region == candidates.region[site]
        wrong[own] |= kilometres(counties.take(own), candidates.take(site)) < travelled[own] - _TIE_KM
    return wrong
