"""The least-squares problem of a fit: twelve unbounded unknowns for each region, and their residuals."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.epidemic.integrate import Flow, half_days
from torchopt_lab.epidemic.model import (
    HOME_RECOVERY,
    HOSPITAL_RECOVERY,
    HOSPITALISED,
    ONSET,
    REMOVAL,
    Compartments,
    Parameters,
    mortality,
    response,
)
from torchopt_lab.epidemic.reports import WEEK, Window
from torchopt_lab.epidemic.runge_kutta import spread

LOSSES = ("weekly", "published")
PRIOR = 0.03
# Low, high, and whether on a log scale. t0 and tj are in window lengths; the last three scale the initial state.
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
UNKNOWNS = len(RANGES)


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
    length: Tensor
    population: Tensor

    def take(self, regions: Tensor) -> "Targets":
        return Targets(*(part[..., regions] for part in self))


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
            balance = (cases / (3 * deaths).clamp(min=1e-9)).clamp(max=10)
            unit = (window.steady[:, 0, -1] - window.steady[:, 0, 0] + 100).detach() / 10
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
        gone = dying.total() - dying.fill(pending, parameters.tau) + pending
        curves = (self.detection * outflow.total(), self.detection * gone)
        parts = [
            ((_log_weekly(curve) if weekly else curve + first) - observed[:, None]) * weights[:, None]
            for curve, first, observed, weights in zip(
                curves, targets.first, targets.observed, targets.weights, strict=True
            )
        ]
        return torch.cat([*parts, PRIOR * unknowns] if weekly else parts)

    def model(self, unknowns: Tensor, targets: Targets) -> tuple[Parameters, Compartments]:
        """The parameters and all compartments on day 0, for unknowns (12, regions)."""
        parameters, (susceptible, exposed, infectious, pending) = self._decode(unknowns, targets)
        cases, deaths = targets.first
        removed = cases / self.detection
        dead = (deaths / self.detection).minimum(removed)
        # The removed people who are neither dead nor dying are recovering, as far as a steady flow explains.
        rest = (removed - dead - pending).clamp(min=0)
        hospital, flow = self.detection * HOSPITALISED, targets.daily_cases / self.detection
        shares = {"U": 1 - self.detection, "H": hospital, "Q": self.detection - hospital}
        stays = {
            place: share / (HOSPITAL_RECOVERY if place == "H" else HOME_RECOVERY) for place, share in shares.items()
        }
        recovering = (flow * sum(stays.values())).minimum(rest)
        stores = {f"{place}R": recovering * stay / sum(stays.values()) for place, stay in stays.items()}
        stores |= {f"{place}D": pending * share for place, share in shares.items()}
        totals = {"cases": cases, "deaths": deaths, "admissions": HOSPITALISED * cases}
        return parameters, Compartments(
            susceptible, exposed, infectious, R=rest - recovering, D=dead, **stores, **totals
        )

    def _decode(self, unknowns: Tensor, targets: Targets) -> tuple[Parameters, tuple[Tensor, ...]]:
        """The parameters, and S, E, I and all who are going to die, detected or not."""
        values = {
            name: low * torch.exp(share * math.log(high / low)) if logarithmic else low + (high - low) * share
            for (name, (low, high, logarithmic)), share in zip(RANGES.items(), unknowns.sigmoid(), strict=True)
        }
        values["t0"], values["tj"] = values["t0"] * targets.length, values["tj"] * targets.length
        parameters = Parameters(*(values[name] for name in Parameters._fields))
        flow, (removed, dead) = targets.daily_cases / self.detection, targets.first / self.detection
        exposed, infectious = values["exposed"] * flow / ONSET, values["infectious"] * flow / REMOVAL
        pending = values["pending"] * parameters.mu0 * flow / parameters.tau
        room = targets.population - removed
        # Early in an outbreak the dying can outnumber the reported cases; they then come out of the susceptible.
        unreported = (pending - (removed - dead).clamp(min=0)).clamp(min=0)
        infected = exposed + infectious + unreported
        fits = (room / infected).clamp(max=1)
        susceptible = (room - infected).clamp(min=0)
        return parameters, (susceptible, exposed * fits, infectious * fits, pending - unreported * (1 - fits))


def _log_weekly(totals: Tensor) -> Tensor:
    """Weekly differences cancel weekday effects, and the offset keeps quiet weeks from dominating."""
    return ((totals[WEEK:] - totals[:-WEEK]).clamp(min=0) + 10).log()
