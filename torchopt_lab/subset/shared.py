"""Several targets on the same columns, as that many regressions. They are read from one Gram matrix of [X, Y]."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchopt_lab.subset.problem import GramBatch

_BATCH_NUMBERS = 2**22


@dataclass(frozen=True)
class SharedGram:
    joined: GramBatch
    width: int
    targets: Tensor
    """Their columns in `joined`."""

    @property
    def n_regressions(self) -> int:
        return len(self.targets)

    def batches(self, numbers: int) -> Iterator["SharedGram"]:
        return (replace(self, targets=own) for own in self.targets.split(max(_BATCH_NUMBERS // numbers, 1)))

    def block(self, index: Tensor) -> Tensor:
        """The last of `index` is y."""
        size = index.shape[1] - 1
        whole = self.joined.block(self._with_targets(index[:, :-1]))[:, 0]
        blocks = whole.new_empty(len(index), self.n_regressions, size + 1, size + 1)
        blocks[..., :-1, :-1], blocks[..., -1, -1] = whole[:, None, :size, :size], whole.diagonal(0, 1, 2)[:, size:]
        blocks[..., -1, :-1] = blocks[..., :-1, -1] = whole[:, size:, :size]
        return blocks

    def rows(self, index: Tensor) -> Tensor:
        """Likewise."""
        size, width = len(index) - 1, self.width
        whole = self.joined.rows(self._with_targets(index[:-1]))[0]
        rows = whole.new_zeros(self.n_regressions, size + 1, width + 2)
        rows[:, :-1, :width], rows[:, -1, :width] = whole[:size, :width], whole[size:, :width]
        rows[:, :-1, -1], rows[:, -1, -1] = whole[:size, self.targets].T, whole[size:, self.targets].diagonal()
        return rows

    def diagonal(self) -> Tensor:
        squares = self.joined.diagonal()[0]
        own = torch.nn.functional.pad(squares[: self.width], (0, 1)).expand(self.n_regressions, -1)
        return torch.cat([own, squares[self.targets, None]], 1)

    def overlaps(self, support: Tensor, weights: Tensor) -> Tensor:
        rows = self.joined.rows(self._with_targets(support))[0, :, : self.width]
        return rows[len(support) :] - weights @ rows[: len(support)]

    def _with_targets(self, index: Tensor) -> Tensor:
        padding = self.joined.diagonal().shape[1] - 2
        return torch.cat(
            [index.masked_fill(index == self.width, padding), self.targets.expand(*index.shape[:-1], -1)], -1
        )
