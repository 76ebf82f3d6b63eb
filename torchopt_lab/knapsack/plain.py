"""One scenario of whole weights, which the batch shares. The penalty then depends on a whole load alone."""

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget
from torchopt_lab.core.result import Result
from torchopt_lab.knapsack.enumeration import exact_result
from torchopt_lab.knapsack.problem import Knapsacks
from torchopt_lab.linear.dynamic import fits_a_table, packed


def whole_weights(problems: Knapsacks) -> list[int] | None:
    """None unless a table over all their loads is small, and smaller than the number of choices."""
    if problems.scenarios.shape[:2] != (1, 1):
        return None
    weights = problems.scenarios[0, 0].tolist()
    items, total = len(weights), sum(weights)
    if any(weight < 0 or weight % 1 for weight in weights) or not fits_a_table(items, total) or total >= 2**items:
        return None
    return [int(weight) for weight in weights]


def tabulated(problems: Knapsacks, weights: list[int], budget: Budget) -> Result[Tensor]:
    """In float64, by dynamic programming."""
    rewards, most = problems.rewards.double(), sum(weights)

    def charges(own: slice, loads: Tensor) -> Tensor:
        some = problems.part(own)
        return some.penalty[:, None] * (loads - some.capacity[:, None]).clamp_(min=0)

    every_load = torch.arange(most + 1, dtype=torch.float64, device=rewards.device)
    choices = packed(rewards, weights, most, budget, lambda own: charges(own, every_load))
    reached, loads = slice(len(choices)), choices @ problems.scenarios[0].double().T
    return exact_result(problems, choices, (choices * rewards[reached]).sum(1) - charges(reached, loads)[:, 0], budget)
