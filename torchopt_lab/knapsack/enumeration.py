"""Scoring every choice, which for small problems is quicker than one solve of a master."""

import torch
from torch import Tensor

from torchopt_lab.knapsack.problem import Knapsacks

_CELLS = 2**20


def is_small(problems: Knapsacks) -> bool:
    _, count, items = problems.scenarios.shape
    return items <= 16 and count << items <= 2**24


def best_choices(problems: Knapsacks) -> tuple[Tensor, Tensor]:
    """The best choice of each problem and its value, in float64. Of equal ones, that which takes earlier items."""
    batch, items = problems.rewards.shape
    count, device = problems.scenarios.shape[1], problems.rewards.device
    patterns = ((torch.arange(2**items, device=device)[:, None] >> torch.arange(items, device=device)) & 1).double()
    group = max(_CELLS // (count << items), 1)

    def penalties(scenarios: Tensor) -> Tensor:
        weights = scenarios.double().mT
        parts = patterns.split(max(_CELLS // count, 1))
        excess = [(part @ weights).sub_(problems.capacity).clamp_(min=0).mean(2) for part in parts]
        return problems.penalty * torch.cat(excess, 1)

    shared = penalties(problems.scenarios) if len(problems.scenarios) == 1 else None
    found = []
    for start in range(0, batch, group):
        own = slice(start, start + group)
        costs = penalties(problems.scenarios[own]) if shared is None else shared
        found.append((problems.rewards[own].double() @ patterns.T - costs).max(1))
    return patterns[torch.cat([best.indices for best in found])], torch.cat([best.values for best in found])
