"""Good supports without a proof. The quadratic model at a fit proposes moves, and true fits judge them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.logistic import newton
from torchopt_lab.logistic.problem import Design
from torchopt_lab.subset import swaps
from torchopt_lab.subset.problem import Problem
from torchopt_lab.subset.ranking import Entry
from torchopt_lab.subset.rules import Rules

_TRIAL_WORK = 1e7
"""The rows times the Hessian's entries, over the moves that one round tries."""
_LEAST_GAIN = 1e-9


class Fitted(NamedTuple):
    value: float
    groups: Tensor
    columns: Tensor
    """Theirs, and then the intercept's."""
    weights: Tensor

    @property
    def entry(self) -> Entry:
        return self.value, tuple(sorted(self.groups.tolist()))


def fitted(
    design: Design, rules: Rules, supports: Sequence[Tensor], near: Fitted | None = None, cutoff: float = math.inf
) -> Fitted:
    """The best of these supports. Those that cannot beat `cutoff` are not fitted to the end."""
    lists = [torch.nn.functional.pad(rules.groups.columns(own), (0, 1), value=design.width) for own in supports]
    index = torch.nn.utils.rnn.pad_sequence(lists, batch_first=True, padding_value=design.width + 1)
    start = torch.zeros_like(design.penalty)
    start[design.width] = design.base_odds
    if near is not None:
        start[near.columns] = near.weights
    fits = newton.fit(design, index, start[index], cutoff)
    value, best = fits.values.min(0)
    return Fitted(value.item(), supports[int(best)], lists[best], fits.weights[best, : len(lists[best])])


def improve(
    design: Design,
    rules: Rules,
    current: Fitted,
    most_trials: int,
    out_of_time: Callable[[], bool],
    generator: np.random.Generator | None = None,
    *,
    is_brief: bool = False,
) -> tuple[Fitted, bool]:
    """A local optimum, and whether it was reached in time. With a `generator` it first leaves `current` at random.

    If it `is_brief`, it stops at the first full support.
    """
    size = rules.k * design.width / max(rules.groups.count, 1) + 1
    trials, tried = min(int(_TRIAL_WORK / (design.rows.total * size**2)), most_trials), {current.entry[1]}
    for number in range(swaps.most_moves(rules.k)):
        if number and len(current.groups) == rules.k and (is_brief or out_of_time()):
            return current, False
        index, order = current.columns.sort()
        problem = design.quadratic(index, current.weights[order])
        if generator is not None and not number:
            current = fitted(
                design, rules, [swaps.restart(problem, rules, current.groups, generator, out_of_time)], current
            )
            continue
        moves = {tuple(sorted(own.tolist())): own for own in _moves(problem, rules, current.groups, trials)}
        if not (fresh := [own for listed, own in moves.items() if listed not in tried]):
            break
        tried |= moves.keys()
        best = fitted(design, rules, fresh, current, current.value)
        if not best.value < current.value - _LEAST_GAIN * max(current.value, design.negligible):
            break
        current = best
    return current, True


def _moves(problem: Problem, rules: Rules, support: Tensor, trials: int) -> list[Tensor]:
    """The model's own local optimum, and its best single moves: those that it expects to gain, and `trials` more."""
    is_full, count = len(support) == rules.k, rules.groups.count
    gains = swaps.gains(problem, support, rules.groups, swaps=is_full)
    allowed = rules.free.index_fill(0, support, False)[None]
    if is_full:
        gains, allowed = gains[:-1], allowed & rules.free[support, None]
    scores, moves = gains.masked_fill(~allowed, -math.inf).flatten().topk(min(trials + 1, gains.numel()))
    likely = moves[scores > (-math.inf if trials else 0)].tolist()
    members, found = support.tolist(), [swaps.improve(problem, rules, support)]
    for leaving, joining in (divmod(move, count) for move in likely):
        staying = members[:leaving] + members[leaving + 1 :] if is_full else members
        found.append(support.new_tensor([*staying, joining]))
    return found
