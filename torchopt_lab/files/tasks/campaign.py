"""The YAML file of a vaccination campaign, and the tables that it names."""

import difflib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchopt_lab.core.errors import InputError
from torchopt_lab.core.types import TensorLike
from torchopt_lab.epidemic.model import DETECTION, Compartments, Parameters
from torchopt_lab.files.formats.config import parse_settings
from torchopt_lab.files.tables.columns import checked_numbers, find_columns, id_labels
from torchopt_lab.files.tables.labels import name_key
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tables.text import read_text
from torchopt_lab.files.tasks.series import MOST_PEOPLE, POPULATION, REGION, region_places
from torchopt_lab.vaccine import Places

TABLES = ("epidemic", "ages", "outcomes", "candidates", "counties")
SETTINGS = (
    *("sites", "supply", "effectiveness", "blocking", "fairness", "distance_weight", "exposure_weight"),
    *("method", "backend", "tol"),
)
_KEYS = (*TABLES, *SETTINGS, "days", "detection", "eligible", "fixed")
_AGE = ("age_group", "age")
_POPULATION_ROUNDING = 1e-6
"""How far, relatively, the compartments may exceed the population, since both come from rounded tables."""
_NEAR_DEGREES, _SWAP_GAIN = 3, 5
"""Axes seem swapped if the distance exceeds the first plus the second times what it would be after an exchange."""


class Config(NamedTuple):
    path: str
    tables: dict[str, str]
    settings: dict[str, Any]
    """Arguments of `VaccineAllocation`, which checks them."""
    days: Any
    detection: Any
    eligible: list[str] | None
    fixed: list[str]


class Epidemic(NamedTuple):
    regions: list[str]
    parameters: Parameters
    state: Compartments
    today: TensorLike


class NamedPlaces(NamedTuple):
    names: list[str]
    places: Places


def read_config(path: str, *, needs_epidemic: bool) -> Config:
    content = parse_settings(read_text(path), path)
    for key in (key for key in content if key not in _KEYS):
        near = difflib.get_close_matches(key.lower(), _KEYS, 1)
        hint = f"Did you mean {near[0]}?" if near else f"The keys are {', '.join(_KEYS)}."
        raise InputError(f"{path}: {key!r} is not a setting. {hint}")
    tables = TABLES if needs_epidemic else TABLES[1:]
    for key in (*tables, "sites", "supply"):
        if not content.get(key) or (key in tables and (not isinstance(content[key], str) or "\0" in content[key])):
            other = ", or pass --fit" * (key == "epidemic")
            raise InputError(f"{path} must set {key} to {'a file name' if key in tables else 'a number'}{other}.")
    return Config(
        path,
        {key: str(Path(path).parent / content[key]) for key in tables},
        {key: _numbers(content[key]) for key in SETTINGS if key in content},
        _numbers(content.get("days", "90")),
        _numbers(content.get("detection", str(DETECTION))),
        _names(path, "eligible", content["eligible"]) if "eligible" in content else None,
        _names(path, "fixed", content.get("fixed") or []),
    )


def _numbers(value: Any) -> Any:
    """A value, list or mapping with its numbers and nulls read. Anything else stays text, for a check to refuse."""

    def read(text: Any) -> Any:
        if not isinstance(text, str):
            return f"a nested {type(text).__name__}"
        for kind in (int, float):
            with suppress(ValueError):
                return kind(text)
        return None if text.lower() in ("null", "none", "~") else text

    if isinstance(value, dict):
        return {key: read(item) for key, item in value.items()}
    return [read(item) for item in value] if isinstance(value, list) else read(value)


def _names(path: str, key: str, value: Any) -> list[str]:
    if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
        raise InputError(f"{path}: {key} must be a list of names, such as [one, other].")
    return value


def read_ages(table: Table, regions: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The age groups, and the people (regions, ages) in them."""
    region, age, people = find_columns(table, {"region": REGION, "age_group": _AGE, "population": POPULATION})
    table, places = _within(table, region, regions)
    groups = id_labels(table, age)
    _refuse_repeats(table, age, places * len(groups.names) + groups.codes)
    counts = np.full((len(regions), len(groups.names)), np.nan)
    counts[places, groups.codes] = checked_numbers(table, people, 0, MOST_PEOPLE)
    for place, group in np.argwhere(np.isnan(counts))[:1]:
        raise InputError(f"{table.path} has no row for {regions[place]}, age {groups.names[group]}. Add one.")
    return groups.names, counts


def read_fatality(table: Table, groups: Sequence[str]) -> np.ndarray:
    age, cases, deaths = find_columns(table, {"age_group": _AGE, "cases": ("cases",), "deaths": ("deaths",)})
    table, places = _within(table, age, groups)
    _refuse_repeats(table, age, places)
    for missing in np.setdiff1d(np.arange(len(groups)), places)[:1]:
        raise InputError(f"{table.path} has no row for the age group {groups[missing]}. Add one.")
    return (checked_numbers(table, deaths, 0) / checked_numbers(table, cases, 1))[np.argsort(places)]


def epidemic_regions(table: Table) -> list[str]:
    (column,) = find_columns(table, {"region": REGION})
    labels = id_labels(table, column)
    _refuse_repeats(table, column, labels.codes)
    return labels.names


def read_epidemic(table: Table, population: np.ndarray) -> Epidemic:
    """One row for each region: S, E, I, the pending deaths P, the model day t, and DELPHI's nine parameters."""
    names = ("S", "E", "I", "P", "t", *Parameters._fields)
    columns = find_columns(table, {name: (name,) for name in names})
    signed = ("t", "t0", "tj", "rm")
    S, E, infectious, pending, today, *parameters = (
        checked_numbers(table, column, -np.inf if name in signed else 0)
        for name, column in zip(names, columns, strict=True)
    )
    removed = population - S - E - infectious - pending
    for row in np.flatnonzero(removed < -_POPULATION_ROUNDING * population)[:1]:
        raise InputError(
            f"{table.place(row, columns[0])}: S + E + I + P exceeds the region's {population[row]:,.0f} people in the "
            "table of ages. Correct one of them."
        )
    state = Compartments(S, E, infectious, QD=pending, R=removed.clip(min=0))
    return Epidemic(epidemic_regions(table), Parameters(*parameters), state, today)


def read_places(table: Table, regions: Sequence[str], names: Sequence[str]) -> NamedPlaces:
    """`names` are what the column of names may be called."""
    roles = {
        "region": REGION[:-1],
        names[0]: names,
        "lat": ("lat", "latitude"),
        "lon": ("lon", "lng", "long", "longitude"),
        "population": POPULATION,
    }
    region, name, latitude, longitude, people = find_columns(table, roles)
    table, places = _within(table, region, regions)
    labels = id_labels(table, name)
    swapped = f"Correct it; are the columns {table.names[latitude]} and {table.names[longitude]} swapped?"
    numbers = (
        checked_numbers(table, latitude, -90, 90, what="latitude", remedy=swapped),
        checked_numbers(table, longitude, -360, 360, what="longitude"),
    )
    return NamedPlaces(
        [labels.names[code] for code in labels.codes],
        Places(places, *numbers, checked_numbers(table, people, 0, MOST_PEOPLE)),
    )


def check_axes(config: Config, candidates: Places, counties: Places) -> None:
    """Refuses tables whose places lie far apart, but would meet if one had its latitude and longitude exchanged."""
    apart = []
    for region in np.intersect1d(candidates.region, counties.region):
        sites, people = (
            np.median(np.stack([places.latitude, places.longitude])[:, places.region == region], 1)
            for places in (candidates, counties)
        )
        apart.append([np.hypot(*(sites - people)), np.hypot(*(sites[::-1] - people))])
    degrees, exchanged = np.median(apart, 0) if apart else (0, 0)
    if degrees > _NEAR_DEGREES + _SWAP_GAIN * exchanged:
        raise InputError(
            f"The sites of {config.tables['candidates']} lie {degrees:.0f} degrees from their regions' counties in "
            f"{config.tables['counties']}. Latitude and longitude seem swapped in one of the two: correct its header."
        )


def eligible_groups(config: Config, groups: Sequence[str]) -> list[bool] | None:
    if config.eligible is None:
        return None
    for name in (name for name in config.eligible if name not in groups):
        raise InputError(f"{config.path}: eligible names {name!r}, but the age groups are {', '.join(groups)}.")
    return [group in config.eligible for group in groups]


def fixed_sites(config: Config, candidates: NamedPlaces, regions: Sequence[str]) -> list[int]:
    """A site is named as `city`, or as `city/region` where several share a name."""
    found = []
    for wanted in config.fixed:
        matches = [
            index
            for index, (name, region) in enumerate(zip(candidates.names, candidates.places.region, strict=True))
            if name_key(wanted) in (name_key(name), name_key(f"{name}/{regions[region]}"))
        ]
        if len(matches) != 1:
            raise InputError(
                f"{config.path}: fixed names {wanted!r}, which fits {len(matches)} of the candidates. "
                "Write it as in their table, or as city/region."
            )
        found += matches
    return found


def _within(table: Table, column: int, names: Sequence[str]) -> tuple[Table, np.ndarray]:
    """The rows that belong to one of `names`, and to which."""
    places = region_places(table, column, names)
    if (outside := places < 0).all():
        raise InputError(f"{table.path} has no row for {names[0]!r} or the others. Use the same names in all tables.")
    if outside.any():
        example = table.cell(int(outside.argmax()), column)
        table.notes.append(f"{table.path}: left out {outside.sum():,} row(s) that the plan lacks, such as {example!r}.")
    return table.take(~outside), places[~outside]


def _refuse_repeats(table: Table, column: int, keys: np.ndarray) -> None:
    for row in np.setdiff1d(np.arange(len(keys)), np.unique(keys, return_index=True)[1])[:1]:
        raise InputError(f"{table.place(row, column)}: {table.cell(row, column)!r} comes a second time. Keep one row.")
