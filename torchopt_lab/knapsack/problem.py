"""A batch of knapsack problems, and the gradient of their value at given choices."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape, check_batch_memory, flat_batch
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.launches import block_numbers
from torchopt_lab.core.precision import working_dtype
from torchopt_lab.core.types import TensorLike

_CELLS = 2**22
"""The loads that a backward pass holds at once on a CPU: 32 MB."""


class Knapsacks(NamedTuple):
    rewards: Tensor
    """(batch, items)"""
    scenarios: Tensor
    """(batch, scenarios, items), or (1, scenarios, items) where all problems share them."""
    capacity: Tensor
    """float64 (batch), or (1) likewise."""
    penalty: Tensor

    def part(self, own: slice) -> "Knapsacks":
        return Knapsacks(self.rewards[own], *(tensor if len(tensor) == 1 else tensor[own] for tensor in self[1:]))


def read_knapsacks(
    rewards: TensorLike, scenarios: TensorLike, capacity: float | Tensor, penalty: float | Tensor
) -> tuple[Knapsacks, torch.Size]:
    """A layer's inputs with one batch dimension, and the shape that it stands for."""
    rewards, scenarios = checks.as_tensor("rewards", rewards), checks.as_tensor("scenarios", scenarios)
    checks.same_device(rewards=rewards, scenarios=scenarios)
    # Checked on every call, since training can push a learned one below zero.
    capacity, penalty = (
        torch.as_tensor(checks.penalty(name, value, per_item=True), dtype=torch.float64, device=rewards.device)
        for name, value in (("capacity", capacity), ("penalty", penalty))
    )
    shape = batch_shape(rewards=(rewards, 1), scenarios=(scenarios, 2), capacity=(capacity, 0), penalty=(penalty, 0))
    if scenarios.shape[-1] != rewards.shape[-1] or scenarios.numel() == 0:
        raise InputError(
            f"scenarios must have at least one row, and a column for each of the {rewards.shape[-1]} rewards, "
            f"but its shape is {tuple(scenarios.shape)}."
        )
    check_batch_memory(shape, [(rewards, 1), (scenarios, 2)], 64 + 32 * rewards.shape[-1])
    rewards, scenarios = checks.real_tensor("rewards", rewards), checks.real_tensor("scenarios", scenarios)
    shared = scenarios.shape[:-2].numel() == 1
    scenarios = scenarios.reshape(1, *scenarios.shape[-2:]) if shared else flat_batch(scenarios, shape, 2)
    capacity, penalty = (
        term.reshape(1) if term.numel() == 1 else flat_batch(term, shape, 0) for term in (capacity, penalty)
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
    in_scenarios = torch.empty_like(scenarios, dtype=dtype) if wanted[1] else None
    in_capacity = in_penalty = weights.new_zeros(len(choices))
    # Problems that share their scenarios are multiplied as one.
    together = (len(scenarios), -1)
    priced = (choices * -penalty.to(dtype)[:, None, None]).reshape(*together, choices.shape[2])
    # In parts, since the load of every choice in every scenario can far outgrow the inputs.
    length = max(block_numbers(weights.device, _CELLS) // weights.numel(), 1)
    for start in range(0, scenarios.shape[1], length):
        loads = choices.reshape_as(priced) @ scenarios[:, start : start + length].to(dtype).mT
        excess = (loads.view(*choices.shape[:2], -1) - capacity.to(dtype)[:, None, None]).clamp_(min=0)
        overloaded = (excess > 0) * (weights / scenarios.shape[1])
        in_capacity = in_capacity + penalty * overloaded.sum((1, 2))
        in_penalty = in_penalty - (overloaded * excess).sum((1, 2))
        if in_scenarios is not None:
            in_scenarios[:, start : start + length] = overloaded.reshape_as(loads).mT @ priced
    return in_rewards, in_scenarios, in_capacity.sum_to_size(len(capacity)), in_penalty.sum_to_size(len(penalty))


def expected_penalty(
    choices: Tensor, scenarios: TensorLike, capacity: float | Tensor, penalty: float | Tensor
) -> Tensor:
    """Of (..., items) choices, in float64 and in plain torch."""
    problems, shape = read_knapsacks(choices, scenarios, capacity, penalty)
    choices, scenarios = problems.rewards.double(), problems.scenarios.double()
    loads = (choices.reshape(len(scenarios), -1, choices.shape[1]) @ scenarios.mT).flatten(0, 1)
    return (problems.penalty * (loads - problems.capacity[:, None]).relu().mean(1)).reshape(shape)
