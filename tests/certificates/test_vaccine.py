"""A plan's limits, bound and gap, against every set of sites with a linear program for its doses."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import linprog

from tests.certificates.hostile import check_minimum, in_some_precision
from tests.vaccine import reference
from torchopt_lab import Status
from torchopt_lab.modules import VaccineAllocation
from torchopt_lab.vaccine import Fairness, Outlook

SHAPE = REGIONS, AGES, DAYS = 2, 2, 4


def hostile_campaign(seed):
    generator = np.random.default_rng(seed)

    def factors(decades, *shape):
        return 10 ** (generator.uniform(-decades, 0, shape) * (generator.random() < 0.5))

    S, E, sick, pending, people, rate, mortality, susceptibility = map(
        np.array, (part.tolist() for part in reference.outlook(seed, *SHAPE))
    )
    sizes, prevalence = 1e5 * factors(5) * factors(4, REGIONS, 1), factors(5, REGIONS, 1)
    parts = [S * sizes * factors(4, REGIONS, AGES), E * sizes * prevalence, sick * sizes * prevalence]
    parts += [pending * sizes[:, 0], people * sizes[:, 0], rate, mortality * factors(6) * factors(5, REGIONS, AGES, 1)]
    if generator.random() < 0.2:
        parts = [part[[0, 0]] for part in parts]
    outlook = Outlook(*in_some_precision(seed, *parts, susceptibility))
    candidates, counties = reference.places(seed, REGIONS)
    if generator.random() < 0.3:
        candidates.latitude[2:4], candidates.longitude[2:4] = candidates.latitude[:2], candidates.longitude[:2]
    counties = counties._replace(population=counties.population * sizes.max() * factors(6, 8))
    supply = parts[0].sum() * 10 ** generator.uniform(-5, 3) * factors(generator.choice([0.1, 8]), DAYS)
    limits = [
        generator.choice([None, None, 0, generator.uniform(0, top)], p=[0.3, 0.2, 0.05, 0.45]) for top in (3, 2, 0.6, 1)
    ]
    weight = generator.choice([0, 10 ** generator.uniform(-14, -4)])
    supply[generator.integers(DAYS)] *= generator.random() < 0.9
    return outlook, candidates, counties, int(generator.integers(2, 6)), supply, Fairness(*limits), weight


def supply_limits(counts, shares, supply, fairness):
    """Each region's least and most doses for each day."""
    low, high = np.zeros((REGIONS, DAYS)), np.tile(supply, (REGIONS, 1))
    if fairness.site_supply is not None:
        even = np.outer(counts, supply) / sum(counts)
        low, high = even / (1 + fairness.site_supply), even * (1 + fairness.site_supply)
    if fairness.region_supply is not None:
        high = np.minimum(high, np.outer(shares + fairness.region_supply, supply))
    return low, high


def best_doses(outlook, low, high, supply, smoothness):
    """Feasible doses that are as good as HiGHS can make them, or None. Each variable is in a unit of its own."""
    base, risk = reference.deaths(outlook, np.zeros(SHAPE))
    eligible = outlook.susceptible.numpy()[..., None] * np.cumprod(1 - risk, -1) / (1 - risk)
    most = np.minimum(eligible, high[:, None])
    effects = np.zeros(SHAPE)
    for age, day in np.ndindex(AGES, DAYS):
        doses = np.zeros(SHAPE)
        doses[:, age, day] = eligible[:, age, day]
        effects[:, age, day] = (reference.deaths(outlook, doses)[0] - base) / eligible[:, age, day]
    columns = np.diag(np.append(most, high))
    given, sent = columns[: most.size].reshape(*SHAPE, -1), columns[most.size :].reshape(REGIONS, DAYS, -1)
    rules = [(sent.sum(0), supply), (given.sum(1) - sent, 0), ((given / eligible[..., None]).sum(2), 1), (-sent, -low)]
    if smoothness is not None:
        rules += [(sign * np.diff(sent, axis=1) - smoothness * sent[:, :-1], 0) for sign in (1, -1)]
    rows = np.vstack([left.reshape(-1, len(columns)) for left, _ in rules])
    limits = np.concatenate([np.broadcast_to(right, left.shape[:-1]).ravel() for left, right in rules])
    cost, norms = np.append(effects * most, 0 * high), np.where(rows.any(1), abs(rows).max(1), 1)
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = linprog(cost / (abs(cost).max() or 1), rows / norms[:, None], limits / norms, bounds=(0, 1), options=tight)
    return None if found.x is None else given @ found.x


@pytest.mark.parametrize("backend", ["cbc", "highs"])
def test_plan(seed, backend):
    given, candidates, counties, count, supply, fairness, weight = hostile_campaign(seed)
    settings = {"fairness": fairness, "distance_weight": weight, "exposure_weight": 0, "backend": backend}
    result = VaccineAllocation(count, supply, **settings).plan(given, candidates, counties)

    outlook = Outlook(*(part.double() for part in given))
    shares = (outlook.population / outlook.population.sum()).numpy()
    travel = weight * counties.population[:, None] * reference.distances(counties, candidates)
    travel[counties.region[:, None] != candidates.region] = np.inf

    def allowed(counts):
        return counts.min() > 0 and (
            fairness.site_count is None or abs(counts - count * shares).max() <= fairness.site_count
        )

    @cache
    def least_deaths(*counts):
        doses = best_doses(outlook, *supply_limits(counts, shares, supply, fairness), supply, fairness.smoothness)
        return np.inf if doses is None else reference.deaths(outlook, doses)[0].sum()

    best = np.inf
    for sites in map(list, combinations(range(6), count)):
        if allowed(counts := np.bincount(candidates.region[sites], minlength=REGIONS)):
            best = min(best, least_deaths(*counts) + travel[:, sites].min(1).sum())
    assert result.status != Status.FAILED
    if result.status == Status.INFEASIBLE:
        assert best == np.inf and result.conflicts
        return

    sites, assignment, sent, doses = (part.numpy() for part in result.solution)
    counts = np.bincount(candidates.region[sites], minlength=REGIONS)
    delivered = np.stack([sent[candidates.region[sites] == region].sum(0) for region in range(REGIONS)])
    (low, high), room = supply_limits(counts, shares, supply, fairness), 1e-5 * supply / count
    deaths, risk = reference.deaths(outlook, doses)
    assert len(set(sites)) == count and allowed(counts) and set(assignment) <= set(sites) and doses.min() >= 0
    assert (delivered >= low - count * room).all() and (delivered <= high + count * room).all()
    assert (delivered.sum(0) <= supply + room).all() and (doses.sum(1) <= delivered + room).all()
    assert ((doses * (1 - risk) / np.cumprod(1 - risk, -1)).sum(2) <= outlook.susceptible.numpy() * (1 + 1e-12)).all()
    if fairness.smoothness is not None:
        assert (abs(np.diff(sent)) <= fairness.smoothness * sent[:, :-1] + np.maximum(room[1:], room[:-1])).all()

    travelled = travel[np.arange(8), assignment].sum()
    achieved, unvaccinated = deaths.sum() + travelled, reference.deaths(outlook, 0 * doses)[0].sum()
    stake = max(min(max(unvaccinated - deaths.sum(), travelled), achieved), 1e-9 * achieved)
    check_minimum(result, achieved, best, 1e-3 * stake / achieved, 1e-14 * achieved + 1e-6 * stake)
