"""A sparse X: its rows made dense a few at a time, and its centred columns or their products on demand."""

import torch
from torch import Tensor

from torchopt_lab.core import sparse
from torchopt_lab.core.rows import Rows
from torchopt_lab.subset.sums import is_constant

_DENSE_NUMBERS = 2**23
"""The most cells that are dense at once: 64 MB."""


class SparseRows(Rows):
    """The first tensor is a coalesced COO matrix."""

    def read(self, index: slice | Tensor) -> list[Tensor]:
        X, *others = self.tensors
        if isinstance(index, slice):
            start, stop, _ = index.indices(self.own)
            places = X.indices()
            own = slice(*torch.searchsorted(places[0], places.new_tensor([start, stop])).tolist())
            dense = X.values().new_zeros(stop - start, X.shape[1])
            dense[places[0, own] - start, places[1, own]] = X.values()[own]
        else:
            dense = X.index_select(0, index).to_dense()
        return [dense.double(), *(tensor[index].double() for tensor in others)]


def rows_of(tensors: list[Tensor]) -> Rows:
    return SparseRows(tensors) if tensors[0].is_sparse else Rows(tensors)


def columns_of(X: Tensor, support: Tensor) -> Tensor:
    """Dense and in float64, with their gradient."""
    if not X.is_sparse:
        return X.index_select(1, support).double()
    (rows, columns), places = X.indices(), support.new_full((X.shape[1],), -1)
    places = places.index_copy_(0, support, torch.arange(len(support), device=X.device))[columns]
    values, kept = X.values().double(), places >= 0
    return values.new_zeros(len(X), len(support)).index_put((rows[kept], places[kept]), values[kept])


class SparseGram:
    """One regression, whose columns [X, 0, y] are centred and weighted only as they are read."""

    n_regressions = 1

    def __init__(self, X: Tensor, y: Tensor, weights: Tensor, *, centered: bool) -> None:
        count, width = X.shape
        transposed, everyone = X.t().coalesce(), torch.arange(count, device=X.device)
        owners = torch.cat([transposed.indices()[0], everyone.new_full((count,), width + 1)])
        self._rows = torch.cat([transposed.indices()[1], everyone])
        values, shares = torch.cat([transposed.values().double(), y.double()]), weights[self._rows]

        def summed(terms: Tensor) -> Tensor:
            return terms.new_zeros(width + 2).index_add_(0, owners, terms)

        self.weight, self._roots = weights.sum(), weights.sqrt()
        is_full = owners.bincount(minlength=width + 2) == count
        absent = (self.weight - summed(shares)).clamp(min=0) * ~is_full
        means = summed(shares * values) / self.weight * centered
        # A second pass takes out the drift of a long sum.
        self.means = means + (summed(shares * (values - means[owners])) - absent * means) / self.weight * centered
        squares = summed(shares * (values - self.means[owners]).square()) + absent * self.means.square()
        varies = ~is_constant(squares, self.means, self.weight)
        # A full column can be centred at once, which keeps the digits of a large mean.
        self._values = (values - (self.means * is_full)[owners]) * varies[owners] * self._roots[self._rows]
        self._squares, self._shifts = squares * varies, self.means * (varies & ~is_full)
        self._starts = torch.searchsorted(owners, torch.arange(width + 3, device=X.device))
        self._matrix = sparse.csr(owners, self._rows, self._values, (width + 2, count))

    def block(self, index: Tensor) -> Tensor:
        return torch.stack([self._block(own) for own in index])[:, None]

    def rows(self, index: Tensor) -> Tensor:
        return self._products(self._matrix, self._shifts, index)[None]

    def diagonal(self) -> Tensor:
        return self._squares[None]

    def overlaps(self, support: Tensor, weights: Tensor) -> Tensor:
        rows = self.rows(torch.cat([support, support.new_full((1,), len(self._squares) - 1)]))[0]
        return (rows[-1] - weights @ rows[:-1])[:, :-2]

    def transposed_times(self, vectors: Tensor) -> Tensor:
        """(p + 2, m), for `vectors` (rows, m)."""
        return sparse.times(self._matrix, vectors).addr_(self._shifts, self._roots @ vectors, alpha=-1)

    def dense(self, index: Tensor) -> Tensor:
        """(rows, columns at `index`)."""
        places, entries = self._entries(index)
        columns = self._roots.outer(-self._shifts[index])
        return columns.index_put_((self._rows[entries], places), self._values[entries], accumulate=True)

    def _entries(self, index: Tensor) -> tuple[Tensor, Tensor]:
        counts = self._starts[index + 1] - self._starts[index]
        places = torch.repeat_interleave(counts)
        offsets = self._starts[index] - (counts.cumsum(0) - counts)
        return places, torch.arange(len(places), device=index.device) + offsets[places]

    def _block(self, index: Tensor) -> Tensor:
        places, entries = self._entries(index)
        matrix = sparse.csr(places, self._rows[entries], self._values[entries], (len(index), len(self._roots)))
        products = self._products(matrix, self._shifts[index], index)
        products.diagonal().copy_(self._squares[index])
        return products

    def _products(self, matrix: Tensor, shifts: Tensor, index: Tensor) -> Tensor:
        parts = map(self.dense, index.split(max(_DENSE_NUMBERS // len(self._roots), 1)))
        return torch.cat([sparse.times(matrix, part).addr_(shifts, self._roots @ part, alpha=-1).T for part in parts])
