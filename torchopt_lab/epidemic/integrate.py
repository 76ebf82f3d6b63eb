"""DELPHI's equations in one-day steps of fourth order. Time is the first axis here, so that each day is contiguous.

Only S, E and I interact, and only they go through Runge-Kutta. Every other compartment is a store that fills from
the outflow of I and drains at a constant rate, which takes one operation a day. For x' = f(t) - a x, Simpson's rule
on the exact solution gives

    x(t + 1) = e^-a x(t) + (e^-a f(t) + 4 e^(-a/2) f(t + 1/2) + f(t + 1)) / 6.
"""

from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.epidemic.model import (
    RECOVERY,
    Compartments,
    Parameters,
    care_fractions,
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
        # Simpson's rule, (start + 4 middle + end) / 6.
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
    fractions, stores = care_fractions(detection), {}
    for care, fraction in fractions.items():
        recovery = torch.full_like(initial.S, RECOVERY[care])
        for name, flow, drain in ((f"{care}R", recovering, recovery), (f"{care}D", dying, parameters.tau)):
            inflow = Flow(*(fraction * rate for rate in flow))
            stores[name] = inflow.fill(getattr(initial, name), drain)

    def left(entered: Tensor, *names: str) -> Tensor:
        # What entered and is no longer there has left, so the population is conserved to rounding.
        return (entered - sum(stores[name] - stores[name][0] for name in names)).clamp(min=0)

    removed, fatal = outflow.total(), dying.total()
    trajectory = Compartments(
        S=course.S,
        E=course.E,
        I=course.I,
        R=initial.R + left(removed - fatal, "UR", "HR", "QR"),
        D=initial.D + left(fatal, "UD", "HD", "QD"),
        cases=initial.cases + detection * removed,
        deaths=initial.deaths + left(detection * fatal, "HD", "QD"),
        admissions=initial.admissions + fractions["H"] * removed,
        **stores,
    )
    return Compartments(*(people.movedim(0, -1) for people in trajectory))
