"""From reported totals, with their gaps, falls and backlogs, to the window that is fitted."""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.types import TensorLike
from torchopt_lab.epidemic.simulate import require_range

WEEK = 7
LEAST_CASES = 100
"""A window starts no earlier than this total, as in the thesis."""
LEAST_DAYS = 14
"""The two weeks that a weekly growth rate needs."""
MOST_SILENT_DAYS = 14
"""The longest gap between a region's last full report and the forecast date that a forecast bridges."""
RECENT_DAYS = 28
"""The four weeks from which a forecast takes its trend and its weekday pattern."""
LEAST_REPORTS = 3
"""In those weeks. Two reports make a straight line, which shows no trend."""
_ESTABLISHED = (LEAST_CASES, 10)
"""Totals of cases and of deaths that no correction takes back to zero."""
_RISES_PER_FALL = 3
"""A series falls often if it has at most this many rises for each fall."""
_LARGEST_FALL, _SUM_OF_FALLS = 0.1, 0.45
"""It falls far if its relative falls, each capped at the first, pass the second: so four revisions are not enough."""
_BACKLOG_FACTOR, _BACKLOG_OFFSET = 2.5, 10
"""A day is a backlog past this multiple of its busiest neighbour plus this count, which lets small numbers jump."""
_BYTES_PER_DAY = 150
"""Of one region: about nine float64 copies of its two series, while they are cleaned."""


class Obstacle(IntEnum):
    NONE = 0
    SILENT = 1
    SHORT = 2
    SATURATED = 3
    SPARSE = 4
    FALLING = 5


REASONS = {
    Obstacle.SILENT: f"no report of both cases and deaths in the last {MOST_SILENT_DAYS} days",
    Obstacle.SHORT: f"fewer than {LEAST_DAYS} days of reports after reaching {LEAST_CASES} cases",
    Obstacle.SATURATED: "cases / detection leaves nobody susceptible; check the population, or raise the detection",
    Obstacle.SPARSE: f"fewer than {LEAST_REPORTS} reports of both cases and deaths in its last {RECENT_DAYS} days",
    Obstacle.FALLING: "its cases or deaths keep falling, as daily counts do and running totals do not",
}


class Reports(NamedTuple):
    totals: Tensor
    """(regions, 2, days) cumulative cases and deaths in float64, NaN where there is no report."""
    population: Tensor
    shape: torch.Size
    """The batch shape that `regions` flattens."""


class Window(NamedTuple):
    """Each region's days from model time 0 to `length`, its last full report. Later columns repeat that day."""

    totals: Tensor
    """(regions, 2, width + 1), with gaps interpolated."""
    steady: Tensor
    """The same, without falls and backlogs."""
    length: Tensor
    silence: Tensor
    """Days from the last full report to the forecast date."""
    latest: Tensor
    """(regions, 2), the last figure of each series."""
    population: Tensor
    obstacle: Tensor

    def take(self, regions: Tensor) -> "Window":
        return Window(*(field[regions] for field in self))

    def on_day(self, series: Tensor, days: Tensor) -> Tensor:
        """`series` (regions, 2, width + 1) on the given model days (regions, n), cut to the window."""
        return series.gather(-1, days.clamp(0, series.shape[-1] - 1)[:, None].expand(-1, 2, -1))


class Recent(NamedTuple):
    """What a forecast needs of the reports. The axis of length 2 holds cases and deaths.

    A saved model stores these fields by name.
    """

    anchor: Tensor
    """(..., 2), the totals of the last full report."""
    latest: Tensor
    """(..., 2), the last figure of each series, which may be later."""
    weekly: Tensor
    """(..., 2), what the week before the last full report added, as reported."""
    daily: Tensor
    """(..., 2, 28), the last days' additions without falls and backlogs; NaN before the window."""
    silence: Tensor
    """Days from the last full report to the forecast date."""


def read_reports(cases: TensorLike, deaths: TensorLike, population: TensorLike | float) -> Reports:
    cases = checks.float64_tensor("cases", cases, finite=False)
    series = {"cases": cases, "deaths": checks.float64_tensor("deaths", deaths, cases.device, finite=False)}
    people = checks.float64_tensor("population", population, cases.device)
    checks.same_device(population=people, **series)
    shape = batch_shape(population=(people, 0), **{name: (values, 1) for name, values in series.items()})
    if not 0 < cases.shape[-1] == series["deaths"].shape[-1]:
        raise InputError(
            f"cases and deaths need the same days as their last dimension, but their shapes are {tuple(cases.shape)} "
            f"and {tuple(series['deaths'].shape)}."
        )
    size = _BYTES_PER_DAY * shape.numel() * cases.shape[-1]
    checks.check_memory("Reading the reports", size, "Fit fewer regions at a time.")
    for name, values in series.items():
        known = checks.real_tensor(name, values.masked_fill(values.isnan(), 0))
        require_range(f"{name}, a running total,", known)
    require_range("population", people, 1)
    totals = torch.stack([values.expand(*shape, -1) for values in series.values()], -2)
    # Many files write 0 for a day without a report. Only earlier days decide, so a backtest learns nothing from this.
    established = totals.detach().nan_to_num().cummax(-1).values >= totals.new_tensor(_ESTABLISHED)[:, None]
    totals = totals.masked_fill(established & (totals == 0), torch.nan)
    return Reports(totals.reshape(-1, 2, cases.shape[-1]), people.expand(shape).flatten(), shape)


def last_window(totals: Tensor, population: Tensor, width: int, detection: float) -> Window:
    """At most `width` days up to each region's last full report, and none before it reached 100 cases."""
    days = torch.arange(totals.shape[-1], device=totals.device)
    known = ~totals.isnan()
    filled, full = _interpolated(totals, known, days), known.all(1)
    end = torch.where(full, days, -1).amax(-1)
    first = torch.where(full & (totals[:, 0] >= LEAST_CASES), days, len(days)).amin(-1)
    length, silence = (end - first).clamp(0, width), len(days) - 1 - end
    offsets = torch.arange(min(width, max(len(days) - 1, LEAST_DAYS)) + 1, device=totals.device)
    columns = (end - length)[:, None] + offsets.minimum(length[:, None])
    columns = columns.clamp(min=0)[:, None].expand(-1, 2, -1)
    inside = filled.gather(-1, columns)
    obstacle = torch.zeros_like(end)
    obstacle[filled[:, 0, -1].maximum(inside[:, 0, 0]) >= detection * population] = Obstacle.SATURATED
    obstacle[(full & (days >= end[:, None] - RECENT_DAYS)).sum(-1) < LEAST_REPORTS] = Obstacle.SPARSE
    obstacle[length < LEAST_DAYS] = Obstacle.SHORT
    obstacle[_keep_falling(totals.detach().gather(-1, columns)).any(-1)] = Obstacle.FALLING
    obstacle[(silence > MOST_SILENT_DAYS) | (end < 0)] = Obstacle.SILENT
    return Window(inside, _steadied(inside), length, silence, filled[..., -1], population, obstacle)


def recent_reports(window: Window) -> Recent:
    days = window.length[:, None] + torch.arange(-RECENT_DAYS, 1, device=window.length.device)
    totals = window.on_day(window.totals, days)
    daily = window.on_day(window.steady, days).diff().masked_fill(days[:, None, :-1] < 0, torch.nan)
    weekly = (totals[..., -1] - totals[..., -1 - WEEK]).clamp(min=0)
    return Recent(totals[..., -1], window.latest, weekly, daily, window.silence.double())


def refuse_daily_counts(window: Window) -> None:
    """One such region among many is only set aside. Where they are the rule, the rest are daily counts too."""
    falling = int((window.obstacle == Obstacle.FALLING).sum())
    if falling > (window.obstacle == Obstacle.NONE).sum():
        raise InputError(
            f"cases and deaths must be running totals, but in {falling:,} of {len(window.obstacle):,} region(s) they "
            "keep falling. If they are each day's new counts, pass their cumsum(-1)."
        )


def _keep_falling(totals: Tensor) -> Tensor:
    """Whether each series falls both often and far. Revisions are either rare or small."""
    known = totals > 0
    days = torch.where(known, torch.arange(totals.shape[-1], device=totals.device), 0).cummax(-1).values
    latest = totals.masked_fill(~known, torch.nan).gather(-1, days)
    change = (latest.diff() / latest[..., :-1]).nan_to_num()
    often = _RISES_PER_FALL * (change < 0).sum(-1) >= (change > 0).sum(-1)
    far = (-change).clamp(0, _LARGEST_FALL).sum(-1) > _SUM_OF_FALLS
    return often & far


def _interpolated(totals: Tensor, known: Tensor, days: Tensor) -> Tensor:
    """Straight lines across gaps, and the nearest report beyond the ends."""
    before = torch.where(known, days, -1).cummax(-1).values
    after = torch.where(known, days, len(days)).flip(-1).cummin(-1).values.flip(-1)
    before, after = torch.where(before < 0, after, before), torch.where(after == len(days), before, after)
    values = totals.masked_fill(~known, 0)
    low, high = (values.gather(-1, side.clamp(0, len(days) - 1)) for side in (before, after))
    return low + (high - low) * (days - before) / (after - before).clamp(min=1)


def _steadied(totals: Tensor) -> Tensor:
    """A fall counts as a day of none, and a backlog as the busiest other day within a week of it.

    Comparing with the busiest day, not the mean, leaves alone the regions that report once a week.
    """
    new = totals.diff().clamp(min=0)
    around = pad(_lasting(totals, new), (WEEK, WEEK)).unfold(-1, 2 * WEEK + 1, 1)
    busiest = torch.maximum(around[..., :WEEK].amax(-1), around[..., WEEK + 1 :].amax(-1))
    new = torch.where(new > _BACKLOG_FACTOR * busiest + _BACKLOG_OFFSET, busiest, new)
    return totals[..., :1] + pad(new, (1, 0)).cumsum(-1)


def _lasting(totals: Tensor, new: Tensor) -> Tensor:
    """Each day's rise, less what only makes up for a dip or is taken back within a week.

    Otherwise two such days would vouch for each other as ordinary ones.
    """
    before, after = totals[..., :-1], totals[..., 1:]
    peak = pad(before, (WEEK - 1, 0)).unfold(-1, WEEK, 1).amax(-1)
    trough = pad(after, (0, WEEK - 1), value=torch.inf).unfold(-1, WEEK, 1).amin(-1)
    above_peak = torch.where(after >= peak, after - peak, new)
    not_taken_back = torch.where(trough >= before, trough - before, new)
    return above_peak.minimum(not_taken_back)
