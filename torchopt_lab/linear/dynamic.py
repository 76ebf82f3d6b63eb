"""Bellman's dynamic programme, for a batch of knapsacks that share their whole weights."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget, deferred_interrupt

_MOST_CELLS = 2**22
"""In the table of one problem. Beyond them, branching is quicker."""
_BYTES = 2**28
"""The tables that are held at once: 256 MB. A larger batch is split."""

Charges = Callable[[slice], Tensor]
"""For some of the problems, what each load from 0 to the most costs. It must not fall as the load grows."""


def fits_a_table(items: int, most: float) -> bool:
    return items * (most + 1) <= _MOST_CELLS


def packed(
    rewards: Tensor, weights: Sequence[int], most: int, budget: Budget, charges: Charges | None = None
) -> Tensor:
    """The best 0/1 choices with a load of at most `most`, for the first problems: as many as the time allows."""
    # A byte for each item and load, and a few rows of float64.
    group, found = max(_BYTES // ((len(weights) + 32) * (most + 1)), 1), []
    with deferred_interrupt(budget):
        for start in range(0, len(rewards), group):
            own = slice(start, start + group)
            found.append(_best_choices(rewards[own], weights, most, None if charges is None else charges(own)))
            if budget.remaining == 0:
                break
    return torch.cat(found)


def _best_choices(rewards: Tensor, weights: Sequence[int], most: int, charges: Tensor | None) -> Tensor:
    """`best[c]` is the most that the items so far earn with a load of at most c. At a tie an item is left out."""
    best = rewards.new_zeros(most + 1, len(rewards))
    taken = rewards.new_zeros(len(weights), *best.shape, dtype=torch.bool).unbind()
    for weight, reward, takes in zip(weights, rewards.T.contiguous(), taken, strict=True):
        if weight <= most:
            without, with_it = best[weight:], best[: most + 1 - weight] + reward
            torch.gt(with_it, without, out=takes[weight:])
            without.clamp_(min=with_it)
    room = torch.full_like(best[:1], most, dtype=torch.long) if charges is None else (best - charges.T).argmax(0, True)
    choices = []
    for weight, takes in zip(weights[::-1], taken[::-1], strict=True):
        choices.append(takes.gather(0, room))
        room.add_(choices[-1], alpha=-min(weight, most))
    return torch.cat(choices[::-1]).T.to(rewards.dtype, memory_format=torch.contiguous_format)
