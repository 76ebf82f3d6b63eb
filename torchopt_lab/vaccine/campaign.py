"""The terms of a vaccination campaign: what it has, what it aims at, and the limits that it keeps."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.mip.choice import BACKENDS

METHODS = ("gradient", "published")


@dataclass(frozen=True)
class Fairness:
    """The thesis's limits, at the values of its software. None lifts one."""

    site_count: float | None = 5.0
    """How many sites a region may have more, or fewer, than its share of the population would give it."""
    site_supply: float | None = 0.5
    """Each site gets between 1 / (1 + this) and (1 + this) times an equal share of the day's supply."""
    region_supply: float | None = 0.1
    """How far a region's share of the day's supply may exceed its share of the population."""
    smoothness: float | None = 0.1
    """The share by which a site's supply may change from one day to the next."""

    def __post_init__(self) -> None:
        for field in fields(self):
            if (value := getattr(self, field.name)) is not None:
                object.__setattr__(self, field.name, checks.real_number(field.name, value, allow_zero=True))


EQUAL_SUPPLY = Fairness(site_count=None, site_supply=0.0, region_supply=None, smoothness=None)


@dataclass(frozen=True)
class Campaign:
    sites: int
    supply: tuple[float, ...]
    """One number for every day, or one for each."""
    effectiveness: float
    blocking: float
    eligible: tuple[bool, ...] | None
    fairness: Fairness
    distance_weight: float
    exposure_weight: float
    method: str
    backend: str

    def daily_supply(self, days: int) -> np.ndarray:
        if len(self.supply) not in (1, days):
            raise InputError(f"supply lists {len(self.supply)} days, but the outlook has {days}. Give one for each.")
        return np.broadcast_to(self.supply, days)

    def admitted(self, ages: int) -> np.ndarray:
        if self.eligible is not None and len(self.eligible) != ages:
            raise InputError(f"eligible lists {len(self.eligible)} age groups, but the outlook has {ages}.")
        return np.array(self.eligible or [True] * ages)


def read_campaign(
    sites: int,
    supply: float | Sequence[float],
    effectiveness: float,
    blocking: float,
    eligible: Sequence[bool] | None,
    fairness: Fairness | dict[str, float | None] | None,
    distance_weight: float,
    exposure_weight: float,
    method: str,
    backend: str,
) -> Campaign:
    return Campaign(
        checks.whole_number("sites", sites, 1),
        _read_supply(supply),
        proportion("effectiveness", effectiveness),
        proportion("blocking", blocking),
        _read_eligible(eligible),
        _read_fairness(fairness),
        checks.real_number("distance_weight", distance_weight, allow_zero=True),
        checks.real_number("exposure_weight", exposure_weight, allow_zero=True),
        checks.one_of("method", method, METHODS),
        checks.one_of("backend", backend, BACKENDS),
    )


def _read_fairness(fairness: Fairness | dict[str, float | None] | None) -> Fairness:
    if isinstance(fairness, Fairness):
        return fairness
    known = [field.name for field in fields(Fairness)]
    if not isinstance(fairness, dict | None) or not set(fairness or ()) <= set(known):
        raise InputError(f"fairness must be a Fairness, or set some of {', '.join(known)}; not {fairness!r}.")
    return Fairness(**(fairness or {}))


def proportion(name: str, value: float) -> float:
    if checks.real_number(name, value, allow_zero=True) > 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}.")
    return float(value)


def _read_supply(supply: float | Sequence[float]) -> tuple[float, ...]:
    values = supply.tolist() if hasattr(supply, "tolist") else supply
    days = values if isinstance(values, list | tuple) and values else [values]
    return tuple(checks.real_number("supply", value, allow_zero=True) for value in days)


def _read_eligible(eligible: Sequence[bool] | None) -> tuple[bool, ...] | None:
    flags = eligible.tolist() if eligible is not None and hasattr(eligible, "tolist") else eligible
    if flags is not None and not (isinstance(flags, list | tuple) and all(type(flag) is bool for flag in flags)):
        raise InputError(f"eligible must hold True or False for each age group, not {eligible!r}.")
    return None if flags is None else tuple(flags)
