"""A batch of knapsack problems, and the gradient of their value at given choices."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape, flat_batch
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.precision import working_dtype


class Knapsacks(NamedTuple):
    rewards: Tensor
    """(batch, items)"""
    scenarios: Tensor
    """(batch, scenarios, items), or (1, scenarios, items) where all problems share them."""
    capacity: Tensor
    penalty: Tensor

    def scenarios_of(self, problems: slice) -> Tensor:
        return self.scenarios if len(self.scenarios) == 1 else self.scenarios[problems]


def checked(rewards: Any, scenarios: Any, capacity: Any, penalty: Any) -> tuple[Knapsacks, torch.Size]:
    """A layer's inputs with one batch dimension, and the shape that it stands for."""
    rewards, scenarios = checks.real_tensor("rewards", rewards), checks.real_tensor("scenarios", scenarios)
    checks.same_device(rewards=rewards, scenarios=scenarios)
    shape = batch_shape(rewards=(rewards, 1), scenarios=(scenarios, 2))
    if scenarios.shape[-1] != rewards.shape[-1] or scenarios.numel() == 0:
        raise InputError(
            f"scenarios must have at least one row, and a column for each of the {rewards.shape[-1]} rewards, "
            f"but its shape is {tuple(scenarios.shape)}."
        )
    shared = scenarios.shape[:-2].numel() == 1
    scenarios = scenarios.reshape(1, *scenarios.shape[-2:]) if shared else flat_batch(scenarios, shape, 2)
    # Checked on every call, since training can push a learned one below zero.
    capacity, penalty = (
        torch.as_tensor(checks.penalty(name, value), dtype=torch.float64, device=rewards.device)
        for name, value in (("capacity", capacity), ("penalty", penalty))
    )
    return Knapsacks(flat_batch(rewards, shape, 1), scenarios, capacity, penalty), shape


def value_gradients(
    problems: Knapsacks, choices: Tensor, weights: Tensor, wanted: tuple[bool, ...]
) -> tuple[Tensor | None, ...]:
    """The gradient in each input of sum(weights * value), for (batch, k, items) choices and (batch, k) weights."""
    rewards, scenarios, capacity, penalty = problems
    dtype = working_dtype(rewards, scenarios)
    choices, weights = choices.to(dtype), weights.to(dtype)[..., None]
    in_rewards = (weights * choices).sum(1)
    if not any(wanted[1:]):
        return in_rewards, None, None, None
    if len(scenarios) == 1:
        choices, weights = choices.flatten(0, 1)[None], weights.flatten(0, 1)[None]
    excess = (choices @ scenarios.to(dtype).mT - capacity).clamp_(min=0)
    shares = (excess > 0) * (weights / scenarios.shape[1])
    in_scenarios = shares.mT @ (choices * -penalty) if wanted[1] else None
    return in_rewards, in_scenarios, penalty * shares.sum(), -(shares * excess).sum()
