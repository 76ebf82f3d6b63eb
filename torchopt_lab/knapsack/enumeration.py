"""Scoring every choice, which for small problems is quicker than one solve of a master."""

import torch
from torch import Tensor

from torchopt_lab.core.finishing import build_result
from torchopt_lab.core.launches import block_numbers
from torchopt_lab.core.loop import Budget, deferred_interrupt
from torchopt_lab.core.result import Record, Result, Status, status_where
from torchopt_lab.knapsack.problem import Knapsacks
from torchopt_lab.linear.problem import negligible_value

_CELLS = 2**20
"""The loads that are held at once on a CPU: 8 MB."""
_MOST_ITEMS, _MOST_LOADS = 12, 2**20
"""Beyond so many items, or loads of every choice in every scenario, branch and bound is quicker."""
_FEW_ITEMS, _MANY_LOADS = 6, 2**24
"""With so few items a search would read the scenarios about as often, so more loads are allowed."""


def is_small(problems: Knapsacks) -> bool:
    _, count, items = problems.scenarios.shape
    return items <= _MOST_ITEMS and count << items <= (_MANY_LOADS if items <= _FEW_ITEMS else _MOST_LOADS)


def enumerated(problems: Knapsacks, budget: Budget) -> Result[Tensor]:
    """In float64."""
    with deferred_interrupt(budget):
        choices, values = _best_choices(problems, budget)
    return exact_result(problems, choices, values, budget)


def exact_result(problems: Knapsacks, choices: Tensor, values: Tensor, budget: Budget) -> Result[Tensor]:
    """From the best choices of the first problems. The others take nothing, and are bounded by their rewards."""
    bounds, gaps = values.clone(), torch.zeros_like(values)
    if len(left := problems.rewards[len(values) :].double()):
        most = left.clamp(min=0).sum(1)
        choices, values = torch.cat([choices, torch.zeros_like(left)]), torch.cat([values, torch.zeros_like(most)])
        bounds = torch.cat([bounds, most])
        gaps = torch.cat([gaps, torch.where(most > 0, most / negligible_value(left), 0.0)])
    return build_result(
        Result,
        budget,
        [Record(1, budget.seconds, values, bounds, gaps)],
        solution=choices,
        objective=values,
        bound=bounds,
        gap=gaps,
        status=status_where(values.isfinite() & (gaps == 0), Status.OPTIMAL, values),
    )


def _best_choices(problems: Knapsacks, budget: Budget) -> tuple[Tensor, Tensor]:
    """The best choices and their values, while time lasts. Of equal choices, that which takes earlier items."""
    batch, items = problems.rewards.shape
    count, device = problems.scenarios.shape[1], problems.rewards.device
    patterns = ((torch.arange(2**items, device=device)[:, None] >> torch.arange(items, device=device)) & 1).double()
    cells = block_numbers(device, _CELLS)
    group = max(cells // (count << items), 1)

    def penalties(some: Knapsacks) -> Tensor:
        capacity = some.capacity[:, None, None]
        weights = some.scenarios.double().mT.expand(max(len(some.scenarios), len(capacity)), -1, -1)
        parts = patterns.split(max(cells // count, 1))
        excess = [(part @ weights).sub_(capacity).clamp_(min=0).mean(2) for part in parts]
        return some.penalty[:, None] * torch.cat(excess, 1)

    shared = penalties(problems) if all(len(tensor) == 1 for tensor in problems[1:]) else None
    found = []
    for start in range(0, batch, group):
        own = slice(start, start + group)
        costs = penalties(problems.part(own)) if shared is None else shared
        found.append((problems.rewards[own].double() @ patterns.T - costs).max(1))
        if budget.remaining == 0:
            break
    return patterns[torch.cat([best.indices for best in found])], torch.cat([best.values for best in found])
