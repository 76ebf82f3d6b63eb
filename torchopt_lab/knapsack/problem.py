"""A batch of knapsack problems, and the gradient of their value at given choices."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape, check_batch_memory, flat_batch
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.precision import working_dtype
from torchopt_lab.core.types import TensorLike

_CELLS = 2**22
"""The loads that a backward pass holds at once: 32 MB."""
_NEGLIGIBLE = 1e-3
"""Of the smallest reward."""


class Knapsacks(NamedTuple):
    rewards: Tensor
    """(batch, items)"""
    scenarios: Tensor
    """(batch, scenarios, items), or (1, scenarios, items) where all problems share them."""
    capacity: Tensor
    penalty: Tensor

    def scenarios_of(self, problems: slice) -> Tensor:
        return self.scenarios if len(self.scenarios) == 1 else self.scenarios[problems]


def read_knapsacks(
    rewards: TensorLike, scenarios: TensorLike, capacity: float | Tensor, penalty: float | Tensor
) -> tuple[Knapsacks, torch.Size]:
    """A layer's inputs with one batch dimension, and the shape that it stands for."""
    rewards, scenarios = checks.as_tensor("rewards", rewards), checks.as_tensor("scenarios", scenarios)
    checks.same_device(rewards=rewards, scenarios=scenarios)
    shape = batch_shape(rewards=(rewards, 1), scenarios=(scenarios, 2))
    if scenarios.shape[-1] != rewards.shape[-1] or scenarios.numel() == 0:
        raise InputError(
            f"scenarios must have at least one row, and a column for each of the {rewards.shape[-1]} rewards, "
            f"but its shape is {tuple(scenarios.shape)}."
        )
    check_batch_memory(shape, [(rewards, 1), (scenarios, 2)], 64 + 32 * rewards.shape[-1])
    rewards, scenarios = checks.real_tensor("rewards", rewards), checks.real_tensor("scenarios", scenarios)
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
    in_scenarios = torch.empty_like(scenarios, dtype=dtype) if wanted[1] else None
    in_capacity = in_penalty = weights.new_zeros(())
    # In parts, since the load of every choice in every scenario can far outgrow the inputs.
    length = max(_CELLS // weights.numel(), 1)
    for start in range(0, scenarios.shape[1], length):
        excess = (choices @ scenarios[:, start : start + length].to(dtype).mT - capacity).clamp_(min=0)
        overloaded = (excess > 0) * (weights / scenarios.shape[1])
        in_capacity, in_penalty = in_capacity + penalty * overloaded.sum(), in_penalty - (overloaded * excess).sum()
        if in_scenarios is not None:
            in_scenarios[:, start : start + length] = overloaded.mT @ (choices * -penalty)
    return in_rewards, in_scenarios, in_capacity, in_penalty


def negligible_value(rewards: Tensor) -> Tensor:
    """What the gap is relative to at least. Taking nothing may be best, and no gap can be relative to its zero."""
    return _NEGLIGIBLE * rewards.abs().masked_fill(rewards == 0, torch.inf).amin(-1).nan_to_num(posinf=0.0)
