"""The fourteen equations as the thesis prints them, through SciPy; and made-up reports."""

import math

import numpy as np
import torch
from scipy.integrate import solve_ivp

from torchopt_lab.epidemic import Compartments, Parameters
from torchopt_lab.modules import DELPHI

BETA, RD, SIGMA, KAPPA = (math.log(2) / days for days in (5, 2, 10, 15))
PARAMETERS = Parameters(alpha=0.6, t0=30, k=10, c=0.5, tj=80, d=10, tau=0.1, mu0=0.03, rm=0.02)
OUTBREAK = Compartments(S=1e7 - 1500, E=1000, I=500)


def gamma_of(parameters, t):
    _, t0, k, c, tj, d, *_ = map(float, parameters)
    return 1 + 2 / math.pi * math.atan(-(t - t0) / k) + c * math.exp(-((t - tj) ** 2) / (2 * d**2))


def course(parameters, initial, days, gamma=None, pd=0.2, ph=0.15):
    """(14, days + 1)."""
    alpha, *_, tau, mu0, rm = map(float, parameters)
    start = [float(part) for part in initial]

    def slopes(t, y):
        S, E, infectious, UR, UD, HR, HD, QR, QD = y[:9]
        mu = (mu0 - 0.001) * (1 + 2 / math.pi * math.atan(-rm * t)) + 0.001
        F = alpha * (gamma(t) if gamma else gamma_of(parameters, t)) * S * infectious / sum(start[:11])
        o = RD * infectious
        return [
            *(-F, F - BETA * E, BETA * E - o),
            *(o * (1 - mu) * (1 - pd) - SIGMA * UR, o * mu * (1 - pd) - tau * UD),
            *(o * (1 - mu) * pd * ph - KAPPA * HR, o * mu * pd * ph - tau * HD),
            *(o * (1 - mu) * pd * (1 - ph) - SIGMA * QR, o * mu * pd * (1 - ph) - tau * QD),
            *(SIGMA * (UR + QR) + KAPPA * HR, tau * (UD + HD + QD), pd * o, tau * (HD + QD), pd * ph * o),
        ]

    return torch.from_numpy(solve_ivp(slopes, (0, days), start, t_eval=np.arange(days + 1), rtol=1e-9, atol=1e-9).y)


def reports(days=40, seed=0):
    """Cases and deaths (3, days + 1) with Poisson noise, and the populations."""
    alpha = torch.tensor([0.45, 0.55, 0.7], dtype=torch.float64)
    truth = DELPHI()(Parameters(alpha, t0=20, k=15, mu0=0.05), Compartments(S=5e6, E=6000, I=2500), days)
    rng = np.random.default_rng(seed)
    noisy = (rng.poisson(part.diff(prepend=part[:, :1]).numpy()).cumsum(1) for part in (truth.cases, truth.deaths))
    cases, deaths = (torch.from_numpy(part).double() for part in noisy)
    return cases + 2000, deaths + 30, torch.full((3,), 5e6, dtype=torch.float64)
