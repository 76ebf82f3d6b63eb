"""Good supports without a proof: forward selection, then the best swap until none helps.

With H = Q_SS^-1, weights w = H c_S and a_j = H Q_Sj, adding column j lowers f by r_j^2 / l_j, where

    r_j = c_j - Q_jS w,    l_j = Q_jj - Q_jS a_j.

Dropping member i raises f by w_i^2 / H_ii, and adds a_ij w_i / H_ii to r_j and a_ij^2 / H_ii to l_j. So one inverse
prices every swap.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchopt_lab.subset.factor import inverse
from torchopt_lab.subset.problem import GramBatch, Problem
from torchopt_lab.subset.rules import Rules

_LEAST_GAIN = 1e-13
"""As a fraction of y'y. A smaller gain may be rounding."""
_SINGLE_STEPS = 32
"""The last this many columns join one at a time."""
_JOINING_DIVISOR = 8
"""Before those, an eighth of the missing columns join at once, so that a large k takes few steps."""
_MOVES_PER_COLUMN, _EXTRA_MOVES = 6, 20
"""They limit the moves, since rounding could make swaps cycle."""


def gains(problem: Problem, support: Tensor, *, swaps: bool) -> Tensor:
    """How much f falls when column j joins: (p,) in the last row, and above it in exchange for each member."""
    size, ridge = len(support), problem.ridge

    def term(grams: GramBatch) -> Tensor:
        rows = grams.rows(problem.with_target(support))
        inverted = inverse((rows[:, :size, support] + ridge[support].diag_embed())[None])[0]
        solved = inverted @ rows[:, :size]
        weights, along = solved[:, :, -1:], solved[:, :, :-2]
        overlap = rows[:, size:, :-2] - weights.mT @ rows[:, :size, :-2]
        explained = (rows[:, :size, :-2] * along).sum(1, keepdim=True)
        length = (grams.diagonal()[:, None, :-2] - explained).clamp(min=0) + ridge
        joining = (overlap.square() / length).sum(0)
        if not swaps:
            return joining
        pivots = inverted.diagonal(0, 1, 2)[..., None]
        exchange = overlap.addcmul(along, weights / pivots).square_() / length.addcmul(along, along / pivots)
        return torch.cat([exchange.sum(0) - (weights.square() / pivots).sum(0), joining])

    return problem.sum(4 * (size + 1) * problem.width, term).nan_to_num(0.0, 0.0)


def improve(problem: Problem, rules: Rules, support: Tensor, out_of_time: Callable[[], bool] = lambda: False) -> Tensor:
    """A local optimum that is reached from an allowed `support`. Only the swaps stop when `out_of_time`."""
    width = problem.width
    for _ in range(_MOVES_PER_COLUMN * rules.k + _EXTRA_MOVES):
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
        count = 1 if swaps or k_left <= _SINGLE_STEPS else k_left // _JOINING_DIVISOR
        best = gains(problem, support, swaps=swaps).masked_fill_(~allowed, 0.0).flatten().topk(count)
        moves = best.indices[best.values > _LEAST_GAIN * problem.total]
        if not len(moves):
            break
        if swaps:
            support = support[torch.arange(len(support), device=support.device) != moves // width]
        support = torch.cat([support, moves % width])
    return support.sort().values
