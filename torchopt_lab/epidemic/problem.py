"""The least-squares problem of a fit: minimise |r(x)|^2 over twelve unbounded unknowns x for each region.

Unknown j stands for the point sigmoid(x_j) of the way through its range in `RANGES`. With C(t) and D(t) the model's
totals of cases and deaths, c(t) and d(t) the reported ones, and T the window's length, the residuals are

    weekly      (t/T)^2 (w(C, t) - w(c, t)),   (t/T)^2 (w(D, t) - w(d, t)) / 2,   PRIOR x
    published   (t/T) (C(t) - c(t)),           (t/T) b (D(t) - d(t))

where w(y, t) = log(y(t) - y(t - 7) + 10), and the balance b = min(c(T) / (3 d(T)), 10).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.epidemic.integrate import Flow, half_days
from torchopt_lab.epidemic.model import (
    HOSPITALISED,
    ONSET,
    RECOVERY,
    REMOVAL,
    Compartments,
    Parameters,
    care_fractions,
    mortality,
    response,
)
from torchopt_lab.epidemic.reports import WEEK, Window
from torchopt_lab.epidemic.runge_kutta import spread

LOSSES = ("weekly", "published")
PRIOR = 0.03
"""A weak ridge towards the middle of each range, which settles the unknowns that the data leave open."""
RANGES = {
    "alpha": (0.05, 2.0, True),
    "t0": (-1.0, 1.0, False),
    "k": (1.5, 200.0, True),
    "c": (0.0, 3.0, False),
    "tj": (0.0, 1.0, False),
    "d": (7.0, 100.0, True),
    "tau": (0.02, 0.5, True),
    "mu0": (0.002, 0.25, True),
    "rm": (-0.02, 0.25, False),
    "exposed": (0.1, 10.0, True),
    "infectious": (0.1, 10.0, True),
    "pending": (0.1, 10.0, True),
}
"""Low, high, and whether on a log scale. t0 and tj are in window lengths; the last three scale the initial state."""
UNKNOWNS = len(RANGES)

_WEEKLY_OFFSET = 10
"""Added before the logarithm, so that quiet weeks do not dominate."""
_DEATHS_DIVISOR, _MOST_BALANCE = 3, 10
"""The thesis's constants in the balance b."""
_LEAST_DEATHS = 1e-9
"""Keeps the balance defined where nobody has died."""
_UNIT_OFFSET, _UNIT_DIVISOR = 100, 10
"""The published residuals are counted in tenths of the window's new cases; the offset serves a window without any."""


class Targets(NamedTuple):
    """What the residuals compare with. Regions are the last axis."""

    observed: Tensor
    """(2, times, regions)."""
    weights: Tensor
    unit: Tensor
    """What the residuals were divided by, so that one damping suits all regions."""
    first: Tensor
    """(2, regions), the totals on day 0."""
    daily_cases: Tensor
    """The mean of the window's first week, which sizes the initial state."""
    length: Tensor
    population: Tensor

    def take(self, regions: Tensor) -> "Targets":
        return Targets(*(field[..., regions] for field in self))


class Loss(NamedTuple):
    name: str
    detection: float

    def targets(self, window: Window) -> Targets:
        length = window.length.double()
        days = torch.arange(window.totals.shape[-1], device=length.device)[:, None]
        recency = torch.where(days <= length, days / length, 0.0)
        if self.name == "weekly":
            unit = torch.ones_like(length)
            observed = torch.stack([_log_weekly(series) for series in window.steady.permute(1, 2, 0)])
            weights = torch.stack([recency[WEEK:] ** 2, recency[WEEK:] ** 2 / 2])
        else:
            observed = window.totals.permute(1, 2, 0)
            cases, deaths = observed[:, -1]
            balance = (cases / (_DEATHS_DIVISOR * deaths).clamp(min=_LEAST_DEATHS)).clamp(max=_MOST_BALANCE)
            new_cases = window.steady[:, 0, -1] - window.steady[:, 0, 0]
            unit = (new_cases + _UNIT_OFFSET).detach() / _UNIT_DIVISOR
            weights = torch.stack([recency, recency * balance]) / unit
        daily_cases = ((window.steady[:, 0, WEEK] - window.steady[:, 0, 0]) / WEEK).clamp(min=1)
        return Targets(observed, weights, unit, window.totals[..., 0].T, daily_cases, length, window.population)

    def residuals(self, unknowns: Tensor, targets: Targets) -> Tensor:
        """(residuals, copies, regions) for unknowns (12, copies, regions). Cases and deaths need only four states."""
        parameters, (susceptible, exposed, infectious, pending) = self._decode(unknowns, targets)
        weekly = self.name == "weekly"
        time = half_days(targets.observed.shape[1] - 1 + WEEK * weekly, susceptible)
        contact = response(parameters, time) * (parameters.alpha / targets.population)
        outflow = Flow(*spread(susceptible, exposed, infectious, contact).outflow)
        dying = outflow.times(mortality(parameters, time))
        dead = dying.total() - dying.fill(pending, parameters.tau) + pending
        curves = (self.detection * outflow.total(), self.detection * dead)
        blocks = []
        for curve, first, observed, weights in zip(
            curves, targets.first, targets.observed, targets.weights, strict=True
        ):
            modelled = _log_weekly(curve) if weekly else curve + first
            blocks.append((modelled - observed[:, None]) * weights[:, None])
        return torch.cat([*blocks, PRIOR * unknowns] if weekly else blocks)

    def model(self, unknowns: Tensor, targets: Targets) -> tuple[Parameters, Compartments]:
        """The parameters and all compartments on day 0, for unknowns (12, regions)."""
        parameters, (susceptible, exposed, infectious, pending) = self._decode(unknowns, targets)
        cases, deaths = targets.first
        removed = cases / self.detection
        dead = (deaths / self.detection).minimum(removed)
        # The removed people who are neither dead nor dying are recovering, as far as a steady flow explains.
        rest = (removed - dead - pending).clamp(min=0)
        flow, fractions = targets.daily_cases / self.detection, care_fractions(self.detection)
        # By Little's law, a compartment holds its inflow times the mean stay.
        stays = {care: fraction / RECOVERY[care] for care, fraction in fractions.items()}
        recovering = (flow * sum(stays.values())).minimum(rest)
        stores = {f"{care}R": recovering * stay / sum(stays.values()) for care, stay in stays.items()}
        stores |= {f"{care}D": pending * fraction for care, fraction in fractions.items()}
        totals = {"cases": cases, "deaths": deaths, "admissions": HOSPITALISED * cases}
        return parameters, Compartments(
            susceptible, exposed, infectious, R=rest - recovering, D=dead, **stores, **totals
        )

    def _decode(self, unknowns: Tensor, targets: Targets) -> tuple[Parameters, tuple[Tensor, ...]]:
        """The parameters, and S, E, I and all who are going to die, detected or not."""
        values = {
            name: _within(position, *limits)
            for (name, limits), position in zip(RANGES.items(), unknowns.sigmoid(), strict=True)
        }
        values["t0"], values["tj"] = values["t0"] * targets.length, values["tj"] * targets.length
        parameters = Parameters(*(values[name] for name in Parameters._fields))
        flow = targets.daily_cases / self.detection
        removed, dead = targets.first / self.detection
        exposed, infectious = values["exposed"] * flow / ONSET, values["infectious"] * flow / REMOVAL
        pending = values["pending"] * parameters.mu0 * flow / parameters.tau
        not_removed = targets.population - removed
        # Early in an outbreak the dying can outnumber the reported cases; they then come out of the susceptible.
        unreported = (pending - (removed - dead).clamp(min=0)).clamp(min=0)
        infected = exposed + infectious + unreported
        # The infected are scaled down where they would exceed the population.
        scale = (not_removed / infected).clamp(max=1)
        susceptible = (not_removed - infected).clamp(min=0)
        return parameters, (susceptible, exposed * scale, infectious * scale, pending - unreported * (1 - scale))


def _within(position: Tensor, low: float, high: float, logarithmic: bool) -> Tensor:
    return low * torch.exp(position * math.log(high / low)) if logarithmic else low + (high - low) * position


def _log_weekly(totals: Tensor) -> Tensor:
    """Weekly differences cancel weekday effects."""
    return ((totals[WEEK:] - totals[:-WEEK]).clamp(min=0) + _WEEKLY_OFFSET).log()
