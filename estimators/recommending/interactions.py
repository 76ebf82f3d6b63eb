"""Who chose what, as the list models see it: items in falling order of popularity, and a strength for each line."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.completion.ease import Entries
from torchopt_lab.completion.implicit import noise_edge
from torchopt_lab.completion.observed import Observed, pattern_of
from torchopt_lab.completion.pattern import Pattern
from torchopt_lab.files.tasks.ratings import Ratings

_LUKEWARM = 0.4
"""The strength of a rating that is not a liking, at an emphasis of 1. Choosing to rate still says something."""
_LIKED_FROM, _LEAST_LIKED = 0.75, 0.1
"""A rating is a liking from this far up the scale: 4 of 5. On a lopsided scale, at least this share of them are."""


@dataclass(frozen=True)
class Scale:
    """What the values mean."""

    liked: float | None
    """The least rating that counts as a liking; None for clicks and counts."""
    typical: float | None = 1.0
    """The median count; None if the values are strengths already."""

    @classmethod
    def of(cls, values: np.ndarray, feedback: str, liked: float | None = None) -> "Scale":
        if feedback == "implicit":
            return cls(None, float(np.median(values)))
        if liked is None:
            up_the_scale = values.min() + _LIKED_FROM * (values.max() - values.min())
            enough = np.quantile(values, 1 - _LEAST_LIKED, method="higher")
            # The foot of the scale is no liking, however rare the rest are.
            liked = values[(values >= min(up_the_scale, enough)) & (values > values.min())].min(initial=values.max())
        return cls(float(liked))

    def strengths(self, values: Tensor, emphasis: float) -> Tensor:
        """1 for an ordinary line. An `emphasis` of 0 ignores the values."""
        if self.typical is None:
            return values.float()
        if self.liked is None:
            return (values.log1p() / math.log1p(self.typical)).float().pow_(emphasis)
        return torch.ones_like(values, dtype=torch.float32).masked_fill_(values < self.liked, _LUKEWARM**emphasis)

    def wanted(self, lines: Ratings) -> Ratings:
        """The lines that count as hits."""
        return lines if self.liked is None else lines.take(lines.values >= self.liked)


class Interactions:
    """An item's *place* is its position in `order`, and the columns here are places."""

    def __init__(self, lines: Ratings, shape: tuple[int, int], scale: Scale, device: torch.device) -> None:
        self.n_users, self.n_items, self.scale, self.device = *shape, scale, device
        counts = np.bincount(lines.cols, minlength=self.n_items)
        self.order = np.argsort(-counts, kind="stable")
        self.places = np.argsort(self.order).astype(np.int32)
        self.counts = torch.from_numpy(counts[self.order]).to(device)
        self.pattern, self.values = self.placed(lines, self.n_users)

    def placed(self, lines: Ratings, n_users: int) -> Entries:
        """These lines with their own values, in float64."""
        values = torch.from_numpy(np.array(lines.values, dtype=np.float64)).to(self.device)
        observed = Observed.from_coo(lines.rows, self.places[lines.cols], values, (n_users, self.n_items))
        return Entries(pattern_of(observed), observed.values)

    def strengths(self, emphasis: float) -> Entries:
        return Entries(self.pattern, self.scale.strengths(self.values, emphasis))

    def of_users(self, users: Tensor) -> Entries:
        pattern, entries = self.pattern.take_rows(users)
        return Entries(pattern, self.values.index_select(0, entries))

    def edge(self, strengths: Tensor) -> float:
        """The unit of the ridges, so that one tuned on a part of the lines suits them all."""
        used = int(self.pattern.row_counts.count_nonzero()), self.n_chosen
        return noise_edge(strengths.square().sum().item(), *used)

    @cached_property
    def n_chosen(self) -> int:
        """How many items have a line. They come first."""
        return int(self.counts.count_nonzero())

    @cached_property
    def varies(self) -> bool:
        """Whether the strengths depend on the emphasis."""
        strengths = self.scale.strengths(self.values, 1.0)
        return bool(strengths.min() < strengths.max())


def wanted_pattern(users: np.ndarray, columns: np.ndarray, shape: tuple[int, int], device: torch.device) -> Pattern:
    return pattern_of(Observed.from_coo(users, columns, torch.ones(len(users), device=device), shape))
