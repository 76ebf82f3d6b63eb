"""DELPHI's constants, parameters and compartments."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

# Daily rates, from median times in days.
ONSET = math.log(2) / 5
REMOVAL = math.log(2) / 2
HOME_RECOVERY = math.log(2) / 10
HOSPITAL_RECOVERY = math.log(2) / 15

DETECTION = 0.2
HOSPITALISED = 0.15
LEAST_MORTALITY = 0.001


class Parameters(NamedTuple):
    """One region's parameters, or a batch's: numbers or tensors that broadcast.

    The infection rate is alpha gamma(t), with gamma(t) = 1 + (2/pi) atan((t0 - t)/k) + c exp(-(t - tj)^2 / (2 d^2)).
    The share of infections that end in death starts at `mu0` and falls at the rate `rm`; they do so at the rate `tau`.
    """

    alpha: Any
    t0: Any = 0.0
    k: Any = 10.0
    c: Any = 0.0
    tj: Any = 0.0
    d: Any = 10.0
    tau: Any = 0.1
    mu0: Any = 0.01
    rm: Any = 0.0


class Compartments(NamedTuple):
    """People in each of the eleven compartments, and three running totals.

    Susceptible, exposed and infectious; then undetected (U), in hospital (H) and quarantined (Q), each split into
    those who will recover (R) and die (D); then recovered and dead. The totals count only what is detected.
    """

    S: Any
    E: Any = 0.0
    I: Any = 0.0  # noqa: E741
    UR: Any = 0.0
    UD: Any = 0.0
    HR: Any = 0.0
    HD: Any = 0.0
    QR: Any = 0.0
    QD: Any = 0.0
    R: Any = 0.0
    D: Any = 0.0
    cases: Any = 0.0
    deaths: Any = 0.0
    admissions: Any = 0.0

    @property
    def population(self) -> Tensor:
        return sum(self[1:11], self.S)


def response(parameters: Parameters, time: Tensor) -> Tensor:
    """gamma(t), the effect of governments and society on the infection rate."""
    decline = torch.atan((parameters.t0 - time) / parameters.k)
    # The floor keeps the exponential clear of subnormal numbers, which are slow.
    resurgence = torch.exp((-0.5 * ((time - parameters.tj) / parameters.d).square()).clamp(min=-60))
    return torch.add(parameters.c * resurgence + 1, decline, alpha=2 / math.pi)


def mortality(parameters: Parameters, time: Tensor) -> Tensor:
    """mu(t), the share of infections that end in death."""
    excess = parameters.mu0 - LEAST_MORTALITY
    return torch.addcmul(parameters.mu0, excess * (-2 / math.pi), torch.atan(parameters.rm * time)).clamp(0, 1)
