"""Choosing k by cross-validation, under the one-standard-error rule.

For k = 0, 1, ..., each fold is predicted by the best k columns of the other folds, and those folds alone set the
columns' scaling and fill values. Swaps choose each support, since a proof would not change the error much.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.loop import Budget, deferred_interrupt
from torchopt_lab.core.rows import Rows
from torchopt_lab.core.scaling import Scaling
from torchopt_lab.subset import swaps
from torchopt_lab.subset.least_squares import Regression
from torchopt_lab.subset.rules import Rules

FOLDS = 10
_MANY_ROWS, _FOLDS_OF_MANY = 20_000, 3
"""Each fold costs a pass over the rows, and with this many a few folds already give a steady error."""
_PATIENCE = 6
"""How many values of k, from the best so far on, are tried before the search ends."""
_LARGEST_K = 100
"""Ends a path whose error keeps falling."""
_ROUNDING = 1e-12
"""Errors that differ by less than this share of the first k's count as equal, as they do after a perfect fit."""


class Path(NamedTuple):
    errors: list[float]
    """The cross-validated RMSE of k = 0, 1, ..."""
    supports: list[list[int]]
    """The columns that swaps choose on all the rows."""
    best: int
    """The least k whose error is within one standard error of the least error."""


class _TrainingRows(Rows):
    """The rows at `index`, standardised as they are read, so that no fold keeps a copy of X."""

    def __init__(self, X: Tensor, y: Tensor, missing: Tensor | None, index: Tensor, scaling: Scaling) -> None:
        super().__init__([X, y])
        self.own = self.total = len(index)
        self.missing, self.index, self.scaling = missing, index, scaling

    def read(self, index: slice | Tensor) -> list[Tensor]:
        return self.standardised(self.index[index])

    def standardised(self, rows: Tensor) -> list[Tensor]:
        """Any rows of the whole table. A missing cell becomes the training mean, which is now zero."""
        X, y = (tensor.index_select(0, rows) for tensor in self.tensors)
        X = self.scaling.apply_(X)
        return [X if self.missing is None else X.masked_fill_(self.missing.index_select(0, rows), 0.0), y]


def cross_validate(
    X: Tensor,
    y: Tensor,
    ridge: float,
    include: Sequence[int],
    exclude: Sequence[int],
    seed: int,
    budget: Budget,
    missing: Tensor | None = None,
) -> Path:
    """Raises k, counted beyond `include`, until the error has not fallen for a few steps.

    X is standardised on all its rows, and holds the columns' means, zero, where the mask `missing` is true.
    """
    count, width = X.shape
    folds = min(FOLDS if count < _MANY_ROWS else _FOLDS_OF_MANY, count)
    fold_of = torch.from_numpy(randomness.stream(seed, 2**32 - 2).permutation(count) % folds).to(X.device)
    is_held = fold_of == torch.arange(folds, device=X.device)[:, None]
    fits, held_out = [], []
    for mask, scaling in zip(is_held, _training_scalings(X, missing, ~is_held), strict=True):
        training, held = _TrainingRows(X, y, missing, (~mask).nonzero()[:, 0], scaling), mask.nonzero()[:, 0]
        fits.append(Regression(training, width, ridge, intercept=True))
        held_out.append((held, *training.standardised(held)))
    # The last fit leaves out no row.
    fits.append(Regression(Rows([X, y]), width, ridge, intercept=True))
    supports = [Rules.of(width, width, X.device, include, exclude).forced] * len(fits)
    forced, squares, chosen = len(supports[0]), list[Tensor](), []
    with deferred_interrupt(budget):
        for k in range(forced, forced + _LARGEST_K + 1):
            rules = Rules.of(k, width, X.device, include, exclude)
            if rules.k < k:
                break
            supports = [swaps.improve(fit.problem, rules, support) for fit, support in zip(fits, supports, strict=True)]
            errors = torch.empty_like(y)
            for fit, support, (held, held_X, held_y) in zip(fits, supports, held_out, strict=False):
                weight, bias, _ = fit.fitted(support)
                errors[held] = held_y - held_X[:, support] @ weight - bias
            squares.append(errors.square())
            chosen.append(supports[-1].tolist())
            if len(squares) > _least_within_error(squares) + _PATIENCE or (budget.remaining == 0 and len(squares) > 1):
                break
    return Path([square.mean().sqrt().item() for square in squares], chosen, _least_within_error(squares))


def _training_scalings(X: Tensor, missing: Tensor | None, is_training: Tensor) -> list[Scaling]:
    """For each row of the masks `is_training`, the scaling of those rows once their own means fill their gaps."""
    members = is_training.to(X.dtype)
    counts, sums, squares = members.sum(1, keepdim=True), members @ X, members @ X.square()
    if missing is not None:
        gaps = members @ missing.to(X.dtype)
        fill = sums / (counts - gaps).clamp(min=1)
        sums, squares = sums + gaps * fill, squares + gaps * fill.square()
    mean, spread = Scaling.of_sums(X.new_zeros(()), sums, squares, counts)
    return list(map(Scaling, mean, spread))


def _least_within_error(squares: list[Tensor]) -> int:
    """By each row's difference from the best k, which varies far less than the errors themselves."""
    means = torch.stack([square.mean() for square in squares])
    best = squares[int(means.argmin())]
    margins = torch.stack([(square - best).std(correction=0) / len(best) ** 0.5 for square in squares])
    return int((means <= means.min() + margins + _ROUNDING * means[0]).int().argmax())
