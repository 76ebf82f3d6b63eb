"""The open nodes of the search."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.state import checkpointed


@checkpointed()
class Nodes(NamedTuple):
    """Node i stands for the supports made of all of `chosen[i]` and some of the columns where `free[i]` is not zero."""

    chosen: Tensor
    """(n, k), padded at the end with p."""
    free: Tensor
    """(n, p): a mask, or positive weights from which a relaxation starts."""
    bound: Tensor
    """(n): a lower bound on f over each node's supports."""

    @classmethod
    def one(cls, chosen: Tensor, free: Tensor, bound: float, k: int) -> "Nodes":
        padded = torch.nn.functional.pad(chosen, (0, k - len(chosen)), value=len(free))
        return cls(padded[None], free[None], torch.full((1,), bound, dtype=torch.float64, device=free.device))

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.bound)

    @property
    def k_left(self) -> Tensor:
        """How many more columns each may take: k less those chosen."""
        return (self.chosen == self.free.shape[1]).sum(1)

    def take(self, which: Tensor | slice) -> "Nodes":
        if isinstance(which, slice):
            return Nodes(*(field[which] for field in self))
        index = which.nonzero()[:, 0] if which.dtype == torch.bool else which
        return Nodes(*(field.index_select(0, index) for field in self))

    def join(self, *others: "Nodes") -> "Nodes":
        return Nodes(*map(torch.cat, zip(self, *others, strict=True))) if others else self

    def as_lists(self) -> tuple[Tensor, Tensor]:
        """The chosen and the free columns as padded lists, no longer than the longest."""
        width = self.free.shape[1]
        depth, size = torch.stack([self.chosen.shape[1] - self.k_left.min(), self.free.sum(1).max()]).tolist()
        columns = torch.where(self.free, torch.arange(width, device=self.free.device), width)
        return self.chosen[:, :depth], columns.sort(1).values[:, : max(size, 1)]
