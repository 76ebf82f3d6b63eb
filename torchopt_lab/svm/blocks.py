"""A run of consecutive rows of X, dense or sparse, in float64, and the few products that the solvers need of it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchopt_lab.core.autograd import worth_halving
from torchopt_lab.core.sparse import csr

MAX_DENSE_WIDTH = 2048
"""A wider block is never made dense, and no Gram matrix is formed of it."""
_BLOCK_CELLS = 2**20
"""A Gram sum copies a block once for each batch item, and this keeps all those copies to 8 MB."""
_LEAST_HEIGHT, _HEIGHT_MULTIPLE = 512, 16
"""Lower blocks would mean many small products, and an even height lets `halves` split them."""


@dataclass(frozen=True)
class DenseBlock:
    columns: Tensor
    """The transpose, on which products are fastest: (p, n) if all batch items share it, or else (batch, p, n)."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.shape[-1], self.columns.shape[-2]

    @property
    def stored(self) -> int:
        return self.columns.numel()

    def times(self, weight: Tensor) -> Tensor:
        """X w: (batch, p) to (batch, n)."""
        if len(weight) == 1 and worth_halving(self.columns, 1):
            return weight.expand(2, 1, -1).bmm(halves(self.columns)).view(1, -1)
        return weight @ self.columns if self.columns.ndim == 2 else weight[:, None].bmm(self.columns)[:, 0]

    def combine(self, factors: Tensor) -> Tensor:
        """Weighted sums of the rows: (batch, k, n) to (batch, k, p)."""
        return factors.contiguous() @ self.columns.mT

    def squared(self) -> "DenseBlock":
        return DenseBlock(self.columns.square())

    def take(self, index: Tensor) -> "DenseBlock":
        return DenseBlock(self.columns.gather(-1, index.expand(*self.columns.shape[:-1], -1)))

    def of_items(self, index: Tensor) -> "DenseBlock":
        return self if self.columns.ndim == 2 else DenseBlock(self.columns.index_select(0, index))


@dataclass(frozen=True)
class SparseBlock:
    """Entries in row order, shared by all batch items."""

    rows: Tensor
    cols: Tensor
    values: Tensor
    shape: tuple[int, int]

    @property
    def stored(self) -> int:
        return len(self.values)

    def times(self, weight: Tensor) -> Tensor:
        return (self._compressed @ weight.T).T

    def combine(self, factors: Tensor) -> Tensor:
        shape = (*factors.shape[:-1], -1)
        terms = factors.gather(-1, self.rows.expand(shape)).mul_(self.values)
        return factors.new_zeros(*factors.shape[:-1], self.shape[1]).scatter_add_(-1, self.cols.expand(shape), terms)

    def squared(self) -> "SparseBlock":
        return SparseBlock(self.rows, self.cols, self.values.square(), self.shape)

    def take(self, index: Tensor) -> "SparseBlock":
        starts = torch.searchsorted(self.rows, index)
        lengths = torch.searchsorted(self.rows, index, right=True) - starts
        rows = torch.repeat_interleave(lengths)
        entries = torch.arange(len(rows), device=rows.device) + (starts - lengths.cumsum(0) + lengths)[rows]
        return SparseBlock(rows, self.cols[entries], self.values[entries], (len(index), self.shape[1]))

    def of_items(self, index: Tensor) -> "SparseBlock":
        return self

    @property
    def columns(self) -> Tensor:
        return self.values.new_zeros(self.shape[::-1]).index_put_((self.cols, self.rows), self.values)

    @cached_property
    def _compressed(self) -> Tensor:
        return csr(self.rows, self.cols, self.values, self.shape)


Block = DenseBlock | SparseBlock


@dataclass(frozen=True)
class StreamedMatrix:
    """One process's dense rows of X, which stay on disk."""

    chunks: Callable[[], Iterable[Tensor]]
    """Reads them in order. No rows make one empty chunk."""
    shape: tuple[int, int]


@dataclass(frozen=True)
class StreamedBlocks:
    """What `split` gives, read again on every pass."""

    matrix: StreamedMatrix
    batch: int

    def __iter__(self) -> Iterator[Block]:
        for chunk in self.matrix.chunks():
            yield from split(chunk, self.batch)


def halves(columns: Tensor) -> Tensor:
    """(p, n) as (2, p, n / 2)."""
    return columns.unflatten(1, (2, -1)).transpose(0, 1)


def as_block(X: Tensor, offset: Tensor | None = None) -> Block:
    """A coalesced COO matrix, or a dense tensor less the row `offset`, as one block."""
    if X.is_sparse:
        rows, cols = X.indices()
        return SparseBlock(rows, cols, X.values().double(), (X.shape[0], X.shape[1]))
    columns = X.new_empty(X.mT.shape, dtype=torch.float64).copy_(X.mT)
    return DenseBlock(columns if offset is None else columns.sub_(offset[..., None]))


def split(X: Tensor, batch: int, offset: Tensor | None = None) -> list[Block]:
    """X in blocks that are small enough to copy once per batch item. No rows make one empty block."""
    count, width = X.shape[-2:]
    height = max(_BLOCK_CELLS // (batch * width) // _HEIGHT_MULTIPLE * _HEIGHT_MULTIPLE, _LEAST_HEIGHT)
    if not X.is_sparse:
        return [as_block(rows, offset) for rows in X.split(height, -2)]
    whole = as_block(X)
    if width > MAX_DENSE_WIDTH:
        return [whole]
    return [whole.take(index) for index in torch.arange(count, device=X.device).split(height)]
