"""Block principal pivoting: solve on a guessed support, and flip each coordinate that breaks the KKT conditions."""

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget
from torchopt_lab.nnls.matrices import Dense
from torchopt_lab.nnls.normal_equations import by_cholesky
from torchopt_lab.nnls.problem import ROUNDING, Problem

_ROUNDS = 30
"""An item that is still unsolved then goes to Lawson-Hanson."""
_PATIENCE = 3
"""Rounds of full exchange without fewer violations, before single exchanges take over."""


def pivot(problem: Problem[Dense], guess: Tensor, budget: Budget) -> tuple[Tensor, Tensor]:
    """The solutions, and where they were found. The other items, which are ill conditioned, keep their guess."""
    answer, solved = guess.clone(), torch.zeros_like(guess[:, 0], dtype=torch.bool)
    matrix, correlation, free = problem.matrix, problem.correlation, guess > 0
    items = torch.arange(len(guess), device=guess.device)
    fewest, stalled = torch.full_like(items, guess.shape[1] + 1), torch.zeros_like(items)
    for _ in range(_ROUNDS):
        x, trusted = by_cholesky(matrix, free, correlation)
        wrong = torch.where(free, 10 * x, matrix.normal(x).sub_(correlation)) < -ROUNDING
        count = wrong.sum(1)
        done = (trusted & (count == 0)).nonzero()[:, 0]
        answer[items[done]] = torch.threshold(x[done], ROUNDING / 10, 0.0)
        solved[items[done]] = True
        going = (trusted & (count > 0)).nonzero()[:, 0]
        if not len(going) or budget.remaining == 0:
            break
        stalled, fewest = torch.where(count < fewest, 0, stalled + 1), torch.minimum(fewest, count)
        matrix = matrix.items(going)
        items, correlation, free, wrong, stalled, fewest = (
            part[going] for part in (items, correlation, free, wrong, stalled, fewest)
        )
        # Flipping only the last of them, which is Murty's rule, cannot cycle.
        later = wrong.sum(1, keepdim=True) - wrong.cumsum(1)
        free ^= wrong & ((later == 0) | (stalled < _PATIENCE).unsqueeze(1))
    return answer, solved
