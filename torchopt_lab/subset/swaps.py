"""Good supports without a proof: forward selection, then the best swap until none helps."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchopt_lab.subset.factor import inverse
from torchopt_lab.subset.problem import Part, Problem
from torchopt_lab.subset.rules import Rules

_LEAST_GAIN = 1e-13
_SINGLE_STEPS = 32


def gains(problem: Problem, support: Tensor, *, swaps: bool) -> Tensor:
    """How much f falls when column j joins: (p,) in the last row, and above it in exchange for each member."""
    size, ridge = len(support), problem.ridge

    def term(part: Part) -> Tensor:
        rows = part.rows(problem.with_target(support))
        inverted = inverse((rows[:, :size, support] + ridge[support].diag_embed())[None])[0]
        solved = inverted @ rows[:, :size]
        weights, along = solved[:, :, -1:], solved[:, :, :-2]
        overlap = rows[:, size:, :-2] - weights.mT @ rows[:, :size, :-2]
        length = (part.diagonal()[:, None, :-2] - (rows[:, :size, :-2] * along).sum(1, keepdim=True)).clamp(
            min=0
        ) + ridge
        joining = (overlap.square() / length).sum(0)
        if not swaps:
            return joining
        pivots = inverted.diagonal(0, 1, 2)[..., None]
        exchange = overlap.addcmul(along, weights / pivots).square_() / length.addcmul(along, along / pivots)
        return torch.cat([exchange.sum(0) - (weights.square() / pivots).sum(0), joining])

    return problem.sum(4 * (size + 1) * problem.width, term).nan_to_num(0.0, 0.0)


def improve(problem: Problem, rules: Rules, support: Tensor, late: Callable[[], bool] = lambda: False) -> Tensor:
    """A local optimum that is reached from an allowed `support`. Only the swaps stop when `late`."""
    width = problem.width
    # Bounded, since rounding could make swaps go round in a circle.
    for _ in range(6 * rules.k + 20):
        room = rules.k - len(support)
        swaps = room == 0 or rules.linear
        if room == 0 and late():
            break
        allowed = rules.free.index_fill(0, support, False)[None]
        if swaps:
            leaving = torch.cat([rules.free[support], allowed.new_full((1,), room > 0)])
            allowed = allowed & leaving[:, None]
        if rules.linear:
            slack = rules.slack(support) + rules.rows[torch.cat([support, support.new_full((1,), width)])]
            for column, limit in zip(rules.rows[:-1].T, slack.T, strict=True):
                allowed &= column <= limit[:, None]
        # Far from k, several columns join at once.
        count = 1 if swaps or room <= _SINGLE_STEPS else room // 8
        best = gains(problem, support, swaps=swaps).masked_fill_(~allowed, 0.0).flatten().topk(count)
        moves = best.indices[best.values > _LEAST_GAIN * problem.total]
        if not len(moves):
            break
        if swaps:
            support = support[torch.arange(len(support), device=support.device) != moves // width]
        support = torch.cat([support, moves % width])
    return support.sort().values
