"""Fits DELPHI to each region's running totals of cases and deaths, and forecasts them. These are model projections."""

import argparse
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt_lab import InputError, Status, save
from torchopt_lab.cli import options, plots
from torchopt_lab.cli.job import Job
from torchopt_lab.epidemic.backtest import MEASURES, METHODS, Backtest, rolling_origins
from torchopt_lab.epidemic.forecast import Forecast
from torchopt_lab.epidemic.intervals import QUANTILES
from torchopt_lab.epidemic.model import DETECTION
from torchopt_lab.epidemic.problem import LOSSES
from torchopt_lab.epidemic.reports import LEAST_DAYS
from torchopt_lab.epidemic.simulate import MAX_DAYS
from torchopt_lab.files.tables.dates import parse_dates
from torchopt_lab.files.tables.labels import listing
from torchopt_lab.files.tables.writer import write_table
from torchopt_lab.files.tasks.series import DailyTotals, read_populations, read_series
from torchopt_lab.modules import DELPHI

_COUNTS = Forecast._fields
_COLUMNS = {"blend": "{}", "low": "{}_low", "high": "{}_high", "naive": "naive_{}", "delphi": "delphi_{}"}
_REGIONS_SHOWN, _REGIONS_DRAWN, _DAYS_DRAWN = 15, 5, 42
"""Few enough for one screen and one legend, with six weeks of reports before the forecast."""
_DEFAULT_WINDOW = 60
"""DELPHI's own default."""
_FIT_TIME_SHARE = 0.3
"""Of `--time-limit`, when a backtest follows: that fits many dates, and needs the rest."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("series", type=options.InputFile, metavar="SERIES", help="region, date, cases, deaths; running totals")
    add("--populations", type=options.InputFile, required=True, metavar="FILE", help="region, population")
    add("--until", metavar="DATE", help="the forecast date; later rows are not used (default: the last date)")
    add("--since", metavar="DATE", help="the first date to fit (default: 60 days before the forecast date)")
    add("--days", type=options.whole(1), default=14, metavar="N", help="how many days to forecast (default 14)")
    add("--out", type=options.TableFile, metavar="FILE", help="where to write the forecast")
    add("--level", type=float, choices=list(QUANTILES), default=0.8, help="of the intervals (default 0.8)")
    add("--backtest", action="store_true", help="measure the errors of forecasts from up to 13 earlier dates")
    add("--calibrate", action="store_true", help="backtest, and make the intervals from its errors")
    add("--loss", choices=LOSSES, default="weekly", help="what the fit minimises (default weekly)")
    add("--detection", type=options.positive, default=DETECTION, metavar="SHARE", help="of infections (default 0.2)")
    add("--daily", action="store_true", help="the counts are each day's new ones, not running totals")
    options.add_date_order(parser)
    options.add_save(parser, "store the fit, for allocate")
    options.add_plot(parser, "the regions with the most new cases")
    options.add_reading(parser)


def run(job: Job) -> None:
    args, report = job.args, job.report
    if args.days > MAX_DAYS:
        raise InputError(f"--days may be at most {MAX_DAYS:,}.")
    series, people, skipped = _read(job)
    data, today = [job.tensor(part) for part in (series.cases, series.deaths, people)], series.dates[-1]
    testing = args.backtest or args.calibrate
    model = _model(job, today, _FIT_TIME_SHARE if testing else 1.0)
    # The window of a region that is behind would otherwise reach back past --since.
    first = 0 if args.since is None else int((series.dates < _date(job, args.since, "--since")).sum())
    result = model.fit(data[0][:, first:], data[1][:, first:], data[2])
    skipped |= {series.regions[place]: reason for place, reason in result.skipped.items()}
    fitted = result.status != Status.FAILED
    if not fitted.any():
        reasons = "; ".join(f"{name}: {reason}" for name, reason in list(skipped.items())[:3])
        raise InputError(f"No region of {args.series} can be fitted on {today}. {reasons}.")
    test = _backtest(job, series, data) if testing and not result.interrupted else None
    whole = model.forecast(args.days, level=args.level, backtest=test if args.calibrate else None)
    places = fitted.nonzero()[:, 0].tolist()
    names, dates = [series.regions[place] for place in places], today + np.arange(1, args.days + 1)
    columns = {
        pattern.format(count): getattr(part, field)[fitted].round().long().cpu().numpy()
        for field, pattern in _COLUMNS.items()
        for count, part in zip(_COUNTS, whole, strict=True)
    }
    if args.out:
        keys = [("region", np.repeat(names, args.days).tolist()), ("date", np.tile(dates.astype(str), len(names)))]
        cells = [(name, values.ravel()) for name, values in columns.items()]
        write_table(args.out, [*keys, *cells, ("kind", ["model projection"] * len(names) * args.days)])
    if args.save:
        model.metadata = {"regions": series.regions, "date": str(today)}
        save(model, args.save)

    unfinished = int((result.status == Status.LIMIT).sum())
    report.record(status="limit" if unfinished else "converged", objective=result.objective.nansum())
    report.record(until=str(today), days=args.days, level=args.level, skipped=skipped, backtest=None)
    report.record(
        by_region=[{"region": name, **{key: columns[key][i, -1] for key in columns}} for i, name in enumerate(names)]
    )
    wrote = f"; wrote {args.out}" if args.out else ""
    report.say(f"Forecast {len(names):,} region(s) for the {args.days} days after {today}{wrote}")
    report.say("These are model projections: DELPHI blended with a damped trend. Naive carries last week forward.")
    busiest = np.argsort(columns["cases"][:, 0] - columns["cases"][:, -1], kind="stable")
    _show(job, names, columns, busiest[:_REGIONS_SHOWN], dates[-1])
    if test is not None:
        _show_backtest(job, test)
    if unfinished:
        report.note(f"{unfinished:,} fit(s) stopped before converging; their best point was used.")
    silences = zip(series.regions, model.get_buffer("silence").tolist(), strict=True)
    if behind := [f"{name} ({today - int(days)})" for name, days in silences if days > 0]:
        shown = listing(behind, _REGIONS_SHOWN)
        report.note(f"{len(behind):,} region(s) were forecast from an earlier report of cases and deaths: {shown}.")
    for name, reason in skipped.items():
        report.note(f"Skipped {name}: {reason}.")
    if args.plot:
        _plot(args.plot, series, {places[row]: row for row in busiest[:_REGIONS_DRAWN]}, columns, dates, args.level)


def _date(job: Job, text: str, flag: str) -> np.datetime64:
    return parse_dates([text.strip()], job.args.date_order, lambda _: flag)[0]


def _read(job: Job) -> tuple[DailyTotals, np.ndarray, dict[str, str]]:
    """The regions that have a population, their populations, and the others."""
    args = job.args
    until = None if args.until is None else _date(job, args.until, "--until")
    series = read_series(job.read(args.series), until=until, order=args.date_order, daily=args.daily)
    people = read_populations(job.read(args.populations), series.regions)
    known = ~np.isnan(people)
    if not known.any():
        raise InputError(f"{args.populations} has none of the regions, such as {series.regions[0]!r}. Add them.")
    names = np.array(series.regions, dtype=object)
    kept = DailyTotals(names[known].tolist(), series.first, series.cases[known], series.deaths[known])
    return kept, people[known], dict.fromkeys(names[~known], f"no population in {args.populations}")


def _model(job: Job, today: np.datetime64, share: float) -> DELPHI:
    args = job.args
    window = _DEFAULT_WINDOW if args.since is None else int((today - _date(job, args.since, "--since")).astype(int))
    if not LEAST_DAYS <= window <= MAX_DAYS:
        raise InputError(f"--since must lie {LEAST_DAYS} to {MAX_DAYS:,} days before the forecast date, {today}.")
    return DELPHI(window, loss=args.loss, detection=args.detection, time_limit=job.time_limit(share), seed=args.seed)


def _backtest(job: Job, series: DailyTotals, data: list[Tensor]) -> Backtest:
    days = job.args.days
    origins = rolling_origins(len(series.dates), days)
    if not origins:
        raise InputError(f"A backtest of {days} days needs {days + LEAST_DAYS + 1} days of reports. Lower --days.")
    cases, deaths, people = data
    test = _model(job, series.dates[-1], 1.0).backtest(cases, deaths, people, origins, days, level=job.args.level)
    job.report.record(backtest_dates=series.dates[origins].astype(str))
    return test


def _show(job: Job, names: list[str], columns: dict[str, np.ndarray], rows: np.ndarray, date: np.datetime64) -> None:
    def cells(row: int, count: str) -> list[Any]:
        blend, low, high, naive, _ = (int(columns[pattern.format(count)][row, -1]) for pattern in _COLUMNS.values())
        return [blend, f"{low:,} to {high:,}", naive]

    job.report.say()
    job.report.say(f"Totals on {date}" + (f", for the {len(rows)} busiest regions" if len(rows) < len(names) else ""))
    header = [name for count in _COUNTS for name in (count, f"{job.args.level:.0%} interval", "naive")]
    job.report.table(["region", *header], ([names[row], *cells(row, "cases"), *cells(row, "deaths")] for row in rows))


def _show_backtest(job: Job, test: Backtest) -> None:
    report, forecasts = job.report, int((test.result.status != Status.FAILED).sum())
    errors = {name: {measure: test.median_error(name, measure) for measure in MEASURES} for name in METHODS}
    summary = {
        name: {measure: dict(zip(_COUNTS, pair, strict=True)) for measure, pair in measures.items()}
        for name, measures in errors.items()
    }
    coverage = dict(zip(_COUNTS, test.coverage().tolist(), strict=True))
    report.record(backtest={"forecasts": forecasts, "coverage": coverage, **summary})
    report.say()
    if not forecasts:
        report.say("No region had enough data on an earlier date to be backtested.")
        return
    report.say(f"Median errors, in percent, of {forecasts:,} forecasts from {len(test.actual)} earlier date(s)")
    header = [f"{measure} {count}" for measure in MEASURES for count in _COUNTS]
    report.table(["method", *header], ([name, *torch.cat([*own.values()]).tolist()] for name, own in errors.items()))
    report.say(
        f"The built-in {test.level:.0%} intervals held {coverage['cases']:.0%} of the cases and "
        f"{coverage['deaths']:.0%} of the deaths."
        + (" The intervals above were made from these errors instead." if job.args.calibrate else "")
    )
    if unfinished := int((test.result.status == Status.LIMIT).sum()):
        report.note(f"{unfinished:,} of the backtest's fits stopped before converging.")


def _plot(
    path: str,
    series: DailyTotals,
    rows: dict[int, int],
    columns: dict[str, np.ndarray],
    dates: np.ndarray,
    level: float,
) -> None:
    """`rows` leads from a region's place in the series to its row in the columns."""
    with plots.drawing(path, panels=2) as panels:
        for axes, count in zip(panels, _COUNTS, strict=True):
            for shade, (place, row) in enumerate(rows.items()):
                colour, reported = f"C{shade}", getattr(series, count)[place, -_DAYS_DRAWN:]
                blend, low, high, naive, _ = (columns[pattern.format(count)][row] for pattern in _COLUMNS.values())
                axes.plot(series.dates[-_DAYS_DRAWN:], reported, ".", color=colour, markersize=3)
                axes.plot(dates, blend, color=colour, label=" " + plots.label(series.regions[place]))
                axes.plot(dates, naive, "--", color=colour, linewidth=1)
                axes.fill_between(dates, low, high, color=colour, alpha=0.2, linewidth=0)
            axes.set_ylabel(f"total {count}")
            axes.yaxis.set_major_formatter("{x:,.0f}")
            axes.tick_params("x", labelrotation=30)
        panels[0].legend()
        panels[0].figure.suptitle(f"Model projections with {level:.0%} intervals; the dashed lines are naive forecasts")
