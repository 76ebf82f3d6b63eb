"""The effects of policies on the infection rate, and scenarios that change it."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.types import TensorLike
from torchopt_lab.epidemic.model import Parameters, response

POLICIES: Mapping[str, float] = MappingProxyType(
    {"none": 1.0, "travel_and_work": 0.889, "gatherings": 0.590, "schools": 0.417, "stay_at_home": 0.256}
)
"""The published share of the infection rate that each policy leaves. Each includes the ones before it."""


@dataclass(frozen=True)
class Switch:
    """Changes policy after the forecast date.

    From then on gamma(t) is raised by `(new - old) * min(g / old, (2 - g) / (1 - old))`, with `g` its value that day.

    Args:
        old: The policy in force: a name in `POLICIES`, or the share of the infection rate that it leaves.
        new: The policy that follows, likewise.
        day: How many days after the forecast date it changes.

    Raises:
        InputError: For an unknown name, a share outside (0, 1], or a negative day.
    """

    old: str | float
    new: str | float
    day: float = 0.0

    def __post_init__(self) -> None:
        _share("old", self.old)
        _share("new", self.new)
        checks.real_number("day", self.day, allow_zero=True)

    def gamma(self, parameters: Parameters, time: Tensor, today: Tensor) -> Tensor:
        """gamma(t) under this scenario.

        Args:
            parameters: Each region's, as tensors of shape (...).
            time: Model days, which broadcast with them.
            today: (...), the model day of the forecast date.

        Returns:
            The multiple of `alpha` at each time.
        """
        old, new = _share("old", self.old), _share("new", self.new)
        moment = today + self.day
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
    """Had the response come sooner.

    Args:
        days: By how many days.
    """

    days: float

    def __post_init__(self) -> None:
        checks.real_number("days", self.days, allow_zero=True)

    def gamma(self, parameters: Parameters, time: Tensor, today: Tensor) -> Tensor:
        """gamma(t) under this scenario.

        Args:
            parameters: Each region's, as tensors of shape (...).
            time: Model days, which broadcast with them.
            today: (...), the model day of the forecast date.

        Returns:
            The multiple of `alpha` at each time.
        """
        return response(parameters._replace(t0=parameters.t0 - self.days), time)


@dataclass(frozen=True)
class NoResponse:
    """Had the infection rate stayed what it was on the first day of the window."""

    def gamma(self, parameters: Parameters, time: Tensor, today: Tensor) -> Tensor:
        """gamma(t) under this scenario.

        Args:
            parameters: Each region's, as tensors of shape (...).
            time: Model days, which broadcast with them.
            today: (...), the model day of the forecast date.

        Returns:
            The multiple of `alpha` at each time.
        """
        return response(parameters, torch.zeros_like(time))


Scenario = Switch | Sooner | NoResponse


class PolicyEffects(NamedTuple):
    """One entry for each policy, in the order of `POLICIES`. NaN where there is too little to estimate from."""

    share: Tensor
    """Of the infection rate that the policy leaves."""
    standard_error: Tensor
    regions: Tensor
    """How many regions had days both under the policy and under none."""
    days: Tensor
    """How many days those regions spent under the policy."""


def policy_effects(parameters: Parameters, today: Tensor, silence: Tensor, policies: TensorLike) -> PolicyEffects:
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
    gamma = response(Parameters(*(values.flatten() for values in parameters)), time).nan_to_num()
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
