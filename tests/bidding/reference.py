"""The policies and the hindsight program, written again plainly for one campaign."""

from math import exp, log, log1p, sqrt

import numpy as np
from scipy.optimize import linprog


def auction(bid, rival, smoothing=None):
    if smoothing is None:
        return (1, rival) if bid > rival else (0, 0)
    won = 1 / (1 + exp((rival - bid) / smoothing))
    return won, bid * won - smoothing * (log1p(exp((bid - rival) / smoothing)) - log1p(exp(-rival / smoothing)))


def paced(values, rivals, horizon, ros, budget, smoothing=None):
    worths, gains, payments, bids = values / ros, [], [], []
    dual, rate, pace = 3.0, budget / horizon, None
    opening = max(3 * rate, budget / 200)
    for t, (worth, rival) in enumerate(zip(worths, rivals, strict=True), 1):
        slack, money, left = sum(gains), budget - sum(payments), horizon - t + 1
        bids.append(min(opening if pace is None else worth * min(1 + 1 / dual, pace), worth + slack, money))
        won, paid = auction(bids[-1], rival, smoothing)
        gains.append(worth * won - paid)
        payments.append(paid)
        typical = worths[:t].mean()
        noise, prior = sqrt((np.dot(gains, gains) + typical**2) / t), min(typical, opening)
        dual *= exp(-np.clip((gains[-1] + (slack - noise * sqrt(left)) / left) / (noise * sqrt(horizon)), -1, 1))
        price = (np.dot(payments, payments) + prior**2) / (sum(payments) + prior)
        step = (0.2 / sqrt(budget * price) + 0.7 / (price + rate * t)) * (money / left + 0.15 * money / horizon - paid)
        pace = min((pace or prior / typical) * exp(np.clip(step, -1, 1)), (1 + 1 / dual) * exp(0.5))
    return np.array(bids)


def approximate(worths, rivals, budget=None):
    horizon, dual, budget_dual, bids = len(worths), 1.0, 0.0, []
    rate = budget and budget / horizon
    for worth, rival in zip(worths, rivals, strict=True):
        bids.append(worth * (1 + dual) / (dual + budget_dual) if budget is None or budget >= 1 else 0)
        won, paid = auction(bids[-1], rival)
        dual *= exp(-(worth * won - paid) / sqrt(horizon))
        if budget is not None:
            budget_dual = max(0, budget_dual - (rate - paid) / ((1 + rate**2) * sqrt(horizon)))
            budget -= paid
    return np.array(bids)


def strict(worths, rivals, budget=None):
    horizon, slack, spend, t = len(worths), 0, 0, 0
    while t < horizon and slack <= 2 * sqrt(horizon) * log(horizon):
        if budget is not None and t + 1 >= budget:
            return np.append(worths[:t], np.zeros(horizon - t))
        won, paid = auction(worths[t], rivals[t])
        slack, spend, t = slack + worths[t] * won - paid, spend + paid, t + 1
    return np.append(worths[:t], approximate(worths[t:], rivals[t:], budget and budget - spend))


def hindsight(values, rivals, ros, budget, integer=False):
    rows = [ros * rivals - values, rivals]
    return -linprog(-values, rows, [0, budget], bounds=(0, 1), integrality=integer).fun
