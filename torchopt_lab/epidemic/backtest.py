"""Rolling backtests. Each date's fit is handed only the reports up to that date."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget
from torchopt_lab.epidemic import intervals
from torchopt_lab.epidemic.forecast import Forecast, additions, forecast
from torchopt_lab.epidemic.reports import LEAST_DAYS, Recent, Reports
from torchopt_lab.epidemic.simulate import MAX_DAYS
from torchopt_lab.epidemic.solve import Fit, FitResult, Settings, solve

METHODS = ("blend", "naive", "delphi")
MEASURES = ("total", "new")
_ROLLING_DATES, _ROLLING_SPACING = 13, 14
"""Half a year of forecast dates, spaced so that forecasts of the default 14 days do not overlap."""
_BYTES_PER_COUNT = 100
"""About a dozen float64 copies of the reports for each date, while they are shifted and cleaned."""


@dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """Forecasts beside what happened. Leading dimensions are (origins, ...); pairs are for cases and for deaths."""

    forecast: Forecast
    actual: Tensor
    """(origins, ..., 2, days), NaN where there is no report."""
    level: float
    result: FitResult
    _anchor: Tensor
    _scaled_errors: Tensor

    def errors(self, method: str = "blend", measure: str = "total") -> Tensor:
        """Each forecast's absolute error in percent.

        Args:
            method: `blend`, `naive` or `delphi`.
            measure: `total` is the mean over the days of the error in the running total (the thesis's MAPE). `new` is
                the error in all that was added by the last day, which old cases do not flatter.

        Returns:
            (origins, ..., 2), with NaN where nothing was reported.
        """
        predicted, actual = self._stacked(checks.one_of("method", method, METHODS)), self.actual
        missed = 100 * (predicted - actual).abs()
        if checks.one_of("measure", measure, MEASURES) == "new":
            missed, actual = missed[..., -1:], actual[..., -1:] - self._anchor[..., None]
        return torch.where(actual > 0, missed / actual, torch.nan).nanmean(-1)

    def median_error(self, method: str = "blend", measure: str = "total") -> Tensor:
        """The median of `errors` over dates and regions.

        Args:
            method: As for `errors`.
            measure: As for `errors`.

        Returns:
            One for cases and one for deaths.
        """
        return self.errors(method, measure).reshape(-1, 2).nanquantile(0.5, 0)

    def coverage(self) -> Tensor:
        """The share of reported days that fell inside their interval, to the nearest whole person.

        Returns:
            One for cases and one for deaths.
        """
        low, high = self._stacked("low").round(), self._stacked("high").round()
        inside = ((low <= self.actual) & (self.actual <= high)).double()
        inside = inside.masked_fill((low + self.actual).isnan(), torch.nan)
        return inside.movedim(-2, 0).flatten(1).nanmean(1)

    def quantiles(self, level: float) -> Tensor:
        """The scaled errors from which intervals are made.

        Args:
            level: The share of these forecasts that the interval holds.

        Returns:
            (2, 2): for cases and for deaths, the low and the high quantile.

        Raises:
            InputError: If the backtest holds fewer than 20 forecasts.
        """
        return intervals.quantiles_of(self._scaled_errors, level)

    def __repr__(self) -> str:
        rows = {f"{method}, median error %": self.median_error(method) for method in METHODS}
        rows[f"inside the {self.level:.0%} interval, %"] = 100 * self.coverage()
        lines = (f"  {name:<28}{cases:7.2f}{deaths:8.2f}" for name, (cases, deaths) in rows.items())
        return "\n".join([f"{'Backtest':<30}  cases  deaths", *lines])

    def _stacked(self, field: str) -> Tensor:
        return torch.stack([getattr(series, field) for series in self.forecast], -2)


def rolling_origins(reported_days: int, days: int) -> range:
    """The latest columns, in order, that have enough reports to be fitted and `days` days after them."""
    return range(reported_days - 1 - days, LEAST_DAYS - 1, -_ROLLING_SPACING)[:_ROLLING_DATES][::-1]


def calibrated_forecast(
    fit: Fit, recent: Recent, detection: float, days: int, level: float, test: Backtest | None
) -> Forecast:
    """A forecast whose intervals come from the errors of `test`, or else from the built-in ones."""
    level = intervals.check_level(level)
    if test is not None and not isinstance(test, Backtest):
        raise InputError(f"backtest must be what DELPHI.backtest returned, not {test!r}.")
    quantiles = fit.today.new_tensor(intervals.QUANTILES[level]) if test is None else test.quantiles(level)
    added = additions(fit, recent, detection, checks.whole_number("days", days, 1, MAX_DAYS))
    return forecast(added, recent, fit.initial.population, quantiles.to(fit.today))


def backtest(
    settings: Settings, reports: Reports, origins: Sequence[int], days: int, level: float, budget: Budget
) -> Backtest:
    days, level = checks.whole_number("days", days, 1, MAX_DAYS), intervals.check_level(level)
    totals = reports.totals.detach()
    last = totals.shape[-1] - 1
    columns = checks.as_tensor("origins", origins)
    if columns.ndim != 1 or not len(columns) or not last:
        raise InputError("origins must list the columns to forecast from, each with at least one day after it.")
    chosen = checks.index_tensor("origins", columns, last).tolist()
    size = _BYTES_PER_COUNT * len(chosen) * totals.numel()
    checks.check_memory("The backtest", size, "Test fewer dates or regions at a time.")
    # Each date's reports are shifted to end in the last column, so that one batched fit serves all dates.
    known = torch.cat([pad(totals[..., : day + 1], (last - day, 0), value=torch.nan) for day in chosen])
    shape = torch.Size([len(chosen), *reports.shape])
    result, recent = solve(settings, Reports(known, reports.population.detach().repeat(len(chosen)), shape), budget)
    added = additions(result.solution, recent, settings.loss.detection, days)
    padded = pad(totals, (0, days), value=torch.nan)
    actual = torch.stack([padded[..., day + 1 : day + 1 + days] for day in chosen]).view(*shape, 2, days)
    scaled = intervals.scaled_errors(actual - recent.anchor[..., None], added.blend, added.usual_error)
    quantiles = totals.new_tensor(intervals.QUANTILES[level])
    predicted = forecast(added, recent, result.solution.initial.population, quantiles)
    return Backtest(predicted, actual, level, result, recent.anchor, scaled)
