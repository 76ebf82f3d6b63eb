"""The matrix of a batch of problems, dense or sparse, in float64 with columns of unit length.

Vectors are rows: x is (N, n) and b is (N, m).
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.indexing import take_rows
from torchopt_lab.core.precision import TINY
from torchopt_lab.core.sparse import csr
from torchopt_lab.linalg.norms import lengths

_POWER_STEPS = 20
"""The step length needs the norm only roughly."""
_NEGLIGIBLE = 1e-12
"""Smaller entries are dropped in float32, where their products would be slow subnormal numbers."""


@dataclass(frozen=True)
class Dense:
    columns: Tensor
    """(N, n, m), or (1, n, m) if all items share it."""
    gram: Tensor | None = None

    @classmethod
    def normalised(cls, A: Tensor, ridge: Tensor | None) -> tuple["Dense", Tensor]:
        """A (N or 1, m, n) above sqrt(ridge) I, and the lengths that its columns had."""
        columns = A.mT.to(torch.float64, memory_format=torch.contiguous_format)
        count, size, height = columns.shape
        if ridge is not None:
            identity = torch.eye(size, dtype=columns.dtype, device=columns.device)
            columns = torch.cat([columns, (ridge.sqrt()[..., None, None] * identity).expand(count, -1, -1)], 2)
        scale = lengths(columns, 2)
        columns = columns / scale.clamp(min=TINY)
        return cls(columns, columns @ columns.mT if size <= 2 * height else None), scale[..., 0]

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.shape[2], self.columns.shape[1]

    @cached_property
    def nonnegative(self) -> Tensor:
        return self.columns.amin((1, 2)) >= 0

    def times(self, x: Tensor) -> Tensor:
        return _times(x, self.columns)

    def back(self, residual: Tensor) -> Tensor:
        return _times(residual, self.columns.mT)

    def normal(self, x: Tensor) -> Tensor:
        return self.back(self.times(x)) if self.gram is None else _times(x, self.gram)

    def items(self, index: Tensor | slice) -> "Dense":
        if len(self.columns) == 1:
            return self
        return Dense(self.columns[index], None if self.gram is None else self.gram[index])

    def single(self) -> "Dense":
        """A copy whose `normal` works in float32. Entries that would be slow subnormal numbers become zero."""
        if self.gram is None:
            return Dense(torch.nn.functional.hardshrink(self.columns, _NEGLIGIBLE).float())
        return Dense(self.columns, torch.nn.functional.hardshrink(self.gram, _NEGLIGIBLE).float())

    def pick(self, index: Tensor) -> Tensor:
        """Each item's columns `index` (N, f), as (N, f, m)."""
        return _pick(self.columns, index)

    def gram_of(self, index: Tensor) -> Tensor:
        """The Gram matrix of each item's columns `index` (N, f)."""
        if self.gram is None:
            picked = self.pick(index)
            return picked @ picked.mT
        return _pick(self.gram, index).gather(2, index.unsqueeze(1).expand(-1, index.shape[1], -1))

    def block(self, part: slice) -> tuple[slice, "Dense"]:
        """The rows that some columns touch, and those columns on those rows."""
        return slice(None), Dense(self.columns[:, part])


@dataclass(frozen=True)
class Sparse:
    """One matrix that all items share. Its Gram matrix is never formed."""

    rows: Tensor
    cols: Tensor
    values: Tensor
    """In the order of the rows."""
    shape: tuple[int, int]

    @classmethod
    def normalised(cls, A: Tensor, ridge: float) -> tuple["Sparse", Tensor]:
        """As `Dense.normalised`, for a coalesced COO matrix."""
        (rows, cols), values, (height, size) = A.indices(), A.values().double(), A.shape
        if ridge:
            diagonal = torch.arange(size, device=A.device)
            rows, cols = torch.cat([rows, height + diagonal]), torch.cat([cols, diagonal])
            values, height = torch.cat([values, values.new_full((size,), ridge**0.5)]), height + size
        largest = values.new_full((size,), TINY).scatter_reduce_(0, cols, values.abs(), "amax")
        scale = torch.zeros_like(largest).index_add_(0, cols, (values / largest[cols]).square()).sqrt_() * largest
        return cls(rows, cols, values / scale.clamp(min=TINY)[cols], (height, size)), scale[None]

    @cached_property
    def nonnegative(self) -> Tensor:
        return (self.values >= 0).all()[None]

    def times(self, x: Tensor) -> Tensor:
        return _sparse_times(self._by_row, x)

    def back(self, residual: Tensor) -> Tensor:
        return _sparse_times(self._by_column, residual)

    def normal(self, x: Tensor) -> Tensor:
        return self.back(self.times(x))

    def items(self, index: Tensor | slice) -> "Sparse":
        return self

    def block(self, part: slice) -> tuple[Tensor, "Sparse"]:
        inside = ((self.cols >= part.start) & (self.cols < part.stop)).nonzero()[:, 0]
        touched, rows = self.rows[inside].unique_consecutive(return_inverse=True)
        shape = (len(touched), part.stop - part.start)
        return touched, Sparse(rows, self.cols[inside] - part.start, self.values[inside], shape)

    @cached_property
    def _by_row(self) -> Tensor:
        return csr(self.rows, self.cols, self.values, self.shape)

    @cached_property
    def _by_column(self) -> Tensor:
        cols, order = self.cols.sort(stable=True)
        return csr(cols, self.rows[order], self.values[order], self.shape[::-1])


Matrix = Dense | Sparse


def squared_norm(matrix: Matrix, like: Tensor) -> Tensor:
    """The largest eigenvalue of A'A by power iteration, with a tenth to spare, as (N or 1, 1)."""
    size = matrix.shape[1]
    vector = randomness.normal(randomness.stream(0), (1, size), like).add_(1).expand(len(matrix.nonnegative), -1)
    for _ in range(_POWER_STEPS):
        vector = matrix.normal(torch.nn.functional.normalize(vector))
    # With unit columns it lies between 1 and their count.
    return (1.1 * vector.norm(dim=1, keepdim=True)).clamp_(1, size)


def _times(vectors: Tensor, matrices: Tensor) -> Tensor:
    return vectors @ matrices[0] if len(matrices) == 1 else torch.bmm(vectors.unsqueeze(1), matrices)[:, 0]


def _pick(matrices: Tensor, index: Tensor) -> Tensor:
    if len(matrices) == 1:
        return matrices[0].index_select(0, index.flatten()).unflatten(0, index.shape)
    return take_rows(matrices, index)


def _sparse_times(matrix: Tensor, vectors: Tensor) -> Tensor:
    return (matrix @ vectors[0])[None] if len(vectors) == 1 else (matrix @ vectors.mT.contiguous()).mT
