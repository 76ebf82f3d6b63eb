"""Columns that are chosen together. A search chooses among groups, and by default each column is one."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.types import TensorLike


@dataclass(frozen=True)
class Groups:
    of_column: Tensor
    """Numbered from 0, in the order of their first columns."""
    count: int

    @classmethod
    def of(cls, labels: TensorLike | None, width: int, device: torch.device) -> "Groups":
        columns = torch.arange(width, device=device)
        if labels is None:
            return cls(columns, width)
        if len(given := read_labels(labels)) != width:
            raise InputError(f"groups must give a number for each of X's {width} columns, but it has {len(given)}.")
        distinct, places = given.to(device).unique(return_inverse=True)
        firsts = columns.new_zeros(len(distinct)).scatter_reduce_(0, places, columns, "amin", include_self=False)
        return cls(firsts.argsort().argsort()[places], len(distinct))

    @property
    def are_single(self) -> bool:
        return self.count == len(self.of_column)

    @cached_property
    def sizes(self) -> Tensor:
        return self.of_column.bincount(minlength=self.count)

    @cached_property
    def members(self) -> Tensor:
        """(groups, the largest size), padded with the number of columns."""
        width, order = len(self.of_column), self.of_column.argsort(stable=True)
        places = torch.arange(int(self.sizes.max()), device=order.device)
        starts = self.sizes.cumsum(0) - self.sizes
        return order[(starts[:, None] + places).clamp(max=width - 1)].where(places < self.sizes[:, None], width)

    def columns(self, groups: Tensor) -> Tensor:
        """Group by group."""
        if self.are_single:
            return groups
        members = self.members[groups]
        return members[members < len(self.of_column)]

    def spread(self, values: Tensor, groups: Tensor) -> Tensor:
        """A value for each of `groups`, repeated for each of its `columns`."""
        return values if self.are_single else values.repeat_interleave(self.sizes[groups])

    def totals(self, values: Tensor, groups: Tensor | None = None) -> Tensor:
        """Sums the last dimension by group. It runs over all the columns, or over the `columns` of `groups`."""
        if self.are_single:
            return values
        count = self.count if groups is None else len(groups)
        owners = self.of_column if groups is None else self.spread(torch.arange(count, device=values.device), groups)
        return values.new_zeros(*values.shape[:-1], count).index_add_(-1, owners, values)


def read_labels(labels: TensorLike) -> Tensor:
    given = checks.as_tensor("groups", labels, torch.device("cpu"))
    if given.ndim != 1 or given.dtype == torch.bool or not (given % 1 == 0).all():
        raise InputError("groups must be a list with a whole number for each column, such as [0, 0, 1, 2, 2].")
    return given.long()
