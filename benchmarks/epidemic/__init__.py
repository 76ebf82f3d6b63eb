"""DELPHI's fit beside SciPy's, and its forecasts beside the naive one and the thesis's."""

from functools import partial

import numpy as np
import torch

from benchmarks.epidemic import peer
from benchmarks.harness import data_file
from torchopt_lab.epidemic import intervals
from torchopt_lab.epidemic.model import DETECTION
from torchopt_lab.epidemic.reports import last_window
from torchopt_lab.files.tables.reader import read_table
from torchopt_lab.files.tasks.series import read_populations, read_series
from torchopt_lab.modules import DELPHI

FILES = {"states": "us_states_daily.csv", "countries": "countries_daily.csv"}
FIRST_DATE = np.datetime64("2020-04-27")
PUBLISHED = {"2020-04-27": (8.5, 7.8), "2020-09-21": (5.2, 3.0)}


def load(kind, until=None):
    series = read_series(read_table(data_file(f"epidemic/{FILES[kind]}")), until=until and np.datetime64(until))
    people = read_populations(read_table(data_file("epidemic/populations.csv")), series.regions)
    return series, [torch.from_numpy(part) for part in (series.cases, series.deaths, people)]


def fitting(bench):
    cases, deaths, people = load("states", "2020-09-21")[1]
    windows = list(
        zip(
            last_window(torch.stack([cases, deaths], 1), people, 60, DETECTION).steady.numpy(),
            people.tolist(),
            strict=True,
        )
    )

    def loss(answers):
        exact = (peer.residuals(z, *window, rtol=1e-9) for z, window in zip(answers, windows, strict=True))
        return f"loss {sum((found**2).sum() for found in exact):.4f}"

    contenders = {
        "DELPHI, 4 starts": lambda: DELPHI().fit(cases, deaths, people).unknowns.numpy(),
        "DELPHI, 1 start": lambda: DELPHI(starts=1).fit(cases, deaths, people).unknowns.numpy(),
        # The loosest tolerances that come near our loss; at SciPy's default rtol of 1e-3 it is several percent higher.
        "SciPy, 1 start": lambda: [peer.fit(*window, rtol=1e-4, ftol=1e-4) for window in windows],
    }
    bench.compare(contenders, loss)


def pair(values):
    return " / ".join(f"{value:.3g}" for value in values)


def thesis_dates(bench):
    series, data = load("states")
    for date, published in PUBLISHED.items():
        origin = [int((np.datetime64(date) - series.first).astype(int))]
        default, thesis = (DELPHI(loss=loss).backtest(*data, origin, 15) for loss in ("weekly", "published"))
        ours = ", ".join(f"{name} {pair(default.median_error(name))}" for name in ("blend", "naive", "delphi"))
        bench.say(f"{date}: {ours}, published loss {pair(thesis.median_error('delphi'))}, thesis {pair(published)}")


def rolling(kind, days, count, every):
    series, data = load(kind)
    return DELPHI().backtest(*data, int((FIRST_DATE - series.first).astype(int)) + every * np.arange(count), days)


def backtests(bench, kind):
    test = rolling(kind, 14, 13, 28)
    bench.say(f"{test.result.status.numel() - len(test.result.skipped)} forecasts, {len(test.result.skipped)} skipped")
    for method in ("blend", "naive", "delphi"):
        bench.say(f"{method:<8}totals {pair(test.median_error(method))}, new {pair(test.median_error(method, 'new'))}")
    bench.say(f"inside the 80% interval: {pair(100 * test.coverage())}")


def calibration(bench):
    test = rolling("states", 28, 25, 14)
    for level in intervals.QUANTILES:
        bench.say(f"{level}: {test.quantiles(level).round(decimals=3).tolist()}")


WORKLOADS = {
    "fitting 51 states": fitting,
    "errors in percent (cases / deaths) on the thesis's dates": thesis_dates,
    **{f"errors in percent (cases / deaths) over 13 dates, {kind}": partial(backtests, kind=kind) for kind in FILES},
    "the quantiles behind the built-in intervals": calibration,
}
