"""Good supports without a proof: forward selection, then the best swap until none helps.

With H = Q_SS^-1, weights w = H c_S and a_j = H Q_Sj, adding column j lowers f by r_j^2 / l_j, where

    r_j = c_j - Q_jS w,    l_j = Q_jj - Q_jS a_j.

Dropping member i raises f by w_i^2 / H_ii, and adds a_ij w_i / H_ii to r_j and a_ij^2 / H_ii to l_j. So one inverse
prices every swap.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.subset.factor import inverse
from torchopt_lab.subset.groups import Groups
from torchopt_lab.subset.problem import GramBatch, Problem
from torchopt_lab.subset.rules import Rules

LEAST_GAIN = 1e-13
"""As a fraction of y'y. A smaller gain may be rounding."""
SINGLE_STEPS = 32
"""The last this many columns join one at a time."""
_JOINING_DIVISOR = 8
"""Before those, an eighth of the missing columns join at once, so that a large k takes few steps."""
_LEAST_LEAVING = 0.2
"""A restart drops each member with a probability of this plus a uniform number, so its size varies."""


def most_moves(k: int) -> int:
    """Rounding could make swaps cycle."""
    return 6 * k + 20


def column_gains(
    system: Tensor, rows: Tensor, members: Tensor, overlaps: Tensor, squares: Tensor, ridge: Tensor, *, swaps: bool
) -> Tensor:
    """How much f falls when column j joins, for N problems: (N, 1, p), after a row for each member that it may replace.

    `system` (N, s, s), `rows` (N, s, p) and `members` (N, s) are the members' part of Q, X'X and c. `overlaps` is c,
    and `squares` the diagonal of X'X.
    """
    inverted = inverse(system[None])[0].contiguous()
    weights, along = (inverted * members[:, None]).sum(2, keepdim=True), inverted @ rows
    overlap = overlaps[:, None] - weights.mT @ rows
    length = (squares[:, None] - (rows * along).sum(1, keepdim=True)).clamp(min=0) + ridge[:, None]
    joining = overlap.square() / length
    if not swaps:
        return joining
    pivots = inverted.diagonal(0, 1, 2)[..., None]
    exchange = overlap.addcmul(along, weights / pivots).square_().div_(length.addcmul(along, along / pivots))
    return torch.cat([exchange.sub_(weights.square() / pivots), joining], 1)


def gains(problem: Problem, support: Tensor, groups: Groups, *, swaps: bool) -> Tensor:
    """Likewise for each group, summed over a problem's regressions."""
    if not groups.are_single:
        return _group_gains(problem, support, groups, swaps=swaps)
    size, ridge = len(support), problem.ridge

    def term(grams: GramBatch) -> Tensor:
        rows = grams.rows(problem.with_target(support))
        system, squares = rows[:, :size, support] + ridge[support].diag_embed(), grams.diagonal()[:, :-2]
        parts = rows[:, :size, :-2], rows[:, :size, -1], rows[:, size, :-2], squares, ridge[None]
        return column_gains(system, *parts, swaps=swaps).sum(0)

    return problem.sum(4 * (size + 1) * problem.width, term).nan_to_num(0.0, 0.0)


def _group_gains(problem: Problem, support: Tensor, groups: Groups, *, swaps: bool) -> Tensor:
    """Each member is left out in turn, and the groups of one size are then fitted together."""
    columns, places = groups.columns(support), torch.arange(len(support) + 1, device=support.device)
    stays = groups.spread(places[:-1], support) != places[:, None]
    stays = (stays if swaps else stays[-1:]).to(problem.ridge.dtype)[:, None, :, None]
    by_size = [(groups.sizes == size).nonzero()[:, 0] for size in groups.sizes.unique().tolist()]

    def term(grams: GramBatch) -> Tensor:
        rows = grams.rows(problem.with_target(columns))
        system = rows[:, :-1, columns] + problem.ridge[columns].diag_embed()
        root = torch.linalg.cholesky_ex(system * stays * stays.mT + (1 - stays[..., 0]).diag_embed()).L
        along = torch.linalg.solve_triangular(root, rows[:, :-1] * stays, upper=False)
        explained = along[..., -1].square().sum((1, 2))
        overlaps = rows[:, -1] - (along[..., -1:].mT @ along)[:, :, 0]
        found = (explained - explained[-1])[:, None].repeat(1, groups.count)
        for own in by_size:
            members = groups.members[own, : int(groups.sizes[own[0]])]
            shared = along[..., members].movedim(3, 2)
            blocks = grams.block(problem.with_target(members))[..., :-1, :-1].transpose(0, 1) - shared.mT @ shared
            blocks.diagonal(0, 3, 4).clamp_(min=0).add_(problem.ridge[members])
            root, broken = torch.linalg.cholesky_ex(blocks)
            scores = torch.linalg.solve_triangular(root, overlaps[..., members, None], upper=False).square().sum((3, 4))
            found[:, own] += scores.masked_fill_(broken > 0, 0.0).sum(1)
        return found

    numbers = 2 * len(stays) * (len(columns) + groups.members.shape[1]) * problem.width
    return problem.sum(numbers, term).nan_to_num(0.0, 0.0)


def improve(problem: Problem, rules: Rules, support: Tensor, out_of_time: Callable[[], bool] = lambda: False) -> Tensor:
    """A local optimum that is reached from an allowed `support`. Only the swaps stop when `out_of_time`."""
    width = rules.groups.count
    for _ in range(most_moves(rules.k)):
        k_left = rules.k - len(support)
        swaps = k_left == 0 or rules.linear
        if k_left == 0 and out_of_time():
            break
        allowed = rules.free.index_fill(0, support, False)[None]
        if swaps:
            leaving = torch.cat([rules.free[support], allowed.new_full((1,), k_left > 0)])
            allowed = allowed & leaving[:, None]
        if rules.linear:
            slack = rules.slack(support) + rules.coefficients[torch.cat([support, support.new_full((1,), width)])]
            for column, limit in zip(rules.coefficients[:-1].T, slack.T, strict=True):
                allowed &= column <= limit[:, None]
        count = 1 if swaps or k_left <= SINGLE_STEPS else k_left // _JOINING_DIVISOR
        best = gains(problem, support, rules.groups, swaps=swaps).masked_fill_(~allowed, 0.0).flatten().topk(count)
        moves = best.indices[best.values > LEAST_GAIN * problem.total]
        if not len(moves):
            break
        if swaps:
            support = support[torch.arange(len(support), device=support.device) != moves // width]
        support = torch.cat([support, moves % width])
    return support.sort().values


def restart(
    problem: Problem, rules: Rules, support: Tensor, generator: np.random.Generator, out_of_time: Callable[[], bool]
) -> Tensor:
    """Swaps again, from some of the members and with the others excluded at first."""
    draws = randomness.uniform(generator, (len(support) + 1,), problem.ridge)
    leaving = (draws[1:] < _LEAST_LEAVING + draws[0]) & rules.free[support]
    if not rules.allow(support[~leaving]):
        return support
    without = replace(rules, free=rules.free.index_fill(0, support[leaving], False))
    return improve(problem, rules, improve(problem, without, support[~leaving], out_of_time), out_of_time)
