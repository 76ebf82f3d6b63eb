"""DELPHI's equations in one-day steps of fourth order. Time is the first axis here, so that each day is contiguous.

Only S, E and I interact, and only they go through Runge-Kutta. Every other compartment is a store that fills from
the outflow of I and drains at a constant rate, which takes one operation a day.
"""

from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.epidemic.model import (
    HOME_RECOVERY,
    HOSPITAL_RECOVERY,
    HOSPITALISED,
    Compartments,
    Parameters,
    mortality,
)
from torchopt_lab.epidemic.runge_kutta import spread


class Flow(NamedTuple):
    """People a day, (days, ...), at the start, middle and end of each day."""

    start: Tensor
    middle: Tensor
    end: Tensor

    def times(self, share: Tensor) -> "Flow":
        """The part of it given by `share`, on the half-day grid."""
        return Flow(self.start * share[:-1:2], self.middle * share[1::2], self.end * share[2::2])

    def total(self) -> Tensor:
        """The running total, from zero on day 0."""
        daily = self.start.lerp(self.end, 0.5).lerp_(self.middle, 2 / 3)
        # Not cumsum, which is several times slower along a first axis.
        return torch.stack(list(accumulate(daily.unbind(), initial=torch.zeros_like(daily[0]))))

    def fill(self, level: Tensor, drain: Tensor) -> Tensor:
        """The daily level of a store that this flow fills, by Simpson's rule on the exact decay."""
        half = torch.exp(-drain / 2)
        kept = half.square()
        arrivals = (self.end / 6).addcmul_(self.middle, half * (4 / 6)).addcmul_(self.start, kept / 6)
        levels = [level.expand_as(arrivals[0])]
        for arrived in arrivals.unbind():
            levels.append(torch.addcmul(arrived, levels[-1], kept))
        return torch.stack(levels)


def half_days(days: int, like: Tensor) -> Tensor:
    """0, 0.5, ..., days, as a first axis before those of `like`."""
    return (torch.arange(2 * days + 1, dtype=like.dtype, device=like.device) / 2).view(-1, *[1] * like.ndim)


def integrate(parameters: Parameters, initial: Compartments, gamma: Tensor, detection: float) -> Compartments:
    """Every compartment as (..., days + 1), from tensors of one shape (...) and `gamma` on the half-day grid."""
    contact = parameters.alpha * gamma / initial.population
    course = spread(initial.S, initial.E, initial.I, contact)
    outflow = Flow(*course.outflow)
    dying_share = mortality(parameters, half_days(len(gamma) // 2, initial.S))
    dying, recovering = outflow.times(dying_share), outflow.times(1 - dying_share)
    hospital = detection * HOSPITALISED
    shares = {"U": 1 - detection, "H": hospital, "Q": detection - hospital}
    stores = {}
    for place, share in shares.items():
        recovery = torch.full_like(initial.S, HOSPITAL_RECOVERY if place == "H" else HOME_RECOVERY)
        for name, flow, drain in ((f"{place}R", recovering, recovery), (f"{place}D", dying, parameters.tau)):
            stores[name] = Flow(*(share * part for part in flow)).fill(getattr(initial, name), drain)

    def left(entered: Tensor, *names: str) -> Tensor:
        # What entered and is no longer there has left, so the population is conserved to rounding.
        return (entered - sum(stores[name] - stores[name][0] for name in names)).clamp(min=0)

    removed, doomed = outflow.total(), dying.total()
    trajectory = Compartments(
        S=course.S,
        E=course.E,
        I=course.I,
        R=initial.R + left(removed - doomed, "UR", "HR", "QR"),
        D=initial.D + left(doomed, "UD", "HD", "QD"),
        cases=initial.cases + detection * removed,
        deaths=initial.deaths + left(detection * doomed, "HD", "QD"),
        admissions=initial.admissions + hospital * removed,
        **stores,
    )
    return Compartments(*(part.movedim(0, -1) for part in trajectory))
