"""Choosing one set of columns S for G ridge regressions at once:

    f(S) = sum_g min_w |y_g - X_gS w|^2 + ridge |w|^2

Sparse regression has one for each target, and interpretable completion one for each row. All that a search needs is in
the Gram matrices of [X_g, 0, y_g]. The column of zeros pads lists of columns to one length.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from torchopt_lab.core.reduce import Reduce, one_process
from torchopt_lab.subset.factor import coefficients, eliminate

LEAST_RIDGE = 1e-13
"""As a fraction of a column's squared length. Gram matrices in float64 cannot tell a smaller ridge from none."""
ROUNDING = 1e-12
"""The fraction of y'y that every bound gives up, since it is found by subtracting from y'y."""
NEGLIGIBLE = 1e-7
"""The fraction of y'y below which an objective counts as zero. `ROUNDING` then costs a gap of at most 1e-5."""


class GramBatch(Protocol):
    """The Gram matrices of some of the regressions, in float64 and without the ridge."""

    @property
    def n_regressions(self) -> int: ...

    def block(self, index: Tensor) -> Tensor:
        """A new (B, G, m, m) tensor of the principal submatrices at `index` (B, m)."""

    def rows(self, index: Tensor) -> Tensor:
        """(G, m, p + 2)."""

    def diagonal(self) -> Tensor:
        """(G, p + 2)."""

    def overlaps(self, support: Tensor, weights: Tensor) -> Tensor:
        """(G, p): X'(y - X_S w), for `weights` (G, |S|)."""


class DenseGram:
    """Gram matrices held whole, as (p + 2, p + 2, G)."""

    def __init__(self, gram: Tensor) -> None:
        self.gram, self.n_regressions = gram.contiguous(), gram.shape[2]

    def block(self, index: Tensor) -> Tensor:
        size, _, n_regressions = self.gram.shape
        places = torch.add(index[:, None, :], index[:, :, None], alpha=size).flatten()
        table = self.gram.flatten() if n_regressions == 1 else self.gram.flatten(0, 1)
        return table.index_select(0, places).view(*index.shape, index.shape[1], n_regressions).permute(0, 3, 1, 2)

    def rows(self, index: Tensor) -> Tensor:
        return self.gram.index_select(0, index).permute(2, 0, 1)

    def diagonal(self) -> Tensor:
        return self.gram.diagonal()

    def overlaps(self, support: Tensor, weights: Tensor) -> Tensor:
        return (self.gram[-1] - (self.gram[support] * weights.T[:, None]).sum(0))[:-2].T


class FactoredGram:
    """One regression with many columns, whose Gram entries are computed on demand from `columns` (p + 2, N)."""

    n_regressions = 1

    def __init__(self, columns: Tensor) -> None:
        self.columns, self.squares = columns, torch.linalg.vector_norm(columns, dim=1).square()

    def block(self, index: Tensor) -> Tensor:
        chosen = self.columns[index]
        return (chosen @ chosen.mT)[:, None]

    def rows(self, index: Tensor) -> Tensor:
        return (self.columns[index] @ self.columns.T)[None]

    def diagonal(self) -> Tensor:
        return self.squares[None]

    def overlaps(self, support: Tensor, weights: Tensor) -> Tensor:
        return (self.columns[-1] - weights @ self.columns[support]) @ self.columns[:-2].T


@dataclass(frozen=True)
class Problem:
    """The objective f, given by Gram matrices."""

    batches: Callable[[int], Iterable[GramBatch]]
    """This process's regressions, in at least one batch, sized for the given count of numbers per regression."""
    ridge: Tensor
    """For each of the p columns; all positive."""
    total: float
    """f of the empty set."""
    n_regressions: int = 1
    """G, over all processes."""
    rank: float = float("inf")
    """More columns than this are likely to be dependent."""
    allowance: float = 0.0
    """The fraction of `total` by which the least ridge may have raised f. At 1, the Gram matrices prove nothing."""
    sample: "Problem | None" = None
    """A few of the regressions, on which good supports can be found sooner."""
    reduce: Reduce = one_process
    weight_allowance: Tensor | None = None
    """For each column, how much rounding and the least ridge may add to f for each unit of its squared weight."""

    @property
    def width(self) -> int:
        """p, which is also the index that pads."""
        return len(self.ridge)

    @property
    def device(self) -> torch.device:
        return self.ridge.device

    @property
    def is_sharded(self) -> bool:
        """Whether each process holds only some of the regressions."""
        return self.reduce is not one_process

    @property
    def negligible(self) -> float:
        """Gaps are relative to this where the objective is smaller, as in a perfect fit."""
        return NEGLIGIBLE * self.total

    def safe_bound(self, bound: float, support: Tensor | None = None) -> float:
        """What a bound found from the Gram matrices says of the data.

        Among dependent columns, a `support` can be far worse conditioned than `allowance` foresees. Its weights tell.
        """
        margin = self.allowance * self.total
        if support is not None and self.weight_allowance is not None:
            index = self.with_target(support)[None]
            squares = self.sum(
                index.numel() ** 2, lambda grams: coefficients(self.system(grams, index))[0].square().sum(0)
            )
            of_weights = self.weight_allowance[support] @ squares
            margin = max(margin, of_weights.nan_to_num(torch.inf).item())
        return max(bound - margin - ROUNDING * self.total, 0.0)

    @cached_property
    def diagonal_shift(self) -> Tensor:
        """Added to the Gram matrix's diagonal: the ridge, 1 for the padding column, and 0 for y."""
        return torch.cat([self.ridge, self.ridge.new_tensor([1.0, 0.0])])

    def with_target(self, *index: Tensor) -> Tensor:
        """Lists of columns joined, and followed by y."""
        return torch.cat([*index, index[0].new_full((*index[0].shape[:-1], 1), self.width + 1)], -1)

    def sum(self, numbers: int, term: Callable[[GramBatch], Tensor]) -> Tensor:
        """The sum of `term` over all the batches of all processes."""
        terms = map(term, self.batches(numbers))
        return self.reduce(sum(terms, next(terms)))

    def system(self, grams: GramBatch, index: Tensor) -> Tensor:
        """The normal equations of the columns at `index` (B, m), ridge included."""
        matrices = grams.block(index)
        matrices.diagonal(0, 2, 3).add_(self.diagonal_shift[index][:, None])
        return matrices

    def schur_complement(self, grams: GramBatch, chosen: Tensor, free: Tensor) -> Tensor:
        """The Schur complement of `free` (B, m) and y, given `chosen` (B, d). Its last entry is f(chosen)."""
        return eliminate(self.system(grams, self.with_target(chosen, free)), chosen.shape[1])

    def value(self, support: Tensor) -> float:
        """f(support)."""
        numbers, index = (len(support) + 1) ** 2, support[None]
        value = self.sum(numbers, lambda grams: self.schur_complement(grams, index, index[:, :0]).sum())
        return max(value.item(), 0.0)
