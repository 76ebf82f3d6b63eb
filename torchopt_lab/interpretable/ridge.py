"""Choosing the ridge on held-back entries."""

import math

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget
from torchopt_lab.interpretable.problem import RatedRows
from torchopt_lab.subset import swaps
from torchopt_lab.subset.factor import coefficients
from torchopt_lab.subset.problem import Problem
from torchopt_lab.subset.rules import Rules

_HELD_BACK = 0.15
"""The share of the entries on which each ridge is scored."""
_FIRST_RIDGE = 100
"""The search starts at this many times a typical row's Gram diagonal, where every coefficient is near zero."""
_STEP, _STEPS = 10**0.5, 20
"""Two trials for each power of ten, over at most ten of them."""
_LEAST_GAIN = 1e-3
"""A weaker ridge must lower the error by this fraction to be preferred."""
_PATIENCE = 2
"""The search ends after this many ridges that do worse."""


def choose_ridge(rows: RatedRows, rules: Rules, seed: int, budget: Budget) -> float:
    """Lowers the ridge while the held-back error falls. It ends on the strong side, where proofs are easier."""
    held, train = rows.split(_HELD_BACK, seed, 0, 6)
    squares = rows.features.square().mean(0)
    typical = squares[squares > 0].median().nan_to_num(1.0).item()
    ridge = best = _FIRST_RIDGE * typical * max(rows.counts[1] / rows.counts[0], 1.0)
    if not held.counts[1] or not train.counts[1]:
        return typical
    least, support, worse = math.inf, rules.forced, 0
    for _ in range(_STEPS):
        problem = train.problem(ridge)
        support = swaps.improve(problem, rules, support)
        error = _error(train, held, support, problem)
        if error < least * (1 - _LEAST_GAIN):
            best, least, worse = ridge, error, 0
        elif error > least or ridge < typical:
            worse += 1
        if worse == _PATIENCE or rows.processes.any(budget.remaining == 0):
            break
        ridge /= _STEP
    return best


def _error(train: RatedRows, held: RatedRows, support: Tensor, problem: Problem) -> float:
    total = train.features.new_zeros(())
    index = problem.with_target(support)[None]
    for fitted, scored in zip(train.on_demand(index.numel() ** 2), held.on_demand(index.numel() ** 2), strict=True):
        weights = torch.nn.functional.pad(coefficients(problem.system(fitted, index))[0], (0, 1), value=-1.0)
        total += (scored.block(index)[0] * weights[:, None] * weights[:, :, None]).sum()
    return train.reduce(total).item()
