"""Where a sparse matrix has entries, and the three products that every completion method is made of."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchopt_lab.core.launches import by_device, is_host
from torchopt_lab.core.sparse import csr_from_starts

BLOCK_ROWS = 8192
"""The usual height of a block of rows, which bounds a sweep's temporaries."""
DEVICE_BLOCK_ROWS = 2**17
"""The same on a GPU, for rows that are in its memory anyway."""
_REGISTER = 8
"""The float32 numbers in one 256-bit SIMD register."""


class Block(NamedTuple):
    """Consecutive rows of a pattern: which they are, where their entries lie, and their own pattern."""

    rows: slice
    entries: slice
    pattern: "Pattern"


class Pattern:
    """Compressed rows: row i has the columns `cols[offsets[i]:offsets[i + 1]]`, in increasing order."""

    in_memory = True

    def __init__(self, offsets: Tensor, cols: Tensor, n_cols: int) -> None:
        self.offsets, self.cols = offsets, cols
        self.n_rows, self.n_cols, self.size = len(offsets) - 1, n_cols, len(cols)
        self.device = cols.device
        self._blocks: dict[int, list[Block]] = {}

    @classmethod
    def from_counts(cls, counts: Tensor, cols: Tensor, n_cols: int) -> "Pattern":
        offsets = cols.new_zeros(len(counts) + 1)
        offsets[1:] = counts.cumsum(0)
        return cls(offsets, cols, n_cols)

    @cached_property
    def row_counts(self) -> Tensor:
        return self.offsets.diff()

    @cached_property
    def col_counts(self) -> Tensor:
        return torch.bincount(self.cols, minlength=self.n_cols)

    def entry_rows(self) -> Tensor:
        """The row of each entry."""
        return torch.repeat_interleave(self.row_counts, output_size=self.size)

    def take_rows(self, rows: Tensor) -> tuple["Pattern", Tensor]:
        """The pattern of these rows, and where its entries lie in this one."""
        counts = self.row_counts.index_select(0, rows)
        shifts = self.offsets.index_select(0, rows) - (counts.cumsum(0) - counts)
        entries = shifts.repeat_interleave(counts)
        entries += torch.arange(len(entries), device=self.device)
        return Pattern.from_counts(counts, self.cols.index_select(0, entries), self.n_cols), entries

    def take_entries(self, mask: Tensor) -> tuple["Pattern", Tensor]:
        """The pattern of the entries where `mask` is true, and where they lie in this one."""
        kept = mask.nonzero()[:, 0]
        return Pattern(
            torch.searchsorted(kept, self.offsets.long(), out_int32=True), self.cols[kept], self.n_cols
        ), kept

    def blocks(self, height: int) -> Iterable[Block]:
        """The pattern cut into blocks of at most `height` rows. There is always at least one."""
        if self.n_rows <= height:
            return [Block(slice(0, self.n_rows), slice(0, self.size), self)]
        if height not in self._blocks:
            count = -(-self.n_rows // height)
            edges = [self.n_rows * index // count for index in range(count + 1)]
            starts = self.offsets[torch.tensor(edges, device=self.device)].tolist()
            self._blocks[height] = [
                Block(
                    slice(top, bottom),
                    slice(first, last),
                    Pattern(self.offsets[top : bottom + 1] - first, self.cols[first:last], self.n_cols),
                )
                for top, bottom, first, last in zip(edges, edges[1:], starts, starts[1:], strict=False)
            ]
        return self._blocks[height]

    @property
    def block_rows(self) -> int:
        return by_device(self.device, BLOCK_ROWS, DEVICE_BLOCK_ROWS) if self.in_memory else BLOCK_ROWS

    @property
    def stripes(self) -> Iterable[Block]:
        """Blocks for column sums: short, so that a table of their rows stays in cache, yet with enough entries in
        each column to pay for adding up one sum per block."""
        return self.blocks(self.stripe_height)

    @property
    def stripe_height(self) -> int:
        return max(self.block_rows, self.least_stripe_height)

    @property
    def least_stripe_height(self) -> int:
        return max(BLOCK_ROWS, 32 * self.n_cols * self.n_rows // max(self.size, 1))

    @cached_property
    def transposed(self) -> tuple["Pattern", Tensor]:
        """The pattern of the transpose, and where its entries lie in this one."""
        # Sorting is by radix, so shorter keys take fewer passes.
        keys = self.cols.short() if self.n_cols < 2**15 else self.cols
        order = keys.sort(stable=True).indices.to(self.cols.dtype)
        return Pattern.from_counts(self.col_counts, self.entry_rows().index_select(0, order), self.n_rows), order

    def row_sums(self, table: Tensor, weights: Tensor | None = None) -> Tensor:
        """W @ table, for the matrix W that holds `weights` (or ones) at this pattern."""
        if self.size == 0:
            return table.new_zeros(self.n_rows, table.shape[1])
        # A strided table, or one that requires grad, silently takes a path many times slower.
        sums = embedding_bag(
            self.cols,
            self._padded(table.detach()).contiguous(),
            self.offsets,
            mode="sum",
            per_sample_weights=None if weights is None else weights.detach().contiguous(),
            include_last_offset=True,
        )
        return sums[:, : table.shape[1]].contiguous()

    def col_sums(self, table: Tensor, weights: Tensor | None = None) -> Tensor:
        """W.T @ table."""
        total = None
        for rows, entries, stripe in self.stripes:
            transposed, order = stripe.transposed
            own = transposed.row_sums(table[rows], None if weights is None else weights[entries].index_select(0, order))
            total = own if total is None else total.add_(own)
        assert total is not None
        return total

    def products(self, left: Tensor, right: Tensor, subtract_from: Tensor | None = None) -> Tensor:
        """The entries of left @ right.T at this pattern, or `subtract_from` less them."""
        if self.size == 0:
            return left.new_zeros(0)
        values = left.new_zeros(self.size) if subtract_from is None else subtract_from.detach().contiguous()
        matrix = csr_from_starts(self.offsets, self.cols, values, (self.n_rows, self.n_cols))
        sign = 1.0 if subtract_from is None else -1.0
        left, right = self._padded(left.detach()), self._padded(right.detach())
        return torch.sparse.sampled_addmm(matrix, left, right.contiguous().T, alpha=sign).values()

    def _padded(self, table: Tensor) -> Tensor:
        """With zero columns up to whole SIMD registers, where the kernels are twice as fast, if that pays."""
        padding = -table.shape[1] % _REGISTER
        repaid = is_host(self.device) and table.shape[1] > 2 and self.size > 8 * (self.n_rows + self.n_cols)
        return pad(table, (0, padding)) if padding and repaid else table
