"""Which candidates to open in a region, once it is known how many. Regions do not share counties."""

import numpy as np

from torchopt_lab.core.checks import check_memory
from torchopt_lab.core.launches import HOST
from torchopt_lab.core.loop import Budget
from torchopt_lab.vaccine.medians import Medians, medians
from torchopt_lab.vaccine.places import Places, kilometres

_BYTES_PER_PAIR = 100
"""Of a county and a candidate in one region: a dozen float64 numbers, for its cost and the p-median's copies."""


class Siting:
    """Solves each region and count once. Costs are in person-kilometres."""

    def __init__(self, candidates: Places, counties: Places, regions: int, fixed: np.ndarray, backend: str) -> None:
        self.candidates, self.counties, self.fixed, self._backend = candidates, counties, fixed, backend
        self.available = np.bincount(candidates.region, minlength=regions)
        self.required = np.bincount(candidates.region[fixed], minlength=regions)
        pairs = int(self.available @ np.bincount(counties.region, minlength=regions))
        check_memory("The distances", _BYTES_PER_PAIR * pairs, "Use smaller regions, or fewer candidate sites.", HOST)
        self._costs = [self._region_costs(region) for region in range(regions)]
        self._solved: dict[tuple[int, int], Medians] = {}

    def best(self, region: int, count: int, budget: Budget) -> Medians:
        if (region, count) not in self._solved:
            self._solved[region, count] = self._solve(region, count, budget)
        return self._solved[region, count]

    def open(self, counts: np.ndarray, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
        """The open sites in order, and the nearest of them to each county within its region."""
        chosen = [self.best(region, int(count), budget).sites for region, count in enumerate(counts)]
        assignment = np.empty(len(self.counties.region), dtype=np.int64)
        for region, sites in enumerate(chosen):
            own = np.flatnonzero(self.counties.region == region)
            distances = kilometres(self.counties.take(own[:, None]), self.candidates.take(sites))
            assignment[own] = sites[distances.argmin(1)]
        return np.sort(np.concatenate(chosen)), assignment

    def travel(self, assignment: np.ndarray) -> float:
        return float(self.counties.population @ kilometres(self.counties, self.candidates.take(assignment)))

    def _region_costs(self, region: int) -> np.ndarray:
        counties = self.counties.take(np.flatnonzero(self.counties.region == region)[:, None])
        return counties.population * kilometres(counties, self.candidates.take(self.candidates.region == region))

    def _solve(self, region: int, count: int, budget: Budget) -> Medians:
        own, costs = np.flatnonzero(self.candidates.region == region), self._costs[region]
        fixed = np.isin(own, self.fixed)
        nearest_fixed = costs[:, fixed].min(1, initial=np.inf, keepdims=True)
        if count == fixed.sum():
            return Medians(own[fixed], float(nearest_fixed.sum()), float(nearest_fixed.sum()))
        found = medians(np.minimum(costs[:, ~fixed], nearest_fixed), count - int(fixed.sum()), self._backend, budget)
        return found._replace(sites=np.concatenate([own[fixed], own[~fixed][found.sites]]))
