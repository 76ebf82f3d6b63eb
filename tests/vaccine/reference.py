"""DELPHI-V in plain loops, the thesis's site-by-site integer program, and small random problems."""

import math

import cvxpy as cp
import numpy as np
import torch

from torchopt_lab.vaccine import Outlook, Places

BETA, RD = math.log(2) / 5, math.log(2) / 2


def outlook(seed, regions=3, ages=2, days=6):
    rng = np.random.default_rng(seed)

    def drawn(low, high, *shape):
        return torch.from_numpy(rng.uniform(low, high, shape))

    states = drawn(500, 3000, regions, ages), drawn(50, 200, regions, ages), drawn(50, 200, regions, ages)
    rates = drawn(0.3, 1.5, regions, days), drawn(0.01, 0.3, regions, ages, days)
    return Outlook(*states, drawn(1, 5, regions), drawn(7000, 14000, regions), *rates, drawn(0.7, 1.3, ages))


def places(seed, regions=3):
    rng = np.random.default_rng(seed)
    return [
        Places(np.arange(count) % regions, *rng.uniform(40, 43, (2, count)), rng.uniform(100, 3000, count))
        for count in (3 * regions, 4 * regions)
    ]


def deaths(outlook, doses, effectiveness=0.9, blocking=0.0):
    """By region, with no cap on the doses; and each day's risk."""
    totals, risks = [], np.zeros(doses.shape)
    for j, population in enumerate(outlook.population.tolist()):
        S, E, sick = (part[j].numpy() for part in outlook[:3])
        Sv, Ev, Iv, total = 0, 0, 0, outlook.pending[j].item()
        for t, V in enumerate(np.asarray(doses[j]).T):
            L = outlook.infection_rate[j, t].item() * outlook.susceptibility.numpy() * np.sum(sick + Iv) / population
            total += RD * outlook.mortality[j, :, t].numpy() @ sick
            s, sv, risks[j, :, t] = S - effectiveness * V, Sv + (1 - blocking) * effectiveness * V, L
            S, E, sick = (1 - L) * s, E + L * s - BETA * E, sick + BETA * E - RD * sick
            Sv, Ev, Iv = (1 - L) * sv, Ev + L * sv - BETA * Ev, Iv + BETA * Ev - RD * Iv
        totals.append(total)
    return np.array(totals), risks


def distances(counties, candidates):
    def vectors(places):
        north, east = np.radians(places.latitude), np.radians(places.longitude)
        return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], 1)

    return 6371 * np.arccos(vectors(counties) @ vectors(candidates).T)


def optimum(outlook, candidates, counties, n, B, fairness, weight, fixed=()):
    """The least objective without blocking, with a variable for every site and assignment; inf if there is none."""
    regions, ages, days = shape = outlook.mortality.shape
    base, risk = deaths(outlook, np.zeros(shape))
    effect = np.zeros(shape)
    for k, t in np.ndindex(ages, days):
        doses = np.zeros(shape)
        doses[:, k, t] = 1
        effect[:, k, t] = deaths(outlook, doses)[0] - base
    member = (np.arange(regions)[:, None] == candidates.region) * 1.0
    share, count = (outlook.population / outlook.population.sum()).numpy(), member.shape[1]
    x, W = cp.Variable(count, boolean=True), cp.Variable((len(counties.region), count), nonneg=True)
    C, V = cp.Variable((count, days), nonneg=True), cp.Variable((regions * ages, days), nonneg=True)
    left, stays = cp.Variable((regions * ages, days)), 1 - risk.reshape(-1, days)
    rules = [cp.sum(x) == n, member @ x >= 1, cp.multiply(member[counties.region], x[None]) >= W, cp.sum(W, 1) == 1]
    rules += [cp.sum(C, 0) <= B, np.kron(np.eye(regions), np.ones(ages)) @ V <= member @ C, left >= V]
    rules += [left[:, 0] == outlook.susceptible.numpy().ravel(), left[:, 1:] == cp.multiply(stays, left - V)[:, :-1]]
    rules += [B * x[:, None] >= C, *(x[site] == 1 for site in fixed)]
    if fairness.site_count is not None:
        rules += [cp.abs(member @ x - n * share) <= fairness.site_count]
    if fairness.site_supply is not None:
        rules += [
            B / n * (1 + fairness.site_supply) * x[:, None] >= C,
            B / n / (1 + fairness.site_supply) * x[:, None] <= C,
        ]
    if fairness.region_supply is not None:
        rules += [member @ C <= B * (share[:, None] + fairness.region_supply)]
    if fairness.smoothness is not None:
        rules += [cp.abs(C[:, 1:] - C[:, :-1]) <= fairness.smoothness * C[:, :-1]]
    travel = weight * counties.population[:, None] * distances(counties, candidates)
    cost = cp.sum(cp.multiply(effect.reshape(-1, days), V)) + cp.sum(cp.multiply(travel, W))
    problem = cp.Problem(cp.Minimize(cost), rules)
    return base.sum() + problem.solve("SCIPY", canon_backend="SCIPY", scipy_options={"mip_rel_gap": 1e-8})
