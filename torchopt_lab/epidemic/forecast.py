"""Projections of a fitted model, and forecasts: DELPHI's own, the naive one, and the blend that beats both.

With g a part of the recent daily growth rate, the blend's addition on day h is

    trend(h) = last week's daily mean * exp(g (0.9 + 0.9^2 + ... + 0.9^h))
    blend(h) = ((1 - w) trend(h) + w DELPHI(h)) * the weekday's usual multiple,

where DELPHI's additions are first scaled to last week's level. The weights and limits were chosen by backtests on the
US states. A pair holds one for cases and one for deaths.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.epidemic import intervals
from torchopt_lab.epidemic.integrate import half_days, integrate
from torchopt_lab.epidemic.model import Compartments, Parameters, response
from torchopt_lab.epidemic.policies import Scenario
from torchopt_lab.epidemic.reports import MOST_SILENT_DAYS, WEEK, Recent
from torchopt_lab.epidemic.simulate import BYTES_PER_DAY, MAX_DAYS
from torchopt_lab.epidemic.solve import Fit

_DELPHI_WEIGHT = (0.2, 0.3)
"""w above. It is small because DELPHI alone loses to the naive forecast."""
_GROWTH_KEPT = (0.6, 0.85)
"""The part of the recent growth rate that the trend carries on."""
_STEEPEST_GROWTH = (0.1, 0.05)
"""A cap on the daily growth rate, so that one odd week cannot run away."""
_WEEK_BEFORE_WEIGHT = (0.0, 0.3)
"""Of the week before last in the trend's level, which steadies the small counts of deaths."""
_DAILY_FADE = 0.9
"""The part of a day's growth that is left on the next."""
_WEEKDAY_WEIGHT = 0.7
"""The part of the weekday pattern that is kept, since four weeks estimate it roughly."""
_QUIET = 5.0
"""Added to weekly counts before dividing them, so that a few cases make no trend."""


class Series(NamedTuple):
    """Totals (..., days) for the days after the forecast date. A skipped region holds NaN."""

    blend: Tensor
    """The forecast: DELPHI blended with a damped trend."""
    low: Tensor
    """The lower end of the interval about the blend."""
    high: Tensor
    """Its upper end."""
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


def project(fit: Fit, detection: float, days: int, scenario: Scenario | None) -> Compartments:
    """The model from the forecast date on, as (..., days + 1)."""
    if scenario is not None and not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Switch, Sooner or NoResponse, not {scenario!r}.")
    return _course(fit, detection, fit.today, checks.whole_number("days", days, 0, MAX_DAYS), scenario)


def on_forecast_date(fit: Fit, detection: float) -> tuple[Tensor, Parameters, Compartments]:
    """Which regions were fitted, and their parameters and compartments on the forecast date."""
    fitted = ~fit.today.isnan()
    state = Compartments(*(people[fitted, 0] for people in _course(fit, detection, fit.today, 0)))
    return fitted, Parameters(*(values[fitted] for values in fit.parameters)), state


def _course(fit: Fit, detection: float, first: Tensor, days: int, scenario: Scenario | None = None) -> Compartments:
    """The model from each region's day `first` for `days` days, as (..., days + 1)."""
    columns = first.nan_to_num().long()[..., None] + torch.arange(days + 1, device=first.device)
    last = int(columns.max())
    size = BYTES_PER_DAY * last * first.numel()
    checks.check_memory("The projection", size, "Ask for fewer regions or days at a time.", first.device)
    time = half_days(last, first)
    gamma = response(fit.parameters, time) if scenario is None else scenario.gamma(fit.parameters, time, fit.today)
    course = integrate(fit.parameters, fit.initial, gamma, detection)
    return Compartments(*(people.gather(-1, columns) for people in course))


def additions(fit: Fit, recent: Recent, detection: float, days: int) -> Additions:
    # From the last full report, which may lie before the forecast date.
    ahead = torch.arange(1, days + MOST_SILENT_DAYS + 1, device=fit.today.device)
    course = _course(fit, detection, fit.today - recent.silence - WEEK, WEEK + len(ahead))
    daily = torch.stack([course.cases, course.deaths], -2).diff().clamp(min=0)
    weeks, delphi = recent.daily.unflatten(-1, (-1, WEEK)), daily[..., WEEK:]
    # DELPHI gives the shape, but its level is set to last week's.
    reported_week, modelled_week = weeks[..., -1, :].sum(-1, keepdim=True), daily[..., :WEEK].sum(-1, keepdim=True)
    levelled = delphi * (reported_week + _QUIET) / (modelled_week + _QUIET)
    mixed = _trend(weeks.sum(-1), ahead).lerp(levelled, _pair(_DELPHI_WEIGHT, daily))
    blend = (mixed * _weekdays(weeks)[..., (ahead - 1) % WEEK]).cumsum(-1)
    naive = recent.weekly[..., None] / WEEK * ahead
    since_report = Additions(blend, naive, delphi.cumsum(-1), intervals.usual_size(blend, ahead))
    columns = recent.silence.nan_to_num().long()[..., None, None] + ahead[:days] - 1
    return Additions(*(added.gather(-1, columns.expand(*added.shape[:-1], -1)) for added in since_report))


def forecast(added: Additions, recent: Recent, population: Tensor, quantiles: Tensor) -> Forecast:
    low, high = intervals.bounds(added.blend, added.usual_error, quantiles)
    totals = [
        (recent.anchor[..., None] + addition).minimum(population[..., None, None]).maximum(recent.latest[..., None])
        for addition in (added.blend, low, high, added.naive, added.delphi)
    ]
    return Forecast(*(Series(*(total[..., series, :] for total in totals)) for series in range(2)))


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
    faded_days = (_DAILY_FADE ** ahead.to(weekly)).cumsum(0)
    return level / WEEK * (growth * faded_days).exp()


def _weekdays(weeks: Tensor) -> Tensor:
    """Each weekday's usual multiple of the mean, drawn towards one."""
    multiples = ((weeks + 1) / (weeks + 1).mean(-1, keepdim=True)).nanmean(-2)
    return 1 + _WEEKDAY_WEIGHT * (multiples - 1)
