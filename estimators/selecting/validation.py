"""Choosing k by cross-validation, under the one-standard-error rule.

For k = 0, 1, ..., each fold is predicted by the best k columns of the other folds, and those folds alone set the
columns' scaling and fill values. Swaps choose each support, since a proof would not change the error much.
"""

import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.rows import Rows
from torchopt_lab.core.scaling import Scaling
from torchopt_lab.estimators.selecting.data import PATIENCE, Data, Path
from torchopt_lab.subset.least_squares import FittedRows
from torchopt_lab.subset.sparse import columns_of, rows_of

FOLDS = 10
_MANY_ROWS, _FOLDS_OF_MANY = 20_000, 3
"""Each fold costs a pass over the rows, and with this many a few folds already give a steady error."""
_ROUNDING = 1e-12
"""Errors that differ by less than this share of the first k's count as equal, as they do after a perfect fit."""


class _TrainingRows(Rows):
    """The rows at `index`, standardised as they are read, so that no fold keeps a copy of X."""

    def __init__(self, data: Data, index: Tensor, scaling: Scaling) -> None:
        super().__init__([data.X, data.y, *([] if data.weights is None else [data.weights])])
        self.own = self.total = len(index)
        self.missing, self.index, self.scaling = data.missing, index, scaling

    def read(self, index: slice | Tensor) -> list[Tensor]:
        return self.standardised(self.index[index])

    def standardised(self, rows: Tensor) -> list[Tensor]:
        """Any rows of the whole table. A missing cell becomes the training mean, which is now zero."""
        X, *others = (tensor.index_select(0, rows) for tensor in self.tensors)
        if X.is_sparse:
            return [X.coalesce(), *others]
        X = self.scaling.apply_(X)
        return [X if self.missing is None else X.masked_fill_(self.missing.index_select(0, rows), 0.0), *others]


def cross_validate(data: Data, budget: Budget) -> Path:
    """Raises k until the error has not fallen for a few steps."""
    is_held, fits, held_out = _folds(data), list[FittedRows](), []
    if data.X.is_sparse:
        scalings = [Scaling(data.y.new_zeros(()), data.y.new_ones(()))] * len(is_held)
    else:
        scalings = _training_scalings(data.X, data.missing, ~is_held)
    for mask, scaling in zip(is_held, scalings, strict=True):
        training, held = _TrainingRows(data, (~mask).nonzero()[:, 0], scaling), mask.nonzero()[:, 0]
        # Least squares reads its rows only once.
        is_read_once = not data.is_logistic and not data.X.is_sparse
        fits.append(data.of_rows(training if is_read_once else rows_of(training.read(slice(None)))))
        held_out.append((held, *training.standardised(held)[:2]))
    # The last fit leaves out no row.
    fits.append(data.whole)
    supports, losses, chosen = [data.no_columns()] * len(fits), list[Tensor](), []
    for k in (sizes := data.sizes()):
        rules, own = data.rules(k), torch.empty_like(data.y)
        supports = [data.swapped(fit, rules, support) for fit, support in zip(fits, supports, strict=True)]
        for fit, support, (held, X, y) in zip(fits, supports, held_out, strict=False):
            weight, bias = fit.fitted(support)[:2]
            own[held] = data.losses(columns_of(X, support) @ weight + bias, y)
        losses.append(own if data.weights is None else own * data.weights / data.weights.mean())
        chosen.append(supports[-1].tolist())
        if len(losses) > _least_within_error(losses) + PATIENCE or (budget.remaining == 0 and len(losses) > 1):
            break
    scores = [own.mean().item() ** (1 if data.is_logistic else 0.5) for own in losses]
    best, count = _least_within_error(losses), len(losses)
    return Path(list(sizes[:count]), scores, chosen, [False] * count, best, count < min(len(sizes), best + PATIENCE))


def _folds(data: Data) -> Tensor:
    """A mask of each fold's rows. Each class, and the rows that have a weight, are dealt out evenly."""
    count, device = len(data.y), data.y.device
    counts = torch.ones_like(data.y) if data.weights is None else data.weights > 0
    kinds = (counts * (1 + data.y if data.is_logistic else 1)).long()
    if (kinds.bincount(minlength=3)[1 : 2 + data.is_logistic] < 2).any():
        what = "two rows of each class" if data.is_logistic else "more than 1 sample"
        raise InputError(f"Cross-validation needs {what}. Give k, or choose it by BIC.")
    folds = min(FOLDS if count < _MANY_ROWS else _FOLDS_OF_MANY, int(counts.sum()))
    places = torch.from_numpy(randomness.stream(data.settings.seed, 2**32 - 2).permutation(count)).to(device)
    return (kinds * count + places).argsort().argsort() % folds == torch.arange(folds, device=device)[:, None]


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


def _least_within_error(losses: list[Tensor]) -> int:
    """By each row's difference from the best k, which varies far less than the errors themselves."""
    means = torch.stack([own.mean() for own in losses])
    best = losses[int(means.argmin())]
    margins = torch.stack([(own - best).std(correction=0) / len(best) ** 0.5 for own in losses])
    return int((means <= means.min() + margins + _ROUNDING * means[0]).int().argmax())
