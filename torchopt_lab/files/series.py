"""Daily totals of cases and deaths by region, and the regions' populations."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchopt_lab.core.checks import check_memory
from torchopt_lab.core.errors import InputError
from torchopt_lab.files.dates import read_dates
from torchopt_lab.files.ratings import id_labels
from torchopt_lab.files.table import Table, name_key

REGION = ("region", "state", "country", "location", "area", "province", "county")
POPULATION = ("population", "pop", "people")
_SERIES = {
    "region": REGION,
    "date": ("date", "day"),
    "cases": ("cases", "total cases", "confirmed"),
    "deaths": ("deaths", "total deaths"),
}
_LONGEST_SPAN = 20 * 366


class DailyTotals(NamedTuple):
    regions: list[str]
    first: np.datetime64
    cases: np.ndarray
    """(regions, days), NaN where there is no report."""
    deaths: np.ndarray

    @property
    def dates(self) -> np.ndarray:
        return self.first + np.arange(self.cases.shape[1])


def find_columns(table: Table, roles: Mapping[str, Sequence[str]]) -> list[int]:
    """Each role's column, by the first of its names that the table has. Without a header, they come in order."""
    if not table.has_header and len(table.names) == len(roles):
        return list(range(len(roles)))
    columns = []
    for role, names in roles.items():
        found = next((column for column in map(table.find, names) if column is not None), None)
        if found is None:
            raise InputError(
                f"{table.path} has no column {role!r}; its columns are {table.listing()}. "
                f"Give it a header with the names {', '.join(roles)}."
            )
        columns.append(found)
    return columns


def numbers_within(
    table: Table, column: int, low: float = 0.0, high: float = np.inf, *, blanks: bool = False
) -> np.ndarray:
    remedy = "Correct it, or leave the cell empty." if blanks else "Correct it."
    values = table.numbers(column, remedy)
    if (wrong := (values < low) | (values > high) | (np.isnan(values) & (not blanks))).any():
        row = int(wrong.argmax())
        span = f" from {low:g} to {high:g}" if high < np.inf else f" of at least {low:g}" if low > -np.inf else ""
        raise InputError(f"{table.place(row, column)}: {table.cell(row, column)!r} is not a number{span}. {remedy}")
    return values


def read_series(
    table: Table, *, until: np.datetime64 | None = None, order: str | None = None, daily: bool = False
) -> DailyTotals:
    """Rows after `until` are dropped before their numbers are read. With `daily`, counts are added up first."""
    region, day, *counts = find_columns(table, _SERIES)
    dates = read_dates(table, day, order)
    if until is not None:
        if not dates.min() <= until <= dates.max():
            raise InputError(f"{table.path} runs from {dates.min()} to {dates.max()}. Choose an --until between them.")
        table, dates = table.take(dates <= until), dates[dates <= until]
    first, labels = dates.min(), id_labels(table, region)
    days = (dates - first).astype(np.int64)
    span = 1 + int(days.max() if until is None else (until - first).astype(np.int64))
    if span > _LONGEST_SPAN:
        row = int(np.abs(days - np.median(days)).argmax())
        raise InputError(
            f"{table.place(row, day)}: with {dates[row]} the series spans over 20 years. Correct or cut it."
        )
    check_memory(table.path, 200 * len(labels.names) * span, "Split it by region.")
    cells = labels.codes.astype(np.int64) * span + days
    if repeated := len(cells) - len(np.unique(cells)):
        table.notes.append(f"{table.path}: merged {repeated:,} row(s) that repeat a region and date.")
    cases, deaths = (_by_day(table, column, cells, (len(labels.names), span), daily) for column in counts)
    if daily and (gaps := int((np.isnan(cases) & _between_reports(cases)).sum())):
        table.notes.append(
            f"{table.path}: {gaps:,} day(s) have no count of new cases, and add nothing to the totals. "
            "Unless a later row includes them, the forecast is too low."
        )
    steps = _steps(cases)
    if not daily and (steps < 0).sum() > max(5, (steps > 0).sum() / 2):
        raise InputError(
            f"{table.path}: the cases fall on {(steps < 0).sum():,} days, so they are not running totals. "
            "If they are each day's new cases, pass --daily."
        )
    if np.nansum(deaths) > np.nansum(cases):
        table.notes.append(f"{table.path} has more deaths than cases. Are the two columns swapped?")
    return DailyTotals(labels.names, first, cases, deaths)


def _between_reports(counts: np.ndarray) -> np.ndarray:
    reports = (~np.isnan(counts)).cumsum(1)
    return (reports > 0) & (reports < reports[:, -1:])


def _steps(totals: np.ndarray) -> np.ndarray:
    """From each report to the region's next, however many days later."""
    region, day = np.nonzero(~np.isnan(totals))
    return np.diff(totals[region, day])[np.diff(region) == 0]


def _by_day(table: Table, column: int, cells: np.ndarray, shape: tuple[int, int], daily: bool) -> np.ndarray:
    values = numbers_within(table, column, -np.inf if daily else 0.0, blanks=True)
    known, grid = ~np.isnan(values), np.full(shape, np.nan)
    grid.flat[cells[known]] = values[known]
    if (clash := known & (grid.flat[cells] != values)).any():
        row = int(clash.argmax())
        raise InputError(
            f"{table.place(row, column)}: a later row gives {grid.flat[cells[row]]:,.0f} for the same region and date. "
            "Keep one of them, or add them up if they are parts of the region."
        )
    return np.where(np.isnan(grid), np.nan, np.nancumsum(grid, 1).clip(min=0)) if daily else grid


def region_places(table: Table, column: int, regions: Sequence[str]) -> np.ndarray:
    """Each row's place in `regions`, or -1. Names match exactly, or else whatever their case and spacing."""
    labels, exact = id_labels(table, column), {name: place for place, name in enumerate(regions)}
    loose = {name_key(name): place for name, place in exact.items()}
    return np.array([exact.get(name, loose.get(name_key(name), -1)) for name in labels.names])[labels.codes]


def read_populations(table: Table, regions: Sequence[str]) -> np.ndarray:
    """NaN for a region that the table lacks."""
    region, people = find_columns(table, {"region": REGION, "population": POPULATION})
    places, populations = region_places(table, region, regions), np.full(len(regions), np.nan)
    if (places >= 0).any():
        table, places = table.take(places >= 0), places[places >= 0]
        values = numbers_within(table, people, 1, blanks=True)
        known = ~np.isnan(values)
        populations[places[known]] = values[known]
        if (clash := known & (populations[places] != values)).any():
            row = int(clash.argmax())
            raise InputError(f"{table.place(row, people)}: {regions[places[row]]} has two populations. Keep one.")
    return populations
