"""The open nodes of the search."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core.state import checkpointed

FREE, CHOSEN = 1, 2
"""A group's role in a node. It is 0 if the group is left out."""
LARGEST_FACTORED = 1500
"""The most free columns that the elimination tree bounds. It takes m^3 operations, which cannot be interrupted."""


@checkpointed()
class Nodes(NamedTuple):
    """Node i stands for the supports made of all of `chosen[i]` and some of the groups where `free[i]` is not zero."""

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
        """How many more groups each may take: k less those chosen."""
        return (self.chosen == self.free.shape[1]).sum(1)

    def take(self, which: Tensor | slice) -> "Nodes":
        if isinstance(which, slice):
            return Nodes(*(field[which] for field in self))
        index = which.nonzero()[:, 0] if which.dtype == torch.bool else which
        return Nodes(*(field.index_select(0, index) for field in self))

    def join(self, *others: "Nodes") -> "Nodes":
        return Nodes(*map(torch.cat, zip(self, *others, strict=True))) if others else self

    def roles(self) -> np.ndarray:
        """(n, p) on the host."""
        roles = np.pad((self.free != 0).cpu().numpy(), ((0, 0), (0, 1))).astype(np.int8)
        np.put_along_axis(roles, self.chosen.cpu().numpy(), CHOSEN, 1)
        return roles[:, :-1]

    @classmethod
    def of_roles(cls, roles: np.ndarray, bounds: np.ndarray, k: int, device: torch.device) -> "Nodes":
        chosen, (nodes, groups) = np.full((len(roles), k), roles.shape[1]), np.nonzero(roles == CHOSEN)
        chosen[nodes, np.arange(len(nodes)) - np.searchsorted(nodes, nodes)] = groups
        return cls(*(torch.from_numpy(part).to(device) for part in (chosen, roles == FREE, bounds)))
