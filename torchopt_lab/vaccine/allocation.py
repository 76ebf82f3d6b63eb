"""The integer program of a plan: sites for each region, its supply for each day, and the doses for each age.

No epidemic state appears in it, only each dose's effect. A region's sites are interchangeable except for distance,
so it counts them, and sharing a region's supply equally among its sites loses nothing.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchopt_lab.core.loop import Budget
from torchopt_lab.core.result import Status
from torchopt_lab.vaccine.campaign import Fairness
from torchopt_lab.vaccine.program import Program


class Terms(NamedTuple):
    sites: int
    supply: np.ndarray
    """(days,)."""
    shares: np.ndarray
    """Of the population, by region."""
    fewest: np.ndarray
    most: np.ndarray
    fairness: Fairness

    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """The fewest and most sites of each region under the limit on site counts, and given the others' fewest."""
        fewest, most = self.fewest, self.most
        if (slack := self.fairness.site_count) is not None:
            fewest = np.maximum(fewest, np.ceil(self.sites * self.shares - slack - 1e-9)).astype(np.int64)
            most = np.minimum(most, np.floor(self.sites * self.shares + slack + 1e-9)).astype(np.int64)
        return np.maximum(fewest, self.sites - most.sum() + most), np.minimum(most, self.sites - fewest.sum() + fewest)

    def deliverable(self) -> np.ndarray:
        """Each day's supply, or less where smoothness ties it to a leaner day."""
        most, change = self.supply.copy(), self.fairness.smoothness
        if change is not None:
            for day in range(1, len(most)):
                most[day] = min(most[day], most[day - 1] * (1 + change))
            for day in reversed(range(len(most) - 1) if change < 1 else ()):
                most[day] = min(most[day], most[day + 1] / (1 - change))
        return most

    def units(self) -> np.ndarray:
        """A site's equal share of each day. In one unit for all, a lean day would vanish in the solvers' tolerances."""
        most = self.deliverable()
        return np.where(most > 0, most, self.supply[self.supply > 0].min(initial=1.0)) / self.sites


class Effects(NamedTuple):
    """The linear model of the doses, with shapes (regions, ages, days)."""

    slope: np.ndarray
    """The change in the objective for each dose."""
    survival: np.ndarray
    """The share of the first day's eligible people who are not yet infected."""
    eligible: np.ndarray
    """(regions, ages), on the first day."""


class Allocation(NamedTuple):
    counts: np.ndarray
    supply: np.ndarray
    """(regions, days)."""
    doses: np.ndarray


class Solved(NamedTuple):
    status: Status
    allocation: Allocation | None = None
    value: float = math.inf
    """The doses' effect plus the cost of travel."""
    bound: float = -math.inf


def allocate(
    terms: Terms, effects: Effects, travel: Callable[[int, int], float], backend: str, budget: Budget, harm: float
) -> Solved:
    """`travel(region, count)` is in the objective's units. `harm` is the objective without doses or travel."""
    fewest, highest = terms.counts()
    if (fewest > highest).any():
        return Solved(Status.INFEASIBLE)
    model = _Model(terms, effects, travel, backend)
    relaxed = model.program.solve(relax=True)
    if not relaxed.points:
        return Solved(relaxed.status)
    # The relaxation is nearly whole, so rounding it is often proof enough, and otherwise gives the search a cutoff.
    rounded = model.program.solve(fixed=model.rounded(relaxed.points[0])) if len(model.steps) else relaxed
    point, bound = next(iter(rounded.points), None), relaxed.bound
    value = math.inf if point is None else model.program.cost @ point
    gap = budget.tol * model.stake(relaxed.points[0], harm) / 2
    if value - bound > gap and (budget.remaining or point is None):
        seconds = math.inf if point is None else budget.remaining
        reply = model.program.solve(gap=gap, below=value - gap, seconds=seconds)
        bound = max(bound, value - gap if reply.status == Status.INFEASIBLE else min(reply.bound, value - gap))
        if reply.points:
            # Once more with the counts exactly whole, so that the limits hold to rounding.
            point = next(iter(model.program.solve(fixed=reply.points[0][model.steps].round()).points), point)
        if point is None and reply.status == Status.INFEASIBLE:
            return Solved(Status.INFEASIBLE)
    if point is None:
        return Solved(Status.FAILED)
    value = model.program.cost @ point
    return Solved(Status.OPTIMAL, model.read(point), value + model.least_travel, bound + model.least_travel)


def stake(saving: float, travel: float, objective: float) -> float:
    """What a gap is measured against. Most deaths happen under any plan, and would make every plan look good."""
    return max(min(max(saving, travel), objective), 1e-9 * objective, 1e-300)


class _Model:
    def __init__(self, terms: Terms, effects: Effects, travel: Callable[[int, int], float], backend: str) -> None:
        self.terms, self.shape, self.program = terms, effects.slope.shape, Program(backend)
        self.fewest, self.most = terms.counts()
        self.units = terms.units()
        self._add_counts(travel)
        self._add_supply()
        self._add_doses(effects)

    def rounded(self, point: np.ndarray) -> np.ndarray:
        """The steps of the whole counts nearest to the point's."""
        extra = point[self.counts] - self.fewest
        whole = np.floor(extra + 1e-6)
        whole[np.argsort(whole - extra, kind="stable")[: round(extra.sum() - whole.sum())]] += 1
        return (self.rank < whole[self.owner]).astype(float)

    def stake(self, point: np.ndarray, objective: float) -> float:
        saving = -self.program.cost[self.doses] @ point[self.doses]
        travel = self.least_travel + self.program.cost[self.steps] @ point[self.steps]
        return stake(saving, travel, max(objective - saving, 0) + travel)

    def read(self, point: np.ndarray) -> Allocation:
        doses = np.zeros(self.shape)
        doses[self.useful] = point[self.doses] * self.dose_units
        return Allocation(point[self.counts].round().astype(np.int64), point[self.supply] * self.units, doses)

    def _add_counts(self, travel: Callable[[int, int], float]) -> None:
        """A binary step for each further site of a region, taken in order, carries the travel that it saves."""
        program, regions = self.program, np.arange(len(self.fewest))
        costs = [[travel(j, count) for count in range(self.fewest[j], self.most[j] + 1)] for j in regions.tolist()]
        self.least_travel = sum(own[0] for own in costs)
        self.owner = np.repeat(regions, self.most - self.fewest)
        self.rank = np.concatenate([np.arange(len(own) - 1) for own in costs])
        self.steps = program.variables(np.concatenate([np.diff(own) for own in costs]), 0, 1, whole=True)
        self.counts = program.variables(np.zeros(len(regions)), self.fewest, self.most)
        program.exactly(self.fewest, (regions, self.counts, 1), (self.owner, self.steps, -1))
        program.exactly(self.terms.sites, (0, self.counts, 1))
        later = self.steps[self.rank > 0]
        self._compare(later, 1, later - 1, 1)

    def _add_supply(self) -> None:
        fairness, daily = self.terms.fairness, self.terms.supply / self.units
        lower, upper = np.zeros((len(self.fewest), len(daily))), np.tile(daily, (len(self.fewest), 1))
        if fairness.site_supply is not None:
            even, spread = daily / self.terms.sites, 1 + fairness.site_supply
            lower, upper = np.outer(self.fewest, even / spread), np.outer(self.most, even * spread)
        self.supply = self.program.variables(np.zeros(lower.shape), lower, upper)
        self.program.at_most(self.terms.deliverable() / self.units, (np.arange(len(daily)), self.supply, 1))
        if fairness.region_supply is not None:
            allowed = np.outer(self.terms.shares + fairness.region_supply, daily)
            binding = allowed < np.minimum(upper, daily)
            self.program.at_most(allowed[binding], (np.arange(binding.sum()), self.supply[binding], 1))
        if fairness.site_supply is not None:
            free = self.fewest < self.most
            self._compare(self.supply[free], 1, self.counts[free, None], even * spread)
            self._compare(self.counts[free, None], even / spread, self.supply[free], 1)
        if fairness.smoothness is not None:
            growth = self.units[1:] / self.units[:-1]
            self._compare(self.supply[:, 1:], 1, self.supply[:, :-1], (1 + fairness.smoothness) / growth)
            if fairness.smoothness < 1:
                self._compare(self.supply[:, :-1], (1 - fairness.smoothness) / growth, self.supply[:, 1:], 1)

    def _add_doses(self, effects: Effects) -> None:
        self.useful = (effects.slope < 0) & (effects.eligible[..., None] > 0) & (effects.survival > 1e-9)
        self.useful &= self.terms.deliverable() > 0
        region, age, day = np.nonzero(self.useful)
        # A group far smaller than the supply is counted in a unit of its own.
        eligible, survival = effects.eligible[region, age], effects.survival[self.useful]
        self.dose_units = np.minimum(self.units[day], eligible)
        self.doses = self.program.variables(effects.slope[self.useful] * self.dose_units, 0, np.inf)
        deliveries = np.arange(self.supply.size).reshape(self.supply.shape)
        self.program.at_most(
            np.zeros(deliveries.size),
            (deliveries[region, day], self.doses, self.dose_units / self.units[day]),
            (deliveries, self.supply, -1),
        )
        groups, group = np.unique(region * self.shape[1] + age, return_inverse=True)
        people = effects.eligible.flat[groups]
        units = np.minimum(self.units.max(), people)
        self.program.at_most(people / units, (group, self.doses, self.dose_units / units[group] / survival))

    def _compare(
        self, small: np.ndarray, weight: np.ndarray | float, large: np.ndarray, other: np.ndarray | float
    ) -> None:
        """weight * small <= other * large, for columns that broadcast."""
        shape = np.broadcast_shapes(small.shape, large.shape)
        rows = np.arange(math.prod(shape)).reshape(shape)
        self.program.at_most(np.zeros(rows.size), (rows, small, weight), (rows, large, -other))
