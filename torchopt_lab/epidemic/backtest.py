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
from torchopt_lab.epidemic.fitting import FitResult, Fitter
from torchopt_lab.epidemic.forecast import Forecast, additions, forecast
from torchopt_lab.epidemic.reports import Reports

METHODS = ("blend", "naive", "delphi")
MEASURES = ("total", "new")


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
        """Each forecast's absolute error in percent, as (origins, ..., 2); NaN where nothing was reported.

        `total` is the mean over the days of the error in the running total (the thesis's MAPE). `new` is the error
        in all that was added by the last day, which old cases do not flatter.
        """
        predicted, actual = self._stacked(checks.one_of("method", method, METHODS)), self.actual
        missed = 100 * (predicted - actual).abs()
        if checks.one_of("measure", measure, MEASURES) == "new":
            missed, actual = missed[..., -1:], actual[..., -1:] - self._anchor[..., None]
        return torch.where(actual > 0, missed / actual, torch.nan).nanmean(-1)

    def median_error(self, method: str = "blend", measure: str = "total") -> Tensor:
        """The median of `errors` over dates and regions, for cases and for deaths."""
        return self.errors(method, measure).reshape(-1, 2).nanquantile(0.5, 0)

    def coverage(self) -> Tensor:
        """The share of reported days that fell inside their interval, to the nearest whole person."""
        low, high = self._stacked("low").round(), self._stacked("high").round()
        inside = ((low <= self.actual) & (self.actual <= high)).double()
        return inside.masked_fill((low + self.actual).isnan(), torch.nan).movedim(-2, 0).flatten(1).nanmean(1)

    def quantiles(self, level: float) -> Tensor:
        """The low and high scaled errors that held `level` of these forecasts, from which intervals are made."""
        return intervals.quantiles_of(self._scaled_errors, level)

    def __repr__(self) -> str:
        rows = {f"{method}, median error %": self.median_error(method) for method in METHODS}
        rows[f"inside the {self.level:.0%} interval, %"] = 100 * self.coverage()
        lines = (f"  {name:<28}{cases:7.2f}{deaths:8.2f}" for name, (cases, deaths) in rows.items())
        return "\n".join([f"{'Backtest':<30}  cases  deaths", *lines])

    def _stacked(self, field: str) -> Tensor:
        return torch.stack([getattr(series, field) for series in self.forecast], -2)


def backtest(
    fitter: Fitter, reports: Reports, origins: Sequence[int], days: int, level: float, budget: Budget
) -> Backtest:
    totals = reports.totals.detach()
    last = totals.shape[-1] - 1
    columns = checks.as_tensor("origins", origins)
    if columns.ndim != 1 or not len(columns) or not last:
        raise InputError("origins must list the columns to forecast from, each with at least one day after it.")
    chosen = checks.index_tensor("origins", columns, last).tolist()
    checks.check_memory("The backtest", 100 * len(chosen) * totals.numel(), "Test fewer dates or regions at a time.")
    known = torch.cat([pad(totals[..., : day + 1], (last - day, 0), value=torch.nan) for day in chosen])
    shape = torch.Size([len(chosen), *reports.shape])
    result, recent = fitter.fit(Reports(known, reports.population.detach().repeat(len(chosen)), shape), budget)
    added = additions(result.solution, recent, fitter.loss.detection, days)
    padded = pad(totals, (0, days), value=torch.nan)
    actual = torch.stack([padded[..., day + 1 : day + 1 + days] for day in chosen]).view(*shape, 2, days)
    scaled = intervals.scaled_errors(actual - recent.anchor[..., None], added.blend, added.usual_error)
    quantiles = totals.new_tensor(intervals.QUANTILES[level])
    predicted = forecast(added, recent, result.solution.initial.population, quantiles)
    return Backtest(predicted, actual, level, result, recent.anchor, scaled)
