"""Choosing k by cross-validation. Swaps alone choose each support, since a proof would not change the error much."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.loop import Budget, deferred_interrupt
from torchopt_lab.core.rows import Rows
from torchopt_lab.subset import swaps
from torchopt_lab.subset.rules import Rules
from torchopt_lab.subset.solve import Regression

FOLDS = 10
_MANY_ROWS, _FOLDS_OF_MANY = 20_000, 3
_PATIENCE, _LARGEST_K = 6, 100


class Path(NamedTuple):
    errors: list[float]
    """The cross-validated RMSE of k = 0, 1, ..."""
    supports: list[list[int]]
    """The columns that swaps choose on all the rows."""
    best: int
    """The least k whose error is within one standard error of the least error."""


def cross_validate(
    X: Tensor, y: Tensor, ridge: float, include: Sequence[int], exclude: Sequence[int], seed: int, budget: Budget
) -> Path:
    """Raises k, counted beyond `include`, until the error has not fallen for a few steps."""
    count, width = X.shape
    folds = min(FOLDS if count < _MANY_ROWS else _FOLDS_OF_MANY, count)
    fold_of = torch.from_numpy(randomness.stream(seed, 2**32 - 2).permutation(count) % folds).to(X.device)
    # The last fit leaves out no row.
    fits = [
        Regression(Rows([X, y, (fold_of != fold).to(X.dtype)]), width, ridge, intercept=True)
        for fold in range(folds + 1)
    ]
    supports = [Rules.of(width, width, X.device, include, exclude).forced] * len(fits)
    forced, squares, chosen = len(supports[0]), list[Tensor](), []
    with deferred_interrupt(budget):
        for k in range(forced, forced + _LARGEST_K + 1):
            rules = Rules.of(k, width, X.device, include, exclude)
            if rules.k < k:
                break
            supports = [swaps.improve(fit.problem, rules, support) for fit, support in zip(fits, supports, strict=True)]
            errors = torch.empty_like(y)
            for fold in range(folds):
                weight, bias, _ = fits[fold].fitted(supports[fold])
                held = (fold_of == fold).nonzero()[:, 0]
                errors[held] = y[held] - X[held[:, None], supports[fold]] @ weight - bias
            squares.append(errors.square())
            chosen.append(supports[-1].tolist())
            if len(squares) > _least_within_error(squares) + _PATIENCE or (budget.remaining == 0 and len(squares) > 1):
                break
    return Path([square.mean().sqrt().item() for square in squares], chosen, _least_within_error(squares))


def _least_within_error(squares: list[Tensor]) -> int:
    """By each row's difference from the best k, which varies far less than the errors themselves."""
    means = torch.stack([square.mean() for square in squares])
    best = squares[int(means.argmin())]
    margins = torch.stack([(square - best).std(correction=0) / len(best) ** 0.5 for square in squares])
    return int((means <= means.min() + margins + 1e-12 * means[0]).int().argmax())
