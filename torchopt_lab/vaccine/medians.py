"""The p-median problem: which few sites bring a region's counties the least travel.

Swaps find a set and a Lagrangian bound usually proves it. Otherwise the bound rules out most assignments, and a small
integer program settles the rest.
"""

from typing import NamedTuple

import numpy as np

from torchopt_lab.core.loop import Budget
from torchopt_lab.core.result import Status
from torchopt_lab.vaccine.program import Program

_TOLERANCE = 1e-7
_ASCENT_STEPS, _PATIENCE = 150, 6


class Medians(NamedTuple):
    sites: np.ndarray
    cost: float
    bound: float


def medians(costs: np.ndarray, count: int, backend: str, budget: Budget) -> Medians:
    """The `count` columns of `costs` (counties, sites) whose row minima have the least sum."""
    sites = _swapped(costs, _greedy(costs, count))
    cost = _total(costs, sites)
    if count in (1, costs.shape[1]) or cost == 0:
        return Medians(sites, cost, cost)
    prices, bound, hint = _ascend(costs, sites)
    sites = min(sites, _swapped(costs, hint), key=lambda chosen: _total(costs, chosen))
    found = Medians(sites, _total(costs, sites), bound)
    if found.cost - bound <= _TOLERANCE * found.cost or not budget.remaining:
        return found
    return _settle(costs, found, prices, backend, budget)


def _total(costs: np.ndarray, sites: np.ndarray) -> float:
    return float(costs[:, sites].min(1).sum())


def _greedy(costs: np.ndarray, count: int) -> np.ndarray:
    sites: list[int] = []
    nearest = np.full((len(costs), 1), np.inf)
    for _ in range(count):
        totals = np.minimum(costs, nearest).sum(0)
        totals[sites] = np.inf
        sites.append(int(totals.argmin()))
        nearest = np.minimum(nearest, costs[:, sites[-1:]])
    return np.array(sites)


def _swapped(costs: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Makes the best exchange of one site for another, while any helps."""
    sites = sites.copy()
    while len(sites) > 1:
        own = costs[:, sites]
        first, second = np.partition(own, 1, 1)[:, :2].T[..., None]
        served = own.argmin(1) == np.arange(len(sites))[:, None]
        kept = np.minimum(costs, first)
        totals = kept.sum(0) + served @ (np.minimum(costs, second) - kept)
        out, into = np.unravel_index(totals.argmin(), totals.shape)
        if totals[out, into] >= first.sum() * (1 - 1e-12):
            break
        sites[out] = into
    return sites


def _ascend(costs: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """Subgradient ascent on a price for serving each county: the best prices, their bound, and the sites they open."""
    target, prices = _total(costs, sites), costs[:, sites].min(1)
    # Counties differ a thousandfold in size, so each price moves in its own unit.
    units = np.partition(costs, 1, 1)[:, 1] + prices + 1e-9 * target
    best, length, stalled = (prices, -np.inf, sites), 2.0, 0
    for _ in range(_ASCENT_STEPS):
        profits = np.minimum(costs - prices[:, None], 0)
        worth = profits.sum(0)
        opened = np.argpartition(worth, len(sites) - 1)[: len(sites)]
        bound = float(prices.sum() + worth[opened].sum())
        if bound > best[1]:
            best, stalled = (prices, bound, opened), 0
        elif (stalled := stalled + 1) % _PATIENCE == 0:
            length /= 2
        unserved = 1 - (profits[:, opened] < 0).sum(1)
        target = min(target, _total(costs, opened))
        if target - bound <= _TOLERANCE * target or not unserved.any():
            break
        prices = prices + length * (target - bound) / (units @ unserved**2) * units * unserved
    return best


def _settle(costs: np.ndarray, found: Medians, prices: np.ndarray, backend: str, budget: Budget) -> Medians:
    count, reduced = len(found.sites), costs - prices[:, None]
    worth = np.minimum(reduced, 0).sum(0)
    # What using an assignment adds to the bound. Those that lift it past the known set cannot be in a better one.
    surcharge = np.maximum(reduced, 0) + np.maximum(worth - np.sort(worth)[count - 1], 0)
    county, site = np.nonzero(found.bound + surcharge <= found.cost * (1 + _TOLERANCE))
    program, pairs = Program(backend), np.arange(len(county))
    opened = program.variables(np.zeros(costs.shape[1]), 0, 1, whole=True)
    assigned = program.variables(costs[county, site], 0, 1)
    program.exactly(count, (0, opened, 1))
    program.at_most(-np.ones(len(costs)), (county, assigned, -1))
    program.at_most(np.zeros(len(pairs)), (pairs, assigned, 1), (pairs, opened[site], -1))
    reply = program.solve(gap=_TOLERANCE * found.cost, seconds=budget.remaining)
    if reply.status not in (Status.OPTIMAL, Status.LIMIT) or not reply.points:
        return found
    sites = min(found.sites, np.flatnonzero(reply.points[0][opened] > 0.5), key=lambda chosen: _total(costs, chosen))
    return Medians(sites, _total(costs, sites), min(max(found.bound, reply.bound), _total(costs, sites)))
