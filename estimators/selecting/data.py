"""What a selection is made from, and the sizes that it tries."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget, Limits, run, watch
from torchopt_lab.core.rows import Rows
from torchopt_lab.logistic.solve import Classification, log_loss
from torchopt_lab.subset.least_squares import FittedRows, Regression
from torchopt_lab.subset.rules import Rules
from torchopt_lab.subset.settings import Settings
from torchopt_lab.subset.sparse import columns_of, rows_of

TOL = 1e-4
PATIENCE = 6
"""How many values of k, from the best so far on, are tried before a path ends."""
LARGEST_K = 100
"""Ends a path whose score keeps falling."""


class Path(NamedTuple):
    sizes: list[int]
    scores: list[float]
    """The criterion; or the cross-validated RMSE or mean log loss."""
    supports: list[list[int]]
    """Columns, chosen on all the rows."""
    proved: list[bool]
    best: int
    """A place in these lists."""
    is_cut_short: bool
    left_out: tuple[int, ...] = ()
    """The columns of categories without which the criterion does better."""


@dataclass(frozen=True)
class Data:
    """X is standardised, in float64. It holds zero, a column's mean, where the mask `missing` is true."""

    X: Tensor
    y: Tensor
    is_logistic: bool
    ridge: float
    settings: Settings
    """Its k is the largest to try."""
    weights: Tensor | None = None
    missing: Tensor | None = None

    @cached_property
    def whole(self) -> FittedRows:
        return self.of_rows(rows_of([self.X, self.y, *([] if self.weights is None else [self.weights])]))

    @cached_property
    def count(self) -> float:
        """The number of observations. A weight counts as that many repeats of its row."""
        return len(self.y) if self.weights is None else self.weights.sum().item()

    def of_rows(self, rows: Rows) -> FittedRows:
        kind = Classification if self.is_logistic else Regression
        return kind(rows, self.X.shape[1], self.ridge, intercept=self.settings.fit_intercept)

    def rules(self, k: int, left_out: tuple[int, ...] = ()) -> Rules:
        return replace(self.settings, exclude=left_out).rules(self.X.shape[1], self.X.device, k)

    def sizes(self, left_out: tuple[int, ...] = ()) -> range:
        largest = self.rules(self.settings.k, left_out)
        return range(len(largest.forced), min(largest.k, len(largest.forced) + LARGEST_K) + 1)

    def losses(self, scores: Tensor, y: Tensor) -> Tensor:
        return log_loss(scores, y) if self.is_logistic else (y - scores).square()

    def swapped(self, rows: FittedRows, rules: Rules, start: Tensor) -> Tensor:
        """The columns that one round of swaps reaches from those in `start`."""
        budget, groups = Budget(Limits(TOL, 1, math.inf)), rules.groups.of_column[start].unique()
        selector = rows.selector(rules, replace(self.settings, method="swaps"), budget, groups)
        with watch(None):
            support = selector.finish(run(selector, budget).state, budget).support
        assert support is not None
        return support

    def separates(self, support: Tensor) -> bool:
        """Whether the logistic fit on these columns leaves fewer rows in doubt than it needs for its coefficients."""
        weight, bias = self.whole.fitted(support)[:2]
        chances = (columns_of(self.X, support) @ weight + bias).sigmoid()
        doubt = chances * (1 - chances) * (1 if self.weights is None else self.weights)
        return doubt.sum().item() < len(support)

    def deciding(self, support: Tensor) -> list[int]:
        """Those of these columns that have two values, of which one is met with only one class."""
        rows = slice(None) if self.weights is None else self.weights > 0
        columns, y = columns_of(self.X, support)[rows], self.y[rows]
        return [
            place
            for place, column in zip(support.tolist(), columns.T, strict=True)
            if len(values := column.unique()) == 2 and any(len(y[column == value].unique()) == 1 for value in values)
        ]

    def no_columns(self) -> Tensor:
        return torch.zeros(0, dtype=torch.long, device=self.X.device)
