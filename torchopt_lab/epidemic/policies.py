"""The effects of policies on the infection rate, and scenarios that change it."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.epidemic.model import Parameters, response

POLICIES: Mapping[str, float] = MappingProxyType(
    {"none": 1.0, "travel_and_work": 0.889, "gatherings": 0.590, "schools": 0.417, "stay_at_home": 0.256}
)
"""The published share of the infection rate that each policy leaves. Each includes the ones before it."""


@dataclass(frozen=True)
class Switch:
    """Changes policy `day` days after the forecast date. A policy is a name in `POLICIES`, or its own share."""

    old: str | float
    new: str | float
    day: float = 0.0

    def __post_init__(self) -> None:
        _share("old", self.old)
        _share("new", self.new)
        checks.real_number("day", self.day, allow_zero=True)

    def gamma(self, parameters: Parameters, time: Tensor, today: Tensor) -> Tensor:
        old, new, moment = _share("old", self.old), _share("new", self.new), today + self.day
        level = response(parameters, moment)
        # The thesis scales the change so that gamma stays within 0 to 2. A resurgence can lift it past 2 already,
        # where that scale would turn negative and make a stricter policy raise infections.
        scale = level / old
        if old < 1 and new > old:
            scale = scale.minimum((2 - level).clamp(min=0) / (1 - old))
        elif old < 1:
            scale = torch.where(level < 2, scale.minimum((2 - level) / (1 - old)), scale)
        return (response(parameters, time) + (new - old) * scale * (time >= moment)).clamp(min=0)


@dataclass(frozen=True)
class Sooner:
    """Had the response come `days` days sooner."""

    days: float

    def __post_init__(self) -> None:
        checks.real_number("days", self.days, allow_zero=True)

    def gamma(self, parameters: Parameters, time: Tensor, today: Tensor) -> Tensor:
        return response(parameters._replace(t0=parameters.t0 - self.days), time)


@dataclass(frozen=True)
class NoResponse:
    """Had the infection rate stayed what it was on the first day of the window."""

    def gamma(self, parameters: Parameters, time: Tensor, today: Tensor) -> Tensor:
        return response(parameters, torch.zeros_like(time))


Scenario = Switch | Sooner | NoResponse


class PolicyEffects(NamedTuple):
    """One entry for each policy, in the order of `POLICIES`. NaN where there is too little to estimate from."""

    share: Tensor
    standard_error: Tensor
    regions: Tensor
    """How many regions had days both under the policy and under none."""
    days: Tensor


def policy_effects(parameters: Parameters, today: Tensor, silence: Tensor, policies: Any) -> PolicyEffects:
    """The mean over regions of (mean gamma under a policy) / (mean gamma under none), within their windows."""
    policies = checks.as_tensor("policies", policies, today.device)
    if policies.ndim != today.ndim + 1 or policies.shape[:-1] != today.shape or policies.is_floating_point():
        raise InputError(
            f"policies must hold whole numbers of shape {(*today.shape, 'days')}, ending on the forecast date, "
            f"not {policies.dtype} of shape {tuple(policies.shape)}."
        )
    checks.index_tensor("policies", policies[policies != -1], len(POLICIES))
    policies = policies.reshape(-1, policies.shape[-1]).T
    time = today.flatten() - torch.arange(len(policies), device=today.device).flip(0)[:, None]
    gamma = response(Parameters(*(part.flatten() for part in parameters)), time).nan_to_num()
    fitted = (time >= 0) & (time <= (today - silence).flatten())
    under = fitted & (policies == torch.arange(len(POLICIES), device=today.device)[:, None, None])
    means = (gamma * under).sum(1) / under.sum(1)
    ratios = means / means[0]
    counted = ~ratios.isnan()
    share, regions = ratios.nanmean(1), counted.sum(1)
    variance = (ratios - share[:, None]).square().nanmean(1) / (regions - 1)
    return PolicyEffects(share, variance.sqrt(), regions, (under.sum(1) * counted).sum(1))


def _share(name: str, policy: str | float) -> float:
    if isinstance(policy, str):
        return POLICIES[checks.one_of(name, policy, POLICIES)]
    if checks.real_number(name, policy) > 1:
        raise InputError(f"{name} is the share of the infection rate that a policy leaves, at most 1, not {policy}.")
    return float(policy)
