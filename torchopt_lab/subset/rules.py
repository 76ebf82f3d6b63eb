"""Which supports are allowed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.cutting.domain import FEASIBILITY, Domain, Region


@dataclass(frozen=True)
class Rules:
    """At most k columns, with all of `forced`, the rest from `free`, and `rows @ z <= limits` for the 0/1 vector z."""

    k: int
    forced: Tensor
    free: Tensor
    """A mask."""
    rows: Tensor
    """(p + 1, L), with zeros for the padding index."""
    limits: Tensor

    @classmethod
    def of(
        cls, k: int, width: int, device: torch.device, include: Any = (), exclude: Any = (), **linear: Any
    ) -> "Rules":
        forced, barred = (
            checks.index_tensor(name, given, width).to(device).long().flatten().unique()
            for name, given in (("include", include), ("exclude", exclude))
        )
        if (both := forced[torch.isin(forced, barred)]).numel():
            raise InputError(f"Column {int(both[0])} is in both include and exclude. Remove it from one.")
        if len(forced) > k:
            raise InputError(f"include has {len(forced)} columns, but k is {k}. They count towards k, so raise it.")
        free = torch.ones(width, dtype=torch.bool, device=device).index_fill_(0, torch.cat([forced, barred]), False)
        region = Region.of(Domain(width, **linear))
        limits = region.limits + FEASIBILITY * np.abs(region.rows).max(1)
        rows = np.pad(region.rows.T, ((0, 1), (0, 0)))
        k = min(k, len(forced) + int(free.sum()))
        return cls(k, forced, free, *(torch.from_numpy(part).to(device) for part in (rows, limits)))

    @property
    def linear(self) -> bool:
        return len(self.limits) > 0

    def slack(self, supports: Tensor) -> Tensor:
        """(..., L), for padded lists of columns."""
        return self.limits - self.rows[supports].sum(-2)

    def allow(self, support: Tensor) -> bool:
        optional = self.free[support].sum()
        complete = (len(support) - optional == len(self.forced)) & torch.isin(self.forced, support).all()
        return len(support) <= self.k and bool(complete & (self.slack(support) >= 0).all())

    def reachable(self, chosen: Tensor, free: Tensor, room: Tensor) -> Tensor:
        """Whether each linear constraint, taken alone, could be met by adding `room` (B,) of the `free` (B, p)."""
        possible = torch.ones(len(chosen), dtype=torch.bool, device=chosen.device)
        for row, slack in zip(self.rows[:-1].T, self.slack(chosen).T, strict=True):
            relief, order = row.clamp(max=0).sort()
            usable = free[:, order]
            possible &= (usable & (usable.cumsum(1) <= room[:, None])).to(row.dtype) @ relief <= slack
        return possible

    def filled(self, support: Tensor | None) -> Tensor:
        """The support and the first other columns, up to k. One more column never raises the objective."""
        left_out = self.free.long().index_fill(0, self.forced if support is None else support, 0)
        return left_out.argsort(stable=True)[: self.k].sort().values

    def domain(self) -> Domain:
        lower = torch.zeros_like(self.free).index_fill_(0, self.forced, True)
        rows = torch.cat([self.rows[:-1].T, self.rows.new_ones(1, len(lower))])
        limits = torch.cat([self.limits, self.limits.new_full((1,), self.k)])
        return Domain(len(lower), integer_bounds=(lower, lower | self.free), A_ub=rows, b_ub=limits)
