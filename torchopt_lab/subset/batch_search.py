"""Choosing the supports of a batch: by swaps or enumeration on its device, or by a short compiled search of each."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core.launches import HOST, block_numbers, by_device, moved_together
from torchopt_lab.core.loop import Budget, off_the_clock
from torchopt_lab.core.result import Status
from torchopt_lab.subset import swaps
from torchopt_lab.subset.factor import eliminate
from torchopt_lab.subset.nodes import CHOSEN, FREE
from torchopt_lab.subset.problem import NEGLIGIBLE
from torchopt_lab.subset.rules import Rules

_ENUMERATED_ON_HOST, _ENUMERATED_ELSEWHERE = 2**18, 2**26
"""The most matrix entries of all the items' supports. On the host the compiled search soon costs less."""
_PART_NUMBERS = 2**21
_ITEM_WORK, _LATE_WORK = 2e7, 1e5
"""In nanoseconds. An item that needs more is worth a search of its own; with no time left, any answer will do."""
_PART_ITEMS, _PART_WORK = 1024, 4e8
"""The items between two looks at the clock, and a thread's work on them at the worst."""


class Grams(NamedTuple):
    """Index p is a column of zeros, which pads supports. `gram` and `ridge` may be one for all the items."""

    gram: Tensor
    overlaps: Tensor
    totals: Tensor
    ridge: Tensor

    def take(self, items: Tensor | slice) -> "Grams":
        return Grams(*(part if len(part) < len(self.totals) else part[items] for part in self))

    def systems(self, support: Tensor) -> Tensor:
        """The normal equations of `support` (B, m), with y last."""
        (count, size), side = support.shape, self.gram.shape[1]
        places = torch.add(support[:, None], support[..., None], alpha=side).flatten(1)
        systems = self.gram.new_empty(count, size + 1, size + 1)
        systems[:, :-1, :-1] = self.gram.flatten(1).expand(count, -1).gather(1, places).view(count, size, size)
        systems[:, -1, :-1] = systems[:, :-1, -1] = self.overlaps.gather(1, support)
        systems[:, -1, -1] = self.totals
        systems.diagonal(0, 1, 2)[:, :-1] += self.ridge.expand(count, -1).gather(1, support)
        return systems


class Choice(NamedTuple):
    support: Tensor
    """Each item's columns in order, padded with p."""
    bound: Tensor | None
    status: Tensor
    """What holds unless the gap is within the tolerance."""

    def unsettled(self, status: Tensor, *, is_late: bool) -> Tensor:
        return ((status != Status.OPTIMAL) & (self.bound is not None and not is_late)).nonzero()[:, 0]

    def marks(self, width: int) -> Tensor:
        return self.support.new_zeros(len(self.support), width + 1).scatter_(1, self.support, 1)[:, :-1]

    def replaced(self, items: Tensor, support: Tensor, bound: Tensor | None, status: Tensor, width: int) -> "Choice":
        """`support` is padded with -1, as in a result."""
        assert self.bound is not None and bound is not None
        size, pad = max(support.shape[1], self.support.shape[1]), torch.nn.functional.pad
        old, new = (
            pad(own.where(own >= 0, width), (0, size - own.shape[1]), value=width) for own in (self.support, support)
        )
        parts = zip((old, self.bound, self.status), (new, bound, status.clamp(min=Status.CONVERGED)), strict=True)
        return Choice(*(whole.index_copy(0, items, own) for whole, own in parts))


def by_swaps(grams: Grams, rules: Rules, budget: Budget, smaller: Choice | None) -> Choice:
    """As `swaps.improve` does for one problem. Items drop out as they settle."""
    count, width = len(grams.totals), len(rules.free)
    start = rules.forced.expand(count, -1) if smaller is None else smaller.support
    supports, statuses = [], []
    height = max(block_numbers(start.device, _PART_NUMBERS) // ((rules.k + 1) * width), 1)
    for first in range(0, count, height):
        own, support = grams.take(slice(first, first + height)), start[first : first + height]
        while support.shape[1] < rules.k:
            is_gain, _, joining = _best_moves(own, support, rules, may_swap=False)
            support = torch.cat([support, joining.where(is_gain, width)[:, None]], 1)
        support, active = support.clone(), torch.arange(len(support) if rules.k else 0, device=support.device)
        for _ in range(swaps.most_moves(rules.k)):
            if not len(active) or budget.remaining == 0:
                break
            is_gain, leaving, joining = _best_moves(own.take(active), support[active], rules, may_swap=True)
            gaining = is_gain.nonzero()[:, 0]
            active = active[gaining]
            support[active, leaving[gaining]] = joining[gaining]
        status = support.new_full((len(support),), int(Status.CONVERGED))
        statuses.append(status.index_fill_(0, active, int(Status.LIMIT)) if budget.remaining == 0 else status)
        supports.append(support.sort(1).values)
    return Choice(torch.cat(supports), None, torch.cat(statuses))


def _best_moves(grams: Grams, support: Tensor, rules: Rules, *, may_swap: bool) -> tuple[Tensor, Tensor, Tensor]:
    """For each item: whether any move helps, the place of the member that leaves, and the column that joins."""
    gram, (count, size), side = grams.gram, support.shape, grams.gram.shape[1]
    offsets = side * torch.arange(len(gram), device=support.device)[:, None]
    rows = gram.flatten(0, 1).index_select(0, (support + offsets).flatten()).view(count, size, side)
    systems, squares = grams.systems(support), gram.diagonal(0, 1, 2)
    parts = systems[:, :-1, :-1], rows, systems[:, -1, :-1], grams.overlaps, squares, grams.ridge
    gains = swaps.column_gains(*parts, swaps=may_swap)[:, : size if may_swap else 1].nan_to_num_(0.0, 0.0)
    is_free = torch.nn.functional.pad(rules.free, (0, 1), value=True)
    gains *= is_free.repeat(count, 1).scatter_(1, support, False)[:, None]
    if may_swap and len(rules.forced):
        gains *= is_free[support][..., None]
    gain, move = gains.flatten(1).max(1)
    return gain > swaps.LEAST_GAIN * grams.totals, move // side, move % side


def by_search(grams: Grams, rules: Rules, budget: Budget) -> Choice:
    """Its bounds have not yet given up anything for rounding."""
    count, free = len(grams.totals), rules.free.nonzero()[:, 0]
    supports = math.comb(len(free), rules.k - len(rules.forced))
    most = by_device(free.device, _ENUMERATED_ON_HOST, _ENUMERATED_ELSEWHERE)
    if rules.groups.are_single and count * supports * (rules.k + 1) ** 2 <= most:
        return _by_enumeration(grams, rules, free)
    grams, rules = moved_together((grams, rules), HOST)
    # Scoring a support takes about a nanosecond, and laying out a node a few for each entry.
    worst = min(supports * rules.groups.members.shape[1] ** 2 + 10 * grams.gram.shape[1] ** 2, _ITEM_WORK)
    height = min(
        _PART_ITEMS, _PART_NUMBERS * 4 // grams.gram[0].numel(), int(_PART_WORK * torch.get_num_threads() / worst)
    )
    parts = [_compiled(grams.take(slice(first, first + height)), rules, budget) for first in range(0, count, height)]
    support, bound, status = (torch.cat(own) for own in zip(*parts, strict=True))
    longest = int((support < len(rules.groups.of_column)).sum(1).max())
    return moved_together(Choice(support[:, :longest], bound, status), free.device)


def _by_enumeration(grams: Grams, rules: Rules, free: Tensor) -> Choice:
    others = list(itertools.combinations(free.tolist(), rules.k - len(rules.forced)))
    supports = torch.cat([rules.forced.expand(len(others), -1), free.new_tensor(others).view(len(others), -1)], 1)
    side = grams.gram.shape[1]
    whole = grams.systems(torch.arange(side, device=free.device).expand(len(grams.totals), -1))
    index = torch.nn.functional.pad(supports, (0, 1), value=side)
    values = eliminate(whole[:, index[..., None], index[:, None]], rules.k)[..., 0, 0]
    # A system that rounding has broken proves nothing.
    best, bound = values.nan_to_num(math.inf, neginf=math.inf).argmin(1), values.nan_to_num(0.0).amin(1)
    return Choice(supports[best].sort(1).values, bound, torch.full_like(best, int(Status.CONVERGED)))


def _compiled(grams: Grams, rules: Rules, budget: Budget) -> tuple[Tensor, Tensor, Tensor]:
    with off_the_clock():
        from torchopt_lab.subset import elimination, tree

    groups, count = rules.groups, len(grams.totals)
    everyone = torch.arange(groups.count, device=HOST)
    columns = groups.columns(everyone).expand(count, -1)
    tables = tree.tables_of(
        grams.systems(columns)[:, None], grams.ridge.expand(count, -1).gather(1, columns), rules, everyone
    )
    roles = (FREE * rules.free.to(torch.int8)).index_fill_(0, rules.forced, CHOSEN).numpy()
    threads, best = min(torch.get_num_threads(), count), elimination.Best.below(math.inf, count, 1, rules.k)
    items = [own.copy() for own in np.array_split(np.arange(count), threads)]
    shares = [elimination.Open(np.tile(roles, (len(own), 1)), np.zeros(len(own)), own) for own in items]
    work, negligible = _ITEM_WORK if budget.remaining > 0 else _LATE_WORK, NEGLIGIBLE * grams.totals.numpy()
    left = tree.run(tables, shares, [best] * threads, rules.k + 1, rules.k, budget.tol, negligible, work)
    bound, status = np.minimum(best.closed, best.values[:, 0]), np.full(count, int(Status.CONVERGED))
    np.minimum.at(bound, left.problems, left.bounds)
    status[left.problems] = Status.LIMIT
    found = torch.from_numpy(best.supports[:, 0])
    chosen = found[:, :-1].where(found[:, -1:] >= 0, rules.filled(None))
    support = groups.members[chosen].flatten(1).sort(1).values
    return support, torch.from_numpy(bound), torch.from_numpy(status)
