"""The best supports that a search has found."""

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

Entry: TypeAlias = tuple[float, tuple[int, ...]]
"""An objective, and the sorted groups that give it."""
PRUNING_FRACTION = 0.9
"""Nodes are pruned at this fraction of `tol`, which leaves the rest for the allowances for rounding."""


@dataclass(frozen=True)
class Ranking:
    wanted: int
    entries: tuple[Entry, ...] = ()
    """The best first."""

    @property
    def worst(self) -> float:
        """What a support must beat to enter."""
        return self.entries[-1][0] if len(self.entries) == self.wanted else math.inf

    def cutoff(self, tol: float, negligible: float) -> float:
        """A node with this bound cannot improve on the ranking by more than the tolerance."""
        if self.worst == math.inf:
            return math.inf
        return self.worst - PRUNING_FRACTION * min(tol, 1.0) * max(self.worst, negligible)

    def __contains__(self, support: tuple[int, ...]) -> bool:
        return any(own == support for _, own in self.entries)

    def offered(self, value: float, support: tuple[int, ...]) -> "Ranking":
        if not value < self.worst or support in self:
            return self
        entries = sorted([*self.entries, (value, support)], key=lambda entry: entry[0])
        return replace(self, entries=tuple(entries[: self.wanted]))
