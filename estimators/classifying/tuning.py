"""Choosing an SVM's scheme and C by the accuracy on held-out rows."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.loop import Budget, watch
from torchopt_lab.core.sparse import is_sparse, take_rows
from torchopt_lab.svm import multiclass
from torchopt_lab.svm.blocks import as_block
from torchopt_lab.svm.multiclass import Classes, MulticlassResult
from torchopt_lab.svm.schemes import OneVsOne, OneVsRest
from torchopt_lab.svm.solve import Method

_FOLDS, _ENOUGH_HELD = 5, 4000
"""Folds are used until they hold this many rows, which know an accuracy to under a point."""
_TRIAL_TOL = 1e-2
"""A closer fit changes hardly a prediction."""
_SCHEME_ROWS = 20_000
"""The schemes are compared on a sample of at most this many."""
_MOST_PAIRED_CLASSES, _MOST_PAIRED_COLUMNS = 40, 1000
"""Beyond these, pairs make too many models; and with many columns, planes can part any class from the rest."""
_ROWS_PER_COLUMN = 10
"""With so many, pairs have little to overfit, and are taken for any gain."""
_LOWEST, _HIGHEST = -2, 4
"""C is tried at 1 and 3 times the powers of ten from this far below `Units.of_rows` to this far above `of_columns`."""
_ROUNDING = 1e-13
_PATIENCE = 3
"""The path ends after so many values of C in a row do worse than the best, or twice as many do no better."""


class Units(NamedTuple):
    """Powers of ten for C, at which a typical row's cost and its pull on the weights are alike."""

    of_rows: int
    of_columns: int
    """If all the columns were as small as most. It is higher where a few dwarf the others."""


class Fold(NamedTuple):
    training: Classes
    held: Classes


@dataclass(frozen=True)
class Trials:
    """The data's costs are those of C = 1."""

    data: Classes
    fit_intercept: bool
    method: Method

    def fit(self, data: Classes, scheme: str, C: float, budget: Budget, start: object = None) -> MulticlassResult:
        costly = data._replace(costs=data.costs * C)
        return multiclass.solve(costly, scheme, self.fit_intercept, self.method, budget, start)

    @cached_property
    def units(self) -> Units:
        X, costs = self.data.X, self.data.costs[0]
        block, shares = as_block(X), (costs / costs.sum())[None, None]
        squares = block.squared().combine(shares)[0, 0]
        spreads = squares - block.combine(shares)[0, 0].square() * self.fit_intercept
        spreads = spreads[spreads > _ROUNDING * squares] * costs.mean()
        if not len(spreads):
            return Units(0, 0)
        # Most words are rare, which says nothing of their units.
        typical = (
            X.values().abs().median().square() * X._nnz() / len(X) * costs.mean()
            if is_sparse(X)
            else spreads.quantile(0.25) * len(spreads)
        )
        of_rows, of_columns = (-round(math.log10(size.item() or 1.0)) for size in (spreads.sum(), typical))
        return Units(of_rows, max(of_rows, of_columns))

    def scheme(self, C: float, budget: Budget) -> str:
        """One against one if it corrects more of the other's mistakes than chance explains, by McNemar's test."""
        (rows, width), classes = self.data.X.shape, self.data.totals.shape[1]
        if classes > _MOST_PAIRED_CLASSES or width > _MOST_PAIRED_COLUMNS or width > rows:
            return "ovr"
        gained = changed = 0.0
        for fold in self._folds(_SCHEME_ROWS):
            rest, pairs = (_hits(self._tried(fold, own, C, budget), fold.held) for own in ("ovr", "ovo"))
            gained, changed = gained + (pairs - rest).sum().item(), changed + (pairs - rest).square().sum().item()
        return "ovo" if gained > math.sqrt(changed) * (rows < _ROWS_PER_COLUMN * width * classes) else "ovr"

    def path(self, scheme: str, budget: Budget) -> tuple[dict[float, float], bool]:
        """The held-out accuracy of each C from the smallest on, and whether time ran out first.

        Each fit starts from its fold's last.
        """
        folds, accuracies, units = self._folds(len(self.data.X)), dict[float, float](), self.units
        models: list[OneVsRest | OneVsOne | None] = [None] * len(folds)
        powers = range(units.of_rows + _LOWEST, units.of_columns + _HIGHEST + 1) if folds else ()
        for C in (float(f"{digit}e{power}") for power in powers for digit in (1, 3)):
            if accuracies and budget.remaining == 0:
                return accuracies, True
            if 10.0 ** (units.of_columns + 1) < C and _is_past_best(list(accuracies.values())):
                break
            fits = [self._tried(fold, scheme, C, budget, start) for fold, start in zip(folds, models, strict=True)]
            right = sum(_hits(model, fold.held).sum().item() for model, fold in zip(fits, folds, strict=True))
            accuracies[C], models = right / sum(fold.held.costs.sum().item() for fold in folds), list(fits)
        return accuracies, False

    def _tried(self, fold: Fold, scheme: str, C: float, budget: Budget, start: object = None) -> OneVsRest | OneVsOne:
        with watch(None):
            return self.fit(fold.training, scheme, C, budget.aiming_at(max(_TRIAL_TOL, budget.tol)), start).solution

    def _folds(self, most: int) -> list[Fold]:
        """Each has its share of every class. A class's only row is never held out."""
        labels, generator = self.data.labels[0].cpu().numpy(), randomness.stream(self.method.seed)
        shuffled = generator.permutation(len(labels))
        order = shuffled[labels[shuffled].argsort(kind="stable")]
        is_first = np.diff(labels[order], prepend=-1) != 0
        order = order[is_first | (generator.random(len(order)) * len(order) < most)]
        places = np.where(np.bincount(labels[order])[labels[order]] > 1, np.arange(len(order)) % _FOLDS, -1)
        used = [fold for fold in range(_FOLDS) if (places == fold).any() and fold * len(order) < _FOLDS * _ENOUGH_HELD]
        return [Fold(self._rows(order[places != fold]), self._rows(order[places == fold])) for fold in used]

    def _rows(self, rows: np.ndarray) -> Classes:
        data = self.data
        index = torch.from_numpy(np.sort(rows)).to(data.labels.device)
        return data._replace(X=take_rows(data.X, index), labels=data.labels[:, index], costs=data.costs[:, index])


def _is_past_best(accuracies: list[float]) -> bool:
    best = max(accuracies)
    is_level = best > accuracies[0] and accuracies.index(best) < len(accuracies) - 2 * _PATIENCE
    return is_level or max(accuracies[-_PATIENCE:]) < best


def _hits(model: OneVsRest | OneVsOne, held: Classes) -> Tensor:
    """The weight of each row that is predicted rightly."""
    return (model.predict(held.X).argmax(-1) == held.labels[0]) * held.costs[0]
