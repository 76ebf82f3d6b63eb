"""A run of consecutive rows of X, dense or sparse, in float64, and the few products that the solvers need of it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchopt_lab.core import sparse
from torchopt_lab.core.autograd import worth_halving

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
        if len(factors) == 1 and worth_halving(self.columns, 1):
            return halves(factors[0]).bmm(halves(self.columns).mT).sum(0, keepdim=True)
        return factors.contiguous() @ self.columns.mT

    def squared(self) -> "DenseBlock":
        return DenseBlock(self.columns.square())

    def take(self, index: Tensor) -> "DenseBlock":
        return DenseBlock(self.columns.gather(-1, index.expand(*self.columns.shape[:-1], -1)))

    def of_items(self, index: Tensor) -> "DenseBlock":
        return self if self.columns.ndim == 2 else DenseBlock(self.columns.index_select(0, index))


@dataclass(frozen=True)
class SparseBlock:
    matrix: Tensor
    """CSR, shared by all batch items."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def stored(self) -> int:
        return len(self.matrix.values())

    def times(self, weight: Tensor) -> Tensor:
        if len(weight) == 1:
            return (self.matrix @ weight[0])[None]
        return sparse.times(self.matrix, weight.T.contiguous()).T

    def combine(self, factors: Tensor) -> Tensor:
        total = factors.new_zeros(*factors.shape[:-1], self.shape[1])
        at_once = max(_BLOCK_CELLS // max(self.stored, 1), 1)
        for own, into in zip(factors.flatten(0, -2).split(at_once), total.flatten(0, -2).split(at_once), strict=True):
            rows, cols = (index.expand(len(own), -1) for index in self._places)
            into.scatter_add_(1, cols, own.gather(1, rows).mul_(self.matrix.values()))
        return total

    def squared(self) -> "SparseBlock":
        return SparseBlock(_with_values(self.matrix, self.matrix.values().square()))

    def take(self, index: Tensor) -> "SparseBlock":
        return SparseBlock(sparse.take_rows(self.matrix, index))

    def of_items(self, index: Tensor) -> "SparseBlock":
        return self

    @property
    def columns(self) -> Tensor:
        values = self.matrix.values()
        return values.new_zeros(self.shape[::-1]).index_put_(self._places[::-1], values, accumulate=True)

    @cached_property
    def _places(self) -> tuple[Tensor, Tensor]:
        lengths = self.matrix.crow_indices().diff().long()
        return torch.repeat_interleave(lengths, output_size=self.stored), self.matrix.col_indices().long()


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
    """A CSR or coalesced COO matrix, or a dense tensor less the row `offset`, as one block."""
    if X.is_sparse:
        X = sparse.csr(X.indices()[0], X.indices()[1], X.values(), (X.shape[0], X.shape[1]))
    if X.layout == torch.sparse_csr:
        return SparseBlock(_with_values(X, X.values().double()))
    columns = X.new_empty(X.mT.shape, dtype=torch.float64)
    # A subtraction transposes on all threads, which a copy does not.
    return DenseBlock(torch.sub(X.mT, columns.new_zeros(1) if offset is None else offset[..., None], out=columns))


def split(X: Tensor, batch: int, offset: Tensor | None = None) -> list[Block]:
    """X in blocks that are small enough to copy once per batch item. No rows make one empty block."""
    count, width = X.shape[-2:]
    height = max(_BLOCK_CELLS // (batch * width) // _HEIGHT_MULTIPLE * _HEIGHT_MULTIPLE, _LEAST_HEIGHT)
    if not sparse.is_sparse(X):
        return [as_block(rows, offset) for rows in X.split(height, -2)]
    whole = as_block(X)
    if width > MAX_DENSE_WIDTH:
        return [whole]
    return [whole.take(index) for index in torch.arange(count, device=X.device).split(height)]


def _with_values(matrix: Tensor, values: Tensor) -> Tensor:
    shape = matrix.shape[0], matrix.shape[1]
    return sparse.csr_from_starts(matrix.crow_indices(), matrix.col_indices(), values, shape)
