"""Each row's regression on the features of the columns it observes, as a subset `Problem` on the completion kernel."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchopt_lab.completion.pattern import Pattern
from torchopt_lab.core import randomness
from torchopt_lab.core.launches import block_numbers, is_host
from torchopt_lab.core.processes import ALONE, Processes
from torchopt_lab.core.reduce import Reduce
from torchopt_lab.linalg.small_systems import triangle
from torchopt_lab.subset.problem import LEAST_RIDGE, DenseGram, GramBatch, Problem

_PART_NUMBERS, _TABLE_NUMBERS = 2**20, 2**22
"""Bound the memory of one block of rows' Gram entries (8 MB), and of one table of feature products (32 MB)."""
_HELD_NUMBERS, _WIDEST_HELD = 3 * 10**7, 80
"""Every row's Gram matrix is kept up to 240 MB in all. With more features a search reads too little of each."""
_LEAST_HEIGHT = 16
"""Of a block of rows. Lower blocks mean many small calls."""
_RESOLVED_RIDGE = 100
"""A ridge under this many times the least that rounding resolves leaves the bounds in allowance."""
_WORTH_SAMPLING = 5
"""A sample is drawn only if it is this many times smaller than the data."""


class ObservedGram:
    """Gram entries computed on demand, by sparse sums. `features` has two columns of zeros at the end."""

    def __init__(self, pattern: Pattern, values: Tensor, features: Tensor) -> None:
        self.pattern, self.values, self.features, self.n_regressions = pattern, values, features, pattern.n_rows

    def block(self, index: Tensor) -> Tensor:
        if len(index) == 1:
            return self.held(index[0]).gram.permute(2, 0, 1)[None]
        columns, places = index.unique(return_inverse=True)
        return self.held(columns).block(places)

    def held(self, columns: Tensor) -> DenseGram:
        """The Gram matrices of these columns, of which the last is y."""
        size = len(columns)
        first, second, places = triangle(size - 1, columns.device)
        gram = self.values.new_empty(size, size, self.n_regressions)
        gram[:-1, :-1] = self._sums(columns[first], columns[second]).T[places]
        gram[-1, :-1] = gram[:-1, -1] = self.pattern.row_sums(self.features[:, columns], self.values).T[:-1]
        gram[-1, -1] = self._squares
        return DenseGram(gram)

    def rows(self, index: Tensor) -> Tensor:
        """The last of `index` is y."""
        # A CPU sums one column's products at a time, since that table stays in its cache.
        step = max(block_numbers(index.device, 0) // self.features.numel(), 1)
        chosen, width = self.features[:, index[:-1], None], self.features.shape[1]
        tables = (self.features[:, None] * chosen[:, first : first + step] for first in range(0, len(index) - 1, step))
        rows = [self.pattern.row_sums(table.flatten(1)).unflatten(1, (-1, width)) for table in tables]
        gram = torch.cat([*rows, self.pattern.row_sums(self.features, self.values)[:, None]], 1)
        gram[:, :-1, -1], gram[:, -1, -1] = gram[:, -1, index[:-1]], self._squares
        return gram

    def diagonal(self) -> Tensor:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> Tensor:
        diagonal = self.pattern.row_sums(self.features.square())
        diagonal[:, -1] = self._squares
        return diagonal

    def overlaps(self, support: Tensor, weights: Tensor) -> Tensor:
        residual = self.values
        if len(support):
            residual = self.pattern.products(weights.contiguous(), self.features[:, support], self.values)
        return self.pattern.row_sums(self.features, residual)[:, :-2]

    @cached_property
    def _squares(self) -> Tensor:
        return self.pattern.row_sums(self.values.new_ones(len(self.features), 1), self.values.square())[:, 0]

    def _sums(self, first: Tensor, second: Tensor) -> Tensor:
        if not len(first):
            return self.values.new_zeros(self.n_regressions, 0)
        step = max(block_numbers(first.device, _TABLE_NUMBERS) // len(self.features), 1)
        pairs = zip(first.split(step), second.split(step), strict=True)
        return torch.cat([self.pattern.row_sums(self.features[:, a] * self.features[:, b]) for a, b in pairs], 1)


@dataclass(frozen=True)
class RatedRows:
    """This process's rows. Their values count as multiplied by `unit`."""

    pattern: Pattern
    values: Tensor
    features: Tensor
    """(m, p), in float64."""
    unit: float = 1.0
    processes: Processes = ALONE
    first_row: int = 0
    hold: bool = True
    """Whether the Gram matrices are used often enough to be worth keeping."""

    @property
    def reduce(self) -> Reduce:
        return self.processes.reduce

    @property
    def working_dtype(self) -> torch.dtype:
        return torch.promote_types(self.values.dtype, torch.float32)

    @cached_property
    def counts(self) -> tuple[int, int]:
        """The rows and the entries of all processes."""
        own = torch.tensor([self.pattern.n_rows, self.pattern.size], device=self.pattern.device)
        rows, entries = self.reduce(own).tolist()
        return rows, entries

    @cached_property
    def _padded(self) -> Tensor:
        return torch.nn.functional.pad(self.features, (0, 2))

    def on_demand(self, numbers: int) -> Iterator[ObservedGram]:
        # In powers of two, since the pattern keeps each cutting that it has made.
        fitting = block_numbers(self.pattern.device, _PART_NUMBERS) // numbers
        height = 2 ** (min(max(fitting, _LEAST_HEIGHT), self.pattern.block_rows).bit_length() - 1)
        if self.pattern.n_rows <= height and self.pattern.in_memory and not is_host(self.pattern.device):
            yield self._whole
            return
        for _, entries, block in self.pattern.blocks(height):
            yield ObservedGram(block, self.values[entries].double() * self.unit, self._padded)

    @cached_property
    def _whole(self) -> ObservedGram:
        """Kept on a device, where the sums that it remembers would be launched again in every round."""
        return ObservedGram(self.pattern, self.values.double() * self.unit, self._padded)

    @cached_property
    def _held(self) -> list[GramBatch] | None:
        """All the Gram matrices, where they fit."""
        size = self._padded.shape[1]
        if not self.hold or size > _WIDEST_HELD or self.counts[0] * size**2 > _HELD_NUMBERS:
            return None
        return [part.held(torch.arange(size, device=self.pattern.device)) for part in self.on_demand(size**2 // 2)]

    @cached_property
    def _sizes(self) -> tuple[float, int, Tensor]:
        """The values' sum of squares, a bound on a row's entries, and the least ridge that each feature resolves."""
        pieces = self.values.split(block_numbers(self.pattern.device, _PART_NUMBERS))
        total = self.reduce(sum((piece.double().square().sum() for piece in pieces), self.features.new_zeros(())))
        # A sum over the processes, which is no less than the longest row of any.
        longest = self.reduce(torch.nn.functional.pad(self.pattern.row_counts, (0, 1)).max())
        squares = self.features.square()
        return total.item(), int(longest), LEAST_RIDGE * torch.minimum(squares.sum(0), longest * squares.amax(0))

    def problem(self, ridge: float, sample: Problem | None = None) -> Problem:
        total, longest, least = self._sizes
        allowance = float((ridge < _RESOLVED_RIDGE * least).any())
        held = self._held
        batches = self.on_demand if held is None else lambda _: held
        return Problem(
            batches,
            least.clamp(min=ridge),
            total * self.unit**2,
            self.counts[0],
            longest,
            allowance,
            sample,
            self.reduce,
        )

    def objective(self, weights: Tensor, chosen: Tensor, ridge: float) -> Tensor:
        """Of `weights` on the `chosen` features, from the residuals: Gram matrices lose the digits of a close fit."""
        total = ridge * weights.square().sum()
        for rows, entries, block in self.pattern.blocks(self.pattern.block_rows):
            values = self.values[entries].double()
            total += (block.products(weights[rows], chosen, values) if chosen.shape[1] else values).square().sum()
        return self.reduce(total) * self.unit**2

    def some_rows(self, count: int, *stream: int) -> "RatedRows":
        """`count` random rows, weighted to stand for all."""
        own = range(self.first_row, self.first_row + self.pattern.n_rows)
        rows = randomness.own_subset(randomness.stream(*stream), self.counts[0], count, own, self.pattern.device)
        pattern, entries = self.pattern.take_rows(rows)
        taken = replace(self, pattern=pattern, values=self.values.index_select(0, entries))
        return replace(taken, unit=self.unit * (self.counts[0] / taken.counts[0]) ** 0.5)

    def sample(self, least_rows: int, least_entries: int, seed: int) -> "RatedRows | None":
        """Random rows with about this many entries or more, or None if that would save little."""
        n_rows, entries = self.counts
        count = max(least_rows, least_entries * n_rows // entries)
        worthwhile = _WORTH_SAMPLING * count < n_rows or not self.pattern.in_memory
        return self.some_rows(count, seed, 0, 5) if worthwhile else None

    def split(self, share: float, *stream: int) -> tuple["RatedRows", "RatedRows"]:
        """A random `share` of the entries, and the others."""
        drawn = randomness.uniform(randomness.stream(*stream), (self.pattern.size,), self.features) < share
        halves = (self.pattern.take_entries(mask) for mask in (drawn, ~drawn))
        first, second = (replace(self, pattern=pattern, values=self.values[kept]) for pattern, kept in halves)
        return first, second
