"""The p-median problem: which few sites bring a region's counties the least travel.

With c_ij the cost of serving county i from site j, it is min sum_i min_{j in S} c_ij over sets S of p sites.
Relaxing "each county is served once" with multipliers u gives, for any u, the Lagrangian bound

    L(u) = sum_i u_i + the sum of the p least of  rho_j = sum_i min(c_ij - u_i, 0).

A greedy set improved by swaps is the incumbent, and subgradient ascent on L usually proves it. Otherwise reduced costs
rule out most assignments, and a small integer program settles the rest.
"""

from typing import NamedTuple

import numpy as np

from torchopt_lab.core.loop import Budget
from torchopt_lab.core.result import Status
from torchopt_lab.vaccine.program import Program

_TOLERANCE = 1e-7
"""The relative gap that counts as proof: negligible beside a plan's own tolerance."""
_ASCENT_STEPS = 150
"""A limit on effort only, since the integer program settles what the ascent leaves open."""
_FIRST_STEP_FACTOR, _PATIENCE = 2.0, 6
"""Held and Karp's schedule for Polyak's step: the factor starts at 2, and halves after this many steps without gain."""
_LEAST_IMPROVEMENT = 1e-12
"""Of a swap, relative to the cost, so that rounding cannot make the swaps cycle."""
_LEAST_SCALE = 1e-9
"""Relative to the cost, so that the multiplier of a county without people can move too."""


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
    multipliers, bound, lagrangian_sites = _ascend(costs, sites)
    sites = min(sites, _swapped(costs, lagrangian_sites), key=lambda chosen: _total(costs, chosen))
    incumbent = Medians(sites, _total(costs, sites), bound)
    if incumbent.cost - bound <= _TOLERANCE * incumbent.cost or not budget.remaining:
        return incumbent
    return _settle(costs, incumbent, multipliers, backend, budget)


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
        if totals[out, into] >= first.sum() * (1 - _LEAST_IMPROVEMENT):
            break
        sites[out] = into
    return sites


def _ascend(costs: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """Subgradient ascent on L: the best multipliers, their bound, and the sites that they open."""
    upper_bound, multipliers = _total(costs, sites), costs[:, sites].min(1)
    # Counties differ a thousandfold in size, so each multiplier moves on its own scale.
    scales = np.partition(costs, 1, 1)[:, 1] + multipliers + _LEAST_SCALE * upper_bound
    best_multipliers, best_bound, best_sites = multipliers, -np.inf, sites
    factor, stalled = _FIRST_STEP_FACTOR, 0
    for _ in range(_ASCENT_STEPS):
        negative_reduced = np.minimum(costs - multipliers[:, None], 0)
        rho = negative_reduced.sum(0)
        opened = np.argpartition(rho, len(sites) - 1)[: len(sites)]
        bound = float(multipliers.sum() + rho[opened].sum())
        if bound > best_bound:
            best_multipliers, best_bound, best_sites = multipliers, bound, opened
            stalled = 0
        elif (stalled := stalled + 1) % _PATIENCE == 0:
            factor /= 2
        subgradient = 1 - (negative_reduced[:, opened] < 0).sum(1)
        upper_bound = min(upper_bound, _total(costs, opened))
        if upper_bound - bound <= _TOLERANCE * upper_bound or not subgradient.any():
            break
        step_length = factor * (upper_bound - bound) / (scales @ subgradient**2)
        multipliers = multipliers + step_length * scales * subgradient
    return best_multipliers, best_bound, best_sites


def _settle(costs: np.ndarray, incumbent: Medians, multipliers: np.ndarray, backend: str, budget: Budget) -> Medians:
    """The integer program on the assignments that reduced-cost fixing leaves."""
    count, reduced = len(incumbent.sites), costs - multipliers[:, None]
    rho = np.minimum(reduced, 0).sum(0)
    # What using an assignment adds to the bound. Those that lift it past the incumbent cannot be in a better one.
    bound_increase = np.maximum(reduced, 0) + np.maximum(rho - np.sort(rho)[count - 1], 0)
    county, site = np.nonzero(incumbent.bound + bound_increase <= incumbent.cost * (1 + _TOLERANCE))
    program, pairs = Program(backend), np.arange(len(county))
    opened = program.variables(np.zeros(costs.shape[1]), 0, 1, whole=True)
    assigned = program.variables(costs[county, site], 0, 1)
    program.exactly(count, (0, opened, 1))
    program.at_most(-np.ones(len(costs)), (county, assigned, -1))
    program.at_most(np.zeros(len(pairs)), (pairs, assigned, 1), (pairs, opened[site], -1))
    reply = program.solve(gap=_TOLERANCE * incumbent.cost, seconds=budget.remaining)
    if reply.status not in (Status.OPTIMAL, Status.LIMIT) or not reply.points:
        return incumbent
    sites = min(
        incumbent.sites, np.flatnonzero(reply.points[0][opened] > 0.5), key=lambda chosen: _total(costs, chosen)
    )
    return Medians(sites, _total(costs, sites), min(max(incumbent.bound, reply.bound), _total(costs, sites)))
