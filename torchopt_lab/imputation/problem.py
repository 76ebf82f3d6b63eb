"""A table of numbers and categories as standardised columns, and the way back.

A table is float64 with NaN for its holes. A column of categories holds the levels' numbers, from 0.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.scaling import Scaling
from torchopt_lab.core.state import checkpointed
from torchopt_lab.imputation.ranges import fences_and_bounds

_NUMBER_FLOOR, _INDICATOR_FLOOR = 1e-9, 0.1
"""Added to the variances. A category's indicators add up to 1, so without it their covariance would be singular."""
_LEAST_CHANCE = 1e-4


@checkpointed()
class Coding(NamedTuple):
    """Each column of the table becomes one coded column, or one for each of three or more levels."""

    source: Tensor
    """For each coded column, the table's."""
    level: Tensor
    """The level that it indicates, or -1 for a number."""
    mean: Tensor
    spread: Tensor
    fences: Tensor
    """(2, columns of the table): a value beyond them is taken for an error, and informs no fill."""
    bounds: Tensor
    """Likewise: no fill passes them."""
    seen: Tensor
    """(2, coded columns): the least and greatest observed values."""

    @classmethod
    def of(cls, table: Tensor, level_counts: Sequence[int]) -> "Coding":
        """A count of 0 marks a column of numbers."""
        pairs = [
            (column, level)
            for column, count in enumerate(level_counts)
            for level in ([-1] if not count else [1] if count == 2 else range(count))
        ]
        source, level = torch.tensor(pairs, device=table.device).T
        fences, bounds = fences_and_bounds(table, level_counts)
        plain = cls(source, level, table.new_zeros(len(source)), table.new_ones(len(source)), fences, bounds, bounds)
        scaling = Scaling.of(cells := plain.encode(table))
        seen = torch.stack([cells.nan_to_num(math.inf).amin(0), cells.nan_to_num(-math.inf).amax(0)])
        return cls(source, level, *scaling, fences, bounds, scaling.apply(seen))

    @property
    def is_indicator(self) -> Tensor:
        return self.level >= 0

    @property
    def floor(self) -> Tensor:
        return torch.full_like(self.mean, _NUMBER_FLOOR).masked_fill_(self.is_indicator, _INDICATOR_FLOOR)

    def outliers(self, table: Tensor) -> Tensor:
        return (table < self.fences[0]) | (table > self.fences[1])

    def encode(self, table: Tensor) -> Tensor:
        cells = table.masked_fill(self.outliers(table), math.nan)[:, self.source]
        if self.is_indicator.any():
            cells = torch.where(self.is_indicator & ~cells.isnan(), cells == self.level, cells)
        return cells.sub_(self.mean).div_(self.spread)

    def by_source(self, coded: Tensor) -> Tensor:
        """Sums over the coded columns, in the last dimension, of each of the table's."""
        return coded.new_zeros(*coded.shape[:-1], self.fences.shape[1]).index_add_(-1, self.source, coded)

    def in_range(self, coded: Tensor) -> Tensor:
        """Estimates with each number within its bounds, and each category's chances adding up to 1."""
        low, high = (self.bounds[:, self.source] - self.mean) / self.spread
        if not self.is_indicator.any():
            return coded.clamp(low, high)
        chances = torch.addcmul(self.mean, coded, self.spread).clamp_(_LEAST_CHANCE, 1 - _LEAST_CHANCE)
        chances = chances.where(self._stands_alone, chances / self.by_source(chances)[:, self.source])
        return torch.where(self.is_indicator, (chances - self.mean) / self.spread, coded.clamp(low, high))

    def decode(self, coded: Tensor, luck: Tensor | None = None) -> Tensor:
        """The numbers, and each category's likeliest level. With uniform `luck`, levels are drawn by their chances."""
        values = torch.addcmul(self.mean, coded, self.spread)
        if self.is_indicator.any():
            # The largest of p / E, for exponential E, falls on a level with the chance p.
            scores = values if luck is None else values / -luck.log()
            best = self.by_source(scores).scatter_reduce_(
                1, self.source.expand_as(scores), scores, "amax", include_self=False
            )
            winners = torch.where(scores == best[:, self.source], self.level.to(values.dtype), -math.inf)
            is_yes = (values > (0.5 if luck is None else luck)) * self.level
            values = torch.where(self.is_indicator, torch.where(self._stands_alone, is_yes, winners), values)
            values = best.scatter_reduce_(1, self.source.expand_as(values), values, "amax", include_self=False)
        return values.clamp_(*self.bounds)

    @property
    def _stands_alone(self) -> Tensor:
        return self.source.bincount()[self.source] == 1
