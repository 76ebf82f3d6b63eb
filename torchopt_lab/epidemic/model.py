"""DELPHI's constants, parameters and compartments (Li's thesis, chapter 5).

With N the population and F = alpha gamma(t) S I / N the new infections,

    S' = -F,    E' = F - ONSET E,    I' = ONSET E - REMOVAL I.

Those who leave I go undetected (U), to hospital (H) or into quarantine (Q). In each, the fraction mu(t) will die, at
the rate tau, and the others recover.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

ONSET = math.log(2) / 5
"""The daily rate from E to I: the thesis's median incubation of 5 days."""
REMOVAL = math.log(2) / 2
"""The daily rate out of I: its median of 2 days to detection."""
RECOVERY = {"U": math.log(2) / 10, "H": math.log(2) / 15, "Q": math.log(2) / 10}
"""The daily rates of recovery: its medians of 15 days in hospital, and 10 elsewhere."""
DETECTION = 0.2
"""The thesis's fraction of infections that are reported."""
HOSPITALISED = 0.15
"""Its fraction of detected cases that go to hospital."""
LEAST_MORTALITY = 0.001
"""What mu(t) falls towards. The thesis does not state it; this is the value in its authors' software."""
_LEAST_EXPONENT = -60
"""Keeps an exponential clear of subnormal numbers, which are slow."""

Quantity: TypeAlias = Any
"""A number or a `TensorLike` as an input, and a tensor in a result. No one static type allows both uses."""


class Parameters(NamedTuple):
    """One region's parameters, or a batch's: numbers or tensors that broadcast.

    The infection rate is `alpha * gamma(t)`, with
    `gamma(t) = 1 + (2/pi) atan((t0 - t)/k) + c exp(-(t - tj)^2 / (2 d^2))`.

    Attributes:
        alpha: The infection rate on day `t0`, without a resurgence.
        t0: The day on which the response is half complete.
        k: How gradual the response is, in days.
        c: The height of the resurgence.
        tj: The day of its peak.
        d: Its width in days.
        tau: The daily rate at which those who are going to die do so.
        mu0: The share of infections that end in death, on day 0.
        rm: The rate at which that share falls.
    """

    alpha: Quantity
    t0: Quantity = 0.0
    k: Quantity = 10.0
    c: Quantity = 0.0
    tj: Quantity = 0.0
    d: Quantity = 10.0
    tau: Quantity = 0.1
    mu0: Quantity = 0.01
    rm: Quantity = 0.0


class Compartments(NamedTuple):
    """People in each of the eleven compartments, and three running totals.

    Susceptible, exposed and infectious; then undetected (U), in hospital (H) and quarantined (Q), each split into
    those who will recover (R) and die (D); then recovered and dead. The totals count only what is detected.
    """

    S: Quantity
    E: Quantity = 0.0
    I: Quantity = 0.0  # noqa: E741
    UR: Quantity = 0.0
    UD: Quantity = 0.0
    HR: Quantity = 0.0
    HD: Quantity = 0.0
    QR: Quantity = 0.0
    QD: Quantity = 0.0
    R: Quantity = 0.0
    D: Quantity = 0.0
    cases: Quantity = 0.0
    deaths: Quantity = 0.0
    admissions: Quantity = 0.0

    @property
    def population(self) -> Tensor:
        """The sum of the eleven compartments."""
        return sum(self[1:11], self.S)


def care_fractions(detection: float) -> dict[str, float]:
    """Of those who leave I, the fractions that go to U, H and Q."""
    hospital = detection * HOSPITALISED
    return {"U": 1 - detection, "H": hospital, "Q": detection - hospital}


def response(parameters: Parameters, time: Tensor) -> Tensor:
    """gamma(t), the effect of governments and society on the infection rate."""
    decline = torch.atan((parameters.t0 - time) / parameters.k)
    exponent = -0.5 * ((time - parameters.tj) / parameters.d).square()
    resurgence = torch.exp(exponent.clamp(min=_LEAST_EXPONENT))
    return torch.add(parameters.c * resurgence + 1, decline, alpha=2 / math.pi)


def mortality(parameters: Parameters, time: Tensor) -> Tensor:
    """mu(t) = mu0 - (mu0 - LEAST_MORTALITY) (2/pi) atan(rm t), the share of infections that end in death."""
    excess = parameters.mu0 - LEAST_MORTALITY
    return torch.addcmul(parameters.mu0, excess * (-2 / math.pi), torch.atan(parameters.rm * time)).clamp(0, 1)
