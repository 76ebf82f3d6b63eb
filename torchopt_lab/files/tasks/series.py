"""Daily totals of cases and deaths by region, and the regions' populations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchopt_lab.core.checks import check_memory
from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables.columns import checked_numbers, find_columns, id_labels, merge_spellings
from torchopt_lab.files.tables.dates import read_dates
from torchopt_lab.files.tables.labels import name_key
from torchopt_lab.files.tables.table import Table

REGION = ("region", "state", "country", "location", "area", "province", "county")
POPULATION = ("population", "pop", "people")
_TOTALS = {"cases": ("cases", "total cases", "confirmed"), "deaths": ("deaths", "total deaths")}
_NEW = {"cases": ("new cases", "daily cases", "cases", "confirmed"), "deaths": ("new deaths", "daily deaths", "deaths")}
MOST_PEOPLE = 1e12
"""Far beyond any real population, so a larger figure is a slip."""
_OR_EMPTY = "Correct it, or leave the cell empty."
_LONGEST_SPAN = 20 * 366
"""In days. One mistyped year would otherwise stretch every region's series."""
_BYTES_PER_DAY = 200
"""Of one region: 25 float64 numbers, for its two series and the copies made while they are checked and cleaned."""
_FEW_FALLS, _RISES_PER_FALL_OF_COUNTS = 5, 2
"""New counts fall about as often as they rise. Totals are refused past this many falls, and one to this many rises."""
_FEW_RISES, _RISES_PER_FALL_OF_TOTALS = 10, 20
"""Likewise, new counts look like totals past this many rises, and this many to each fall."""


class DailyTotals(NamedTuple):
    regions: list[str]
    first: np.datetime64
    cases: np.ndarray
    """(regions, days), NaN where there is no report."""
    deaths: np.ndarray

    @property
    def dates(self) -> np.ndarray:
        return self.first + np.arange(self.cases.shape[1])


def read_series(
    table: Table, *, until: np.datetime64 | None = None, order: str | None = None, daily: bool = False
) -> DailyTotals:
    """Rows after `until` are dropped before their numbers are read. With `daily`, counts are added up first."""
    region, day, *counts = _series_columns(table, daily)
    dates = read_dates(table, day, order)
    if until is not None:
        if not dates.min() <= until <= dates.max():
            raise InputError(f"{table.path} runs from {dates.min()} to {dates.max()}. Choose an --until between them.")
        table, dates = table.take(dates <= until), dates[dates <= until]
    first, labels = dates.min(), merge_spellings(table, region, id_labels(table, region))
    days = (dates - first).astype(np.int64)
    span = 1 + int(days.max() if until is None else (until - first).astype(np.int64))
    if span > _LONGEST_SPAN:
        row = int(np.abs(days - np.median(days)).argmax())
        raise InputError(
            f"{table.place(row, day)}: with {dates[row]} the series spans over 20 years. Correct or cut it."
        )
    check_memory(table.path, _BYTES_PER_DAY * len(labels.names) * span, "Split it by region.")
    cells = labels.codes.astype(np.int64) * span + days
    if repeated := len(cells) - len(np.unique(cells)):
        table.notes.append(f"{table.path}: merged {repeated:,} row(s) that repeat a region and date.")
    cases, deaths = (_by_day(table, column, cells, (len(labels.names), span), daily) for column in counts)
    _check_kind(table, _steps(cases), daily)
    if daily:
        cases, deaths = (np.where(np.isnan(new), np.nan, np.nancumsum(new, 1).clip(min=0)) for new in (cases, deaths))
    if daily and (gaps := int((np.isnan(cases) & _between_reports(cases)).sum())):
        table.notes.append(
            f"{table.path}: {gaps:,} day(s) have no count of new cases, and add nothing to the totals. "
            "Unless a later row includes them, the forecast is too low."
        )
    if np.nansum(deaths) > np.nansum(cases):
        table.notes.append(f"{table.path} has more deaths than cases. Are the two columns swapped?")
    return DailyTotals(labels.names, first, cases, deaths)


def _series_columns(table: Table, daily: bool) -> list[int]:
    counts, others = (_NEW, _TOTALS) if daily else (_TOTALS, _NEW)
    if all(table.find(name) is None for name in counts["cases"]):
        for column in (column for column in map(table.find, others["cases"]) if column is not None):
            kind = "running totals. Leave out" if daily else "each day's new counts. Pass"
            raise InputError(f"{table.path}: by its name, {table.names[column]} holds {kind} --daily.")
    return find_columns(table, {"region": REGION, "date": ("date", "day"), **counts})


def _check_kind(table: Table, steps: np.ndarray, daily: bool) -> None:
    """Running totals hardly ever fall, and new counts often do."""
    falls, rises = (steps < 0).sum(), (steps > 0).sum()
    if not daily and falls > max(_FEW_FALLS, rises / _RISES_PER_FALL_OF_COUNTS):
        raise InputError(
            f"{table.path}: the cases fall on {falls:,} days, so they are not running totals. "
            "If they are each day's new cases, pass --daily."
        )
    if daily and rises > max(_FEW_RISES, _RISES_PER_FALL_OF_TOTALS * falls):
        table.notes.append(
            f"{table.path}: the cases rise on {rises:,} days and fall on {falls:,}, as running totals do. "
            "If that is what they are, this forecast is far too high: leave out --daily."
        )


def _between_reports(counts: np.ndarray) -> np.ndarray:
    reports = (~np.isnan(counts)).cumsum(1)
    return (reports > 0) & (reports < reports[:, -1:])


def _steps(totals: np.ndarray) -> np.ndarray:
    """From each report to the region's next, however many days later."""
    region, day = np.nonzero(~np.isnan(totals))
    return np.diff(totals[region, day])[np.diff(region) == 0]


def _by_day(table: Table, column: int, cells: np.ndarray, shape: tuple[int, int], daily: bool) -> np.ndarray:
    remedy = _OR_EMPTY + " Only new counts, under --daily, may be negative." * (not daily)
    values = checked_numbers(table, column, -np.inf if daily else 0.0, blanks=True, remedy=remedy)
    known, grid = ~np.isnan(values), np.full(shape, np.nan)
    grid.flat[cells[known]] = values[known]
    if (clash := known & (grid.flat[cells] != values)).any():
        row = int(clash.argmax())
        raise InputError(
            f"{table.place(row, column)}: a later row gives {grid.flat[cells[row]]:,.0f} for the same region and date. "
            "Keep one of them, or add them up if they are parts of the region."
        )
    return grid


def region_places(table: Table, column: int, regions: Sequence[str]) -> np.ndarray:
    """Each row's place in `regions`, or -1. Names match exactly, or else whatever their case and spacing."""
    labels, exact = id_labels(table, column), {name: place for place, name in enumerate(regions)}
    by_key = {name_key(name): place for name, place in exact.items()}
    return np.array([exact.get(name, by_key.get(name_key(name), -1)) for name in labels.names])[labels.codes]


def read_populations(table: Table, regions: Sequence[str]) -> np.ndarray:
    """NaN for a region that the table lacks."""
    region, people = find_columns(table, {"region": REGION, "population": POPULATION})
    places, populations = region_places(table, region, regions), np.full(len(regions), np.nan)
    if (places >= 0).any():
        table, places = table.take(places >= 0), places[places >= 0]
        values = checked_numbers(table, people, 1, MOST_PEOPLE, blanks=True, remedy=_OR_EMPTY)
        known = ~np.isnan(values)
        populations[places[known]] = values[known]
        if (clash := known & (populations[places] != values)).any():
            row = int(clash.argmax())
            raise InputError(f"{table.place(row, people)}: {regions[places[row]]} has two populations. Keep one.")
    return populations
