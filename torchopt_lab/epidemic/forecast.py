"""Projections of a fitted model, and forecasts: DELPHI's own, the naive one, and the blend that beats both."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.checks import check_memory
from torchopt_lab.epidemic import intervals
from torchopt_lab.epidemic.fitting import Fit, Recent
from torchopt_lab.epidemic.integrate import half_days, integrate
from torchopt_lab.epidemic.model import Compartments, response
from torchopt_lab.epidemic.policies import Scenario
from torchopt_lab.epidemic.reports import MOST_SILENT_DAYS, WEEK

# Chosen by backtests on the US states. Pairs are for cases and for deaths.
_DELPHI_WEIGHT = (0.2, 0.3)
_GROWTH_KEPT = (0.6, 0.85)
_STEEPEST_GROWTH = (0.1, 0.05)
_WEEK_BEFORE_WEIGHT = (0.0, 0.3)
_DAILY_FADE = 0.9
_WEEKDAY_WEIGHT = 0.7
# Added to weekly counts before dividing them, so that a few cases make no trend.
_QUIET = 5.0


class Series(NamedTuple):
    """Totals (..., days) for the days after the forecast date. A skipped region holds NaN."""

    blend: Tensor
    """The forecast: DELPHI blended with a damped trend."""
    low: Tensor
    high: Tensor
    naive: Tensor
    """Last week's daily mean carried forward."""
    delphi: Tensor
    """The last report plus what DELPHI alone adds."""


class Forecast(NamedTuple):
    """The running totals that are expected, of detected cases and of detected deaths."""

    cases: Series
    deaths: Series


class Additions(NamedTuple):
    """What each method adds to the last full report, as (..., 2, days)."""

    blend: Tensor
    naive: Tensor
    delphi: Tensor
    usual_error: Tensor


def project(fit: Fit, detection: float, first: Tensor, days: int, scenario: Scenario | None = None) -> Compartments:
    """The model from each region's day `first` for `days` days, as (..., days + 1)."""
    columns = first.nan_to_num().long()[..., None] + torch.arange(days + 1, device=first.device)
    last = int(columns.max())
    check_memory("The projection", 400 * last * first.numel(), "Ask for fewer regions or days at a time.")
    time = half_days(last, first)
    gamma = response(fit.parameters, time) if scenario is None else scenario.gamma(fit.parameters, time, fit.today)
    return Compartments(
        *(part.gather(-1, columns) for part in integrate(fit.parameters, fit.initial, gamma, detection))
    )


def additions(fit: Fit, recent: Recent, detection: float, days: int) -> Additions:
    # From the last full report, which may lie before the forecast date.
    ahead = torch.arange(1, days + MOST_SILENT_DAYS + 1, device=fit.today.device)
    course = project(fit, detection, fit.today - recent.silence - WEEK, WEEK + len(ahead))
    daily = torch.stack([course.cases, course.deaths], -2).diff().clamp(min=0)
    weeks, delphi = recent.daily.unflatten(-1, (-1, WEEK)), daily[..., WEEK:]
    # DELPHI gives the shape, but its level is set to last week's.
    levelled = delphi * (weeks[..., -1, :].sum(-1, keepdim=True) + _QUIET) / (daily[..., :WEEK].sum(-1, True) + _QUIET)
    mixed = _trend(weeks.sum(-1), ahead).lerp(levelled, _pair(_DELPHI_WEIGHT, daily))
    blend = (mixed * _weekdays(weeks)[..., (ahead - 1) % WEEK]).cumsum(-1)
    parts = blend, recent.weekly[..., None] / WEEK * ahead, delphi.cumsum(-1), intervals.usual_size(blend, ahead)
    columns = recent.silence.nan_to_num().long()[..., None, None] + ahead[:days] - 1
    return Additions(*(part.gather(-1, columns.expand(*part.shape[:-1], -1)) for part in parts))


def forecast(added: Additions, recent: Recent, population: Tensor, quantiles: Tensor) -> Forecast:
    low, high = intervals.bounds(added.blend, added.usual_error, quantiles)
    totals = [
        (recent.anchor[..., None] + part).minimum(population[..., None, None]).maximum(recent.latest[..., None])
        for part in (added.blend, low, high, added.naive, added.delphi)
    ]
    return Forecast(*(Series(*(part[..., series, :] for part in totals)) for series in range(2)))


def _pair(values: tuple[float, float], like: Tensor) -> Tensor:
    return like.new_tensor(values)[:, None]


def _trend(weekly: Tensor, ahead: Tensor) -> Tensor:
    """Daily additions that carry on part of the recent growth, which fades.

    Deaths are too few to show their own growth, and follow cases: they take that of the last two weeks' cases.
    """
    cases = (weekly[..., 0, :] + _QUIET).log()
    one_week, two_weeks = (cases[..., -1] - cases[..., -2]) / WEEK, (cases[..., -1] - cases[..., -3]) / (2 * WEEK)
    growth = torch.stack([one_week, torch.where(two_weeks.isnan(), one_week, two_weeks)], -1)[..., None]
    steepest = _pair(_STEEPEST_GROWTH, weekly)
    growth = growth.clamp(-steepest, steepest) * _pair(_GROWTH_KEPT, weekly)
    level = weekly[..., -1:].lerp(weekly[..., -2:-1] * (WEEK * growth).exp(), _pair(_WEEK_BEFORE_WEIGHT, weekly))
    return level / WEEK * (growth * (_DAILY_FADE ** ahead.to(weekly)).cumsum(0)).exp()


def _weekdays(weeks: Tensor) -> Tensor:
    """Each weekday's usual multiple of the mean, drawn towards one."""
    multiples = ((weeks + 1) / (weeks + 1).mean(-1, keepdim=True)).nanmean(-2)
    return 1 + _WEEKDAY_WEIGHT * (multiples - 1)
