"""The integer program of a plan: sites for each region, its supply for each day, and the doses for each age.

No epidemic state appears in it, only each dose's effect. A region's sites are interchangeable except for distance,
so it counts them, and sharing a region's supply equally among its sites loses nothing.

With n_j the sites of region j, s_jt its supply on day t, v_jat the doses for age a, and g their gradient:

    minimise    sum g_jat v_jat + sum_j travel_j(n_j)
    subject to  sum_j n_j = sites,    sum_j s_jt <= supply_t,    sum_a v_jat <= s_jt,
                sum_t v_jat / survival_jat <= eligible_ja,    and the fairness limits on n and s.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchopt_lab.core.loop import Budget
from torchopt_lab.core.result import Status
from torchopt_lab.vaccine.gradient import LinearModelOfDoses
from torchopt_lab.vaccine.problem import Constraints, gap_scale
from torchopt_lab.vaccine.program import Program

_INTEGRALITY = 1e-6
"""A relaxed count this close below a whole number is that number: the backends are no more accurate."""
_LEAST_SURVIVAL = 1e-9
"""A dose is left out where nearly everybody is already infected, since its row would divide by the survival."""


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
    constraints: Constraints,
    linear: LinearModelOfDoses,
    travel: Callable[[int, int], float],
    backend: str,
    budget: Budget,
    base_cost: float,
) -> Solved:
    """`travel(region, count)` is in the objective's units. `base_cost` is the objective without doses or travel."""
    fewest, most = constraints.count_bounds()
    if (fewest > most).any():
        return Solved(Status.INFEASIBLE)
    model = _Model(constraints, linear, travel, backend)
    relaxed = model.program.solve(relax=True)
    if not relaxed.points:
        return Solved(relaxed.status)
    # The relaxation is nearly whole, so rounding it is often proof enough, and otherwise gives the search a cutoff.
    rounded = model.program.solve(fixed=model.rounded(relaxed.points[0])) if len(model.steps) else relaxed
    point, bound = next(iter(rounded.points), None), relaxed.bound
    value = math.inf if point is None else model.program.cost @ point
    # Half the tolerance, since the plan is judged on its simulated objective and its own scale.
    gap = budget.tol * model.gap_scale(relaxed.points[0], base_cost) / 2
    if value - bound > gap and (budget.remaining or point is None):
        seconds = math.inf if point is None else budget.remaining
        cutoff = value - gap
        reply = model.program.solve(gap=gap, below=cutoff, seconds=seconds)
        bound = max(bound, cutoff if reply.status == Status.INFEASIBLE else min(reply.bound, cutoff))
        if reply.points:
            # Once more with the counts exactly whole, so that the limits hold to rounding.
            polished = model.program.solve(fixed=reply.points[0][model.steps].round())
            point = next(iter(polished.points), point)
        if point is None and reply.status == Status.INFEASIBLE:
            return Solved(Status.INFEASIBLE)
    if point is None:
        return Solved(Status.FAILED)
    value = model.program.cost @ point
    return Solved(Status.OPTIMAL, model.read(point), value + model.least_travel, bound + model.least_travel)


class _Model:
    def __init__(
        self, constraints: Constraints, linear: LinearModelOfDoses, travel: Callable[[int, int], float], backend: str
    ) -> None:
        self.constraints, self.shape = constraints, linear.gradient.shape
        self.program = Program(backend)
        self.fewest, self.most = constraints.count_bounds()
        self.units = constraints.units()
        self._add_counts(travel)
        self._add_supply()
        self._add_doses(linear)

    def rounded(self, point: np.ndarray) -> np.ndarray:
        """The steps of the whole counts nearest to the point's, by the largest remainders."""
        extra = point[self.counts] - self.fewest
        whole = np.floor(extra + _INTEGRALITY)
        by_remainder = np.argsort(whole - extra, kind="stable")
        whole[by_remainder[: round(extra.sum() - whole.sum())]] += 1
        return (self.step_rank < whole[self.step_region]).astype(float)

    def gap_scale(self, point: np.ndarray, base_cost: float) -> float:
        benefit = -self.program.cost[self.doses] @ point[self.doses]
        travel = self.least_travel + self.program.cost[self.steps] @ point[self.steps]
        return gap_scale(benefit, travel, max(base_cost - benefit, 0) + travel)

    def read(self, point: np.ndarray) -> Allocation:
        doses = np.zeros(self.shape)
        doses[self.useful] = point[self.doses] * self.dose_units
        return Allocation(point[self.counts].round().astype(np.int64), point[self.supply] * self.units, doses)

    def _add_counts(self, travel: Callable[[int, int], float]) -> None:
        """A binary step for each further site of a region, taken in order, carries the travel that it saves."""
        program, regions = self.program, np.arange(len(self.fewest))
        costs = [[travel(j, count) for count in range(self.fewest[j], self.most[j] + 1)] for j in regions.tolist()]
        self.least_travel = sum(own[0] for own in costs)
        self.step_region = np.repeat(regions, self.most - self.fewest)
        self.step_rank = np.concatenate([np.arange(len(own) - 1) for own in costs])
        self.steps = program.variables(np.concatenate([np.diff(own) for own in costs]), 0, 1, whole=True)
        self.counts = program.variables(np.zeros(len(regions)), self.fewest, self.most)
        program.exactly(self.fewest, (regions, self.counts, 1), (self.step_region, self.steps, -1))
        program.exactly(self.constraints.sites, (0, self.counts, 1))
        later = self.steps[self.step_rank > 0]
        self._require_at_most(later, 1, later - 1, 1)

    def _add_supply(self) -> None:
        fairness, daily = self.constraints.fairness, self.constraints.supply / self.units
        lower, upper = np.zeros((len(self.fewest), len(daily))), np.tile(daily, (len(self.fewest), 1))
        if fairness.site_supply is not None:
            even, spread = daily / self.constraints.sites, 1 + fairness.site_supply
            lower, upper = np.outer(self.fewest, even / spread), np.outer(self.most, even * spread)
        self.supply = self.program.variables(np.zeros(lower.shape), lower, upper)
        self.program.at_most(self.constraints.deliverable() / self.units, (np.arange(len(daily)), self.supply, 1))
        if fairness.region_supply is not None:
            allowed = np.outer(self.constraints.population_share + fairness.region_supply, daily)
            binding = allowed < np.minimum(upper, daily)
            self.program.at_most(allowed[binding], (np.arange(binding.sum()), self.supply[binding], 1))
        if fairness.site_supply is not None:
            free = self.fewest < self.most
            self._require_at_most(self.supply[free], 1, self.counts[free, None], even * spread)
            self._require_at_most(self.counts[free, None], even / spread, self.supply[free], 1)
        if fairness.smoothness is not None:
            growth = self.units[1:] / self.units[:-1]
            self._require_at_most(self.supply[:, 1:], 1, self.supply[:, :-1], (1 + fairness.smoothness) / growth)
            if fairness.smoothness < 1:
                self._require_at_most(self.supply[:, :-1], (1 - fairness.smoothness) / growth, self.supply[:, 1:], 1)

    def _add_doses(self, linear: LinearModelOfDoses) -> None:
        self.useful = (linear.gradient < 0) & (linear.eligible[..., None] > 0) & (linear.survival > _LEAST_SURVIVAL)
        self.useful &= self.constraints.deliverable() > 0
        region, age, day = np.nonzero(self.useful)
        # A group far smaller than the supply is counted in a unit of its own.
        eligible, survival = linear.eligible[region, age], linear.survival[self.useful]
        self.dose_units = np.minimum(self.units[day], eligible)
        self.doses = self.program.variables(linear.gradient[self.useful] * self.dose_units, 0, np.inf)
        deliveries = np.arange(self.supply.size).reshape(self.supply.shape)
        self.program.at_most(
            np.zeros(deliveries.size),
            (deliveries[region, day], self.doses, self.dose_units / self.units[day]),
            (deliveries, self.supply, -1),
        )
        groups, group = np.unique(region * self.shape[1] + age, return_inverse=True)
        people = linear.eligible.flat[groups]
        units = np.minimum(self.units.max(), people)
        self.program.at_most(people / units, (group, self.doses, self.dose_units / units[group] / survival))

    def _require_at_most(
        self, small: np.ndarray, weight: np.ndarray | float, large: np.ndarray, other: np.ndarray | float
    ) -> None:
        """weight * small <= other * large, for columns that broadcast."""
        shape = np.broadcast_shapes(small.shape, large.shape)
        rows = np.arange(math.prod(shape)).reshape(shape)
        self.program.at_most(np.zeros(rows.size), (rows, small, weight), (rows, large, -other))
