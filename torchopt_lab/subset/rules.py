"""The constraints on a support: its size, columns forced in or out, and linear inequalities."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.types import TensorLike
from torchopt_lab.cutting.domain import FEASIBILITY, Domain, Region
from torchopt_lab.subset.groups import Groups

Columns: TypeAlias = Sequence[int] | Tensor


@dataclass(frozen=True)
class Rules:
    """At most k groups, with all of `forced`, the rest from `free`, and `A z <= rhs` for their 0/1 vector z."""

    k: int
    forced: Tensor
    free: Tensor
    """A mask."""
    coefficients: Tensor
    """A' as (p + 1, L), with zeros for the padding index."""
    rhs: Tensor
    groups: Groups

    @classmethod
    def of(
        cls,
        k: int,
        width: int,
        device: torch.device,
        include: Columns = (),
        exclude: Columns = (),
        labels: TensorLike | None = None,
        **linear: Any,
    ) -> "Rules":
        """The arguments speak of columns. To force one in or out is to force its group."""
        groups = Groups.of(labels, width, device)
        forced, excluded = (
            groups.of_column[checks.index_tensor(name, given, width).to(device).long().flatten()].unique()
            for name, given in (("include", include), ("exclude", exclude))
        )
        if (both := forced[torch.isin(forced, excluded)]).numel():
            what = f"{'Column' if groups.are_single else 'The group of column'} {int(groups.columns(both)[0])}"
            raise InputError(f"{what} is in both include and exclude. Remove it from one.")
        if len(forced) > k:
            what = f"{len(forced)} {'columns' if groups.are_single else 'groups'}"
            raise InputError(f"include has {what}, but k is {k}. They count towards k, so raise it.")
        free = torch.ones(groups.count, dtype=torch.bool, device=device).index_fill_(
            0, torch.cat([forced, excluded]), False
        )
        rows, rhs = np.zeros((0, width)), np.zeros(0)
        if any(part is not None for part in linear.values()):
            region = Region.of(Domain(width, **linear))
            rows, rhs = region.rows, region.limits + FEASIBILITY * np.abs(region.rows).max(1)
        coefficients = torch.nn.functional.pad(groups.totals(torch.from_numpy(rows).to(device)).T, (0, 0, 0, 1))
        k = min(k, len(forced) + int(free.sum()))
        return cls(k, forced, free, coefficients, torch.from_numpy(rhs).to(device), groups)

    @property
    def linear(self) -> bool:
        return len(self.rhs) > 0

    @property
    def least_size(self) -> int:
        """One more group never raises the objective, so only constraints can make a smaller support the best."""
        return 0 if self.linear else self.k

    def slack(self, supports: Tensor) -> Tensor:
        """(..., L), for padded lists of columns."""
        return self.rhs - self.coefficients[supports].sum(-2)

    def allow(self, support: Tensor) -> bool:
        optional = self.free[support].sum()
        complete = (len(support) - optional == len(self.forced)) & torch.isin(self.forced, support).all()
        return len(support) <= self.k and bool(complete & (self.slack(support) >= 0).all())

    def reachable(self, chosen: Tensor, free: Tensor, k_left: Tensor) -> Tensor:
        """Whether each linear constraint, taken alone, could be met by adding `k_left` (B,) of the `free` (B, p)."""
        possible = torch.ones(len(chosen), dtype=torch.bool, device=chosen.device)
        for row, slack in zip(self.coefficients[:-1].T, self.slack(chosen).T, strict=True):
            # The left side is least with the most negative coefficients.
            negative, order = row.clamp(max=0).sort()
            usable = free[:, order]
            taken = usable & (usable.cumsum(1) <= k_left[:, None])
            possible &= taken.to(row.dtype) @ negative <= slack
        return possible

    def filled(self, support: Tensor | None) -> Tensor:
        """The support and the first other free groups, up to k."""
        places = (2 - self.free.long()).index_fill_(0, self.forced if support is None else support, 0)
        return places.argsort(stable=True)[: self.k].sort().values

    def domain(self) -> Domain:
        """The same constraints, for the cutting-plane engine."""
        lower = torch.zeros_like(self.free).index_fill_(0, self.forced, True)
        rows = torch.cat([self.coefficients[:-1].T, self.coefficients.new_ones(1, len(lower))])
        limits = torch.cat([self.rhs, self.rhs.new_full((1,), self.k)])
        return Domain(len(lower), integer_bounds=(lower, lower | self.free), A_ub=rows, b_ub=limits)
