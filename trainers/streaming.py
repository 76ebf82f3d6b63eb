"""Streamed files behind the interfaces that the solvers read their rows through."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.completion.pattern import BLOCK_ROWS, Block, Pattern
from torchopt_lab.core.processes import Processes
from torchopt_lab.core.rows import Rows, Sample

CHUNK_ENTRIES = 2**18
"""The ratings that are read at a time, which bounds the memory that a pass needs."""

Reader = Callable[[int, int], list[Tensor]]
"""The rows from a start to a stop, of one or more tensors."""


def _picked(read: Reader, index: Tensor, chunk_rows: int) -> list[Tensor]:
    """The rows at an increasing `index`."""
    pieces, counts = [read(0, 0)], (index // chunk_rows).unique_consecutive(return_counts=True)[1]
    for own in index.split(counts.tolist()):
        start = int(own[0])
        pieces.append([tensor[own - start] for tensor in read(start, int(own[-1]) + 1)])
    return [torch.cat(chunks) for chunks in zip(*pieces, strict=True)]


class StreamedRows(Rows):
    """Rows that `read` fetches from disk on every pass. `tensors` holds none of them, only their shapes."""

    def __init__(self, read: Reader, count: int, chunk_rows: int, processes: Processes, first: int) -> None:
        super().__init__(read(0, 0), processes, first)
        self._read, self.own, self.chunk_rows = read, count, chunk_rows
        self.total = int(self.reduce(torch.full((), count, device=self.device)))

    def read(self, index: slice | Tensor) -> list[Tensor]:
        if isinstance(index, Tensor):
            return _picked(self._read, index, self.chunk_rows)
        return self._read(*index.indices(self.own)[:2])

    def chunks(self, length: int, sample: Sample | None = None) -> Iterator[list[Tensor]]:
        if sample is not None or length >= self.own:
            yield from super().chunks(length, sample)
            return
        for chunk in super().chunks(self.chunk_rows):
            yield from map(list, zip(*(tensor.split(length) for tensor in chunk), strict=True))

    def first_tensor(self) -> Iterator[Tensor]:
        """X, chunk by chunk. No rows make one empty chunk."""
        return (chunk[0] for chunk in (self.chunks(self.chunk_rows) if self.own else [self.tensors]))


class StreamedVector:
    """The few operations that the completion solvers apply to a vector with one number for each entry."""

    def __init__(self, read: Callable[[int, int], Tensor], count: int, chunk_rows: int) -> None:
        self._read, self._count, self._chunk_rows, self._empty = read, count, chunk_rows, read(0, 0)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, entries: slice) -> Tensor:
        return self._read(*entries.indices(self._count)[:2])

    def __getattr__(self, name: str) -> Any:
        if name in ("dtype", "device") or name.startswith("new_"):
            return getattr(self._empty, name)
        raise AttributeError(f"A streamed vector has no {name}.")

    def split(self, length: int) -> Iterator[Tensor]:
        return (self[start : start + length] for start in range(0, self._count, length))

    def index_select(self, dim: int, index: Tensor) -> Tensor:
        return _picked(lambda start, stop: [self._read(start, stop)], index, self._chunk_rows)[0]

    def square(self) -> "StreamedVector":
        return self._mapped(torch.square)

    def __sub__(self, number: float) -> "StreamedVector":
        return self._mapped(lambda piece: piece - number)

    def __truediv__(self, number: float) -> "StreamedVector":
        return self._mapped(lambda piece: piece / number)

    div_ = __truediv__

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> "StreamedVector":
        return StreamedVector(lambda start, stop: function(self._read(start, stop)), self._count, self._chunk_rows)


class StreamedPattern(Pattern):
    """A pattern whose `cols` is a `StreamedVector`. It keeps no block, and so sorts each again for column sums."""

    in_memory = False

    @cached_property
    def col_counts(self) -> Tensor:
        pieces = (piece.bincount(minlength=self.n_cols) for piece in self.cols.split(CHUNK_ENTRIES))
        return sum(pieces, self.offsets.new_zeros(self.n_cols, dtype=torch.long))

    def blocks(self, height: int) -> Iterator[Block]:
        for top in range(0, max(self.n_rows, 1), height):
            offsets = self.offsets[top : top + height + 1]
            entries = slice(*offsets[[0, -1]].tolist())
            own = Pattern((offsets - entries.start).int(), self.cols[entries], self.n_cols)
            yield Block(slice(top, top + own.n_rows), entries, own)

    def row_sums(self, table: Tensor, weights: Tensor | None = None) -> Tensor:
        sums = table.new_empty(self.n_rows, table.shape[1])
        for rows, entries, block in self.blocks(BLOCK_ROWS):
            sums[rows] = block.row_sums(table, None if weights is None else weights[entries])
        return sums
