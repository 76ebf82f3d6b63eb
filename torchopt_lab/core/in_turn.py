"""A batch whose items are solved one after another, under one time limit."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core.finishing import AnyResult
from torchopt_lab.core.loop import Budget, deferred_interrupt
from torchopt_lab.core.nested import map_tensors
from torchopt_lab.core.result import Record, Status

_WORTH_RETRYING = 2.0
"""An item starts again only with this many times the seconds it had, so its lost tries cost less than its last."""


def solve_in_turn(solve: Callable[[int, Budget], AnyResult], count: int, budget: Budget) -> list[AnyResult]:
    """`solve(index, share)` for each item, with an equal share of the time that is left.

    So a hard item cannot starve those after it. Time that the easy ones leave goes to those that ran out, for which
    `solve` is called again.
    """
    results: dict[int, AnyResult] = {}
    waiting = dict.fromkeys(range(count), 0.0)
    with deferred_interrupt(budget):
        while waiting:
            short = {}
            for done, (index, had) in enumerate(waiting.items()):
                share = budget.share(1 / (len(waiting) - done))
                if index in results and share.remaining <= _WORTH_RETRYING * had:
                    continue
                result = solve(index, share)
                if index not in results or _at_least_as_good(result, results[index], budget):
                    results[index] = result
                if share.remaining == 0 and int(result.status.max()) in (Status.LIMIT, Status.FAILED):
                    short[index] = share.seconds
            waiting = short
    return [results[index] for index in range(count)]


def _at_least_as_good(new: AnyResult, old: AnyResult, budget: Budget) -> bool:
    """A second try went further than the first, unless Ctrl-C cut it short."""
    return not budget.interrupted or bool(new.status.max() < old.status.max())


def stack_results(items: Sequence[AnyResult], budget: Budget) -> AnyResult:
    """The items' results, whose tensors match in shape, as one with a new batch dimension in front."""
    stacked = map_tensors(lambda *parts: torch.stack(parts), *(replace(item, history=()) for item in items))
    return replace(
        stacked,
        iterations=max(item.iterations for item in items),
        seconds=budget.seconds,
        history=stack_histories([item.history for item in items]),
        interrupted=budget.interrupted,
    )


def stack_histories(histories: Sequence[Sequence[Record]]) -> tuple[Record, ...]:
    """As if the items had stepped together: one that has ended repeats its last record, and their seconds add up."""
    lengths = np.array([len(history) for history in histories])
    if not lengths.all():
        return ()
    _, seconds, *columns = zip(*(record for history in histories for record in history), strict=True)
    places = np.minimum(np.arange(lengths.max())[:, None], lengths - 1) + lengths.cumsum() - lengths

    def by_step(column: Sequence[Tensor | None]) -> Sequence[Tensor | None]:
        known = [value for value in column if value is not None]
        if len(known) < len(column):
            return [None] * len(places)
        return torch.stack(known)[torch.from_numpy(places).to(known[0].device)].unbind()

    steps = zip(np.array(seconds)[places].sum(1).tolist(), *map(by_step, columns), strict=True)
    return tuple(Record(number, *step) for number, step in enumerate(steps, 1))
