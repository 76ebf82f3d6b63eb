"""The same fit with SciPy: `solve_ivp` inside `least_squares`, one region at a time."""

import math

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.special import expit

from torchopt_lab.epidemic.model import DETECTION, LEAST_MORTALITY, ONSET, REMOVAL
from torchopt_lab.epidemic.problem import PRIOR, RANGES, UNKNOWNS

NUDGE = 1e-6


def residuals(z, totals, population, rtol):
    """For z (12,), in plain floats, or (12, copies) as one system. `totals` (2, days + 1) is the cleaned window."""
    alone, length = z.ndim == 1, totals.shape[1] - 1
    atan, exp = (math.atan, math.exp) if alone else (np.arctan, np.exp)
    shares = expit(z).tolist() if alone else expit(z)
    alpha, t0, k, c, tj, d, tau, mu0, rm, k1, k2, k3 = (
        low * (high / low) ** share if logarithmic else low + (high - low) * share
        for (low, high, logarithmic), share in zip(RANGES.values(), shares, strict=True)
    )
    t0, tj, contact, width = t0 * length, tj * length, alpha / population, -0.5 / d**2
    excess = (mu0 - LEAST_MORTALITY) * 2 / math.pi

    def slopes(t, state):
        S, E, infectious, P, _, _ = state.tolist() if alone else state.reshape(6, -1)
        infections = contact * (1 + 2 / math.pi * atan((t0 - t) / k) + c * exp(width * (t - tj) ** 2)) * S * infectious
        onsets, detected, deaths = ONSET * E, DETECTION * REMOVAL * infectious, tau * P
        dying = (mu0 - excess * atan(rm * t)) * detected
        rates = [-infections, infections - onsets, onsets - REMOVAL * infectious, dying - deaths, detected, deaths]
        return rates if alone else np.concatenate(rates)

    daily = max((totals[0, 7] - totals[0, 0]) / 7, 1)
    E, infectious = k1 * daily / (DETECTION * ONSET), k2 * daily / (DETECTION * REMOVAL)
    S = population - E - infectious - totals[0, 0] / DETECTION
    start = np.ravel([S, E, infectious, k3 * mu0 * daily / tau, 0 * S, 0 * S])
    days = np.arange(length + 1.0)
    curves = solve_ivp(slopes, (0, length), start, t_eval=days, rtol=rtol).y.reshape(6, -1, length + 1)[4:]
    modelled, observed = (np.log(np.maximum(x[..., 7:] - x[..., :-7], 0) + 10) for x in (curves, totals[:, None]))
    cases, deaths = (modelled - observed) * (days[7:] / length) ** 2
    found = np.concatenate([cases.T, deaths.T / 2, PRIOR * z.reshape(UNKNOWNS, -1)])
    return found[:, 0] if alone else found


def fit(totals, population, *, rtol, ftol):
    """The 13 copies of a Jacobian share one `solve_ivp` call, which is much faster than SciPy's own differences."""

    def jacobian(z, *arguments):
        columns = residuals(z[:, None] + NUDGE * np.eye(UNKNOWNS, UNKNOWNS + 1, 1), *arguments)
        return (columns[:, 1:] - columns[:, :1]) / NUDGE

    return least_squares(residuals, np.zeros(UNKNOWNS), jacobian, ftol=ftol, args=(totals, population, rtol)).x
