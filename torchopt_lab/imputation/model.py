"""A fitted imputation: several members that each estimate every hole, and each column's weights for them."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchopt_lab.completion.parameters import Parameters
from torchopt_lab.core.state import checkpointed
from torchopt_lab.imputation import low_rank
from torchopt_lab.imputation.autoregression import Autoregression
from torchopt_lab.imputation.conditional import Gaussians
from torchopt_lab.imputation.gaussian import regression_slopes
from torchopt_lab.imputation.mixtures import Mixtures
from torchopt_lab.imputation.neighbours import MOST_DONORS, neighbour_fills
from torchopt_lab.imputation.problem import Coding
from torchopt_lab.imputation.timeline import Timeline

USUAL_WEIGHTS = {
    "gaussian": 0.02,
    "mixtures": 0.3,
    "warped": 0.38,
    "neighbours": 0.3,
    "low_rank": 0.4,
    "autoregression": 2.0,
    "interpolation": 0.2,
}
"""The members, and their relative weights before any cell is scored."""
_CURVED = ("mixtures", "warped", "neighbours")
"""Past a column's observed range these go no farther than the straight line does."""
_FADE = 0.02
"""Of the support's width: so far beyond it, the line has taken over."""
_SUPPORT_ROWS = 5000
_FAR_PAST, _MANY_PAST = 3.0, 0.05
"""In residual standard deviations; as a share of a column's holes."""


@checkpointed()
@dataclass(frozen=True)
class Imputation:
    coding: Coding
    rows: Tensor
    """The coded training rows, which neighbours and draws need."""
    timeline: Timeline | None
    members: tuple[str, ...]
    weights: Tensor
    """(columns of the table, members)."""
    gaussian: Gaussians | None = None
    mixtures: Mixtures | None = None
    warped: Mixtures | None = None
    low_rank: Parameters | None = None
    autoregression: Autoregression | None = None
    drawn_from: str = "gaussian"
    support: Tensor | None = None
    """(2, coded columns): the range of the Gaussian's predictions for the cells that were observed."""
    straightness: Tensor | None = None
    """For each coded column, near 1 if no curve did better than the Gaussian on the held-out cells."""

    def fill(self, table: Tensor, timeline: Timeline | None) -> Tensor:
        holes = table.isnan()
        # A row's fills depend on other rows only through time.
        rows = holes.any(1) | (timeline is not None)
        if not holes.any():
            return table.clone()
        estimates = self.coding.decode(self.blended(self.coding.encode(table[rows]), timeline))
        return table.index_put((rows,), estimates.where(holes[rows], table[rows]))

    def blended(self, coded: Tensor, timeline: Timeline | None) -> Tensor:
        blend, weights = torch.zeros_like(coded), self.weights[self.coding.source]
        for place, own in self.estimates(coded, timeline).items():
            blend.addcmul_(own, weights[:, place])
        return blend

    def estimates(self, coded: Tensor, timeline: Timeline | None) -> dict[int, Tensor]:
        """By each member's place, leaving out those without weight."""
        used, found, coding = self.weights > 0, {}, self.coding
        names = [name for name, is_used in zip(self.members, used.any(0).tolist(), strict=True) if is_used]
        linear = self._linear(coded)
        for name in names:
            place = self.members.index(name)
            if name == "gaussian" and self.gaussian is not None:
                own = Mixtures.of_one(self.gaussian).fills(coded, coding) if coding.is_indicator.any() else linear
            elif name in ("mixtures", "warped"):
                own = getattr(self, name).fills(coded, coding)
            elif name == "neighbours":
                own = self._neighbours(coded, linear, used[:, place])
            elif name == "low_rank" and self.low_rank is not None:
                own = linear if self.gaussian is None else low_rank.fills(self.low_rank, coded)
            else:
                assert timeline is not None
                own = timeline.interpolated(coded, linear)
                if name == "autoregression" and self.autoregression is not None:
                    own = self.autoregression.fills(coded, own, timeline)
            if name in _CURVED:
                own = own.clamp(linear.minimum(coding.seen[0]), linear.maximum(coding.seen[1]))
                own = own.lerp(linear, self._extrapolation(linear))
            found[place] = coding.in_range(own)
        return found

    def with_support(self) -> "Imputation":
        assert self.gaussian is not None
        rows, mean = self.rows[:: len(self.rows) // _SUPPORT_ROWS + 1], self.gaussian.means
        slopes, holes = regression_slopes(self.gaussian.covariances[0], self.coding.source), rows.isnan()
        fitted = (self._linear(rows) - mean) @ slopes.T + mean
        ends = fitted.masked_fill(holes, math.inf).amin(0), fitted.masked_fill(holes, -math.inf).amax(0)
        return replace(self, support=torch.stack(ends))

    def with_wider_bounds(self) -> "Imputation":
        """The end of a scale is only a guess. It goes if many holes, and no observed cells, are predicted past it."""
        assert self.gaussian is not None and self.support is not None
        coding, rows = self.coding, self.rows[:: len(self.rows) // _SUPPORT_ROWS + 1]
        noise = torch.linalg.inv_ex(self.gaussian.covariances[0]).inverse.diagonal().rsqrt()
        ends, linear, holes = coding.bounds[:, coding.source], self._linear(rows), rows.isnan()
        outwards = rows.new_tensor([[-1.0], [1.0]])
        limits = (outwards * (ends - coding.mean) / coding.spread).maximum(outwards * self.support) + _FAR_PAST * noise
        past = ((outwards[..., None] * linear > limits[:, None]) & holes).sum(1)
        # A sign is kept, and so is a limit that the rows with a value have been seen to meet.
        is_met = outwards * self.support > outwards * (ends - coding.mean) / coding.spread + _FAR_PAST * noise
        is_wrong = (past > (_MANY_PAST * holes.sum(0)).clamp(min=2)) & (ends != 0) & ~is_met
        is_lifted = coding.by_source(is_wrong.to(rows.dtype)) > 0
        by_sign = torch.where(outwards * coding.bounds < 0, 0.0, outwards * math.inf)
        return replace(self, coding=coding._replace(bounds=by_sign.where(is_lifted, coding.bounds)))

    def _extrapolation(self, linear: Tensor) -> Tensor:
        """The line's share in each estimate. Held-out cells say nothing of rows that are unlike all observed ones."""
        if self.support is None:
            return torch.zeros_like(linear)
        low, high = self.support
        beyond = ((linear - high).maximum(low - linear) / (_FADE * (high - low))).nan_to_num_().clamp_(0, 1)
        return beyond * ~self.coding.is_indicator * (1 if self.straightness is None else self.straightness)

    def _linear(self, coded: Tensor) -> Tensor:
        if self.gaussian is not None:
            return Mixtures.of_one(self.gaussian).fills(coded, None)
        assert self.low_rank is not None
        return low_rank.fills(self.low_rank, coded)

    def _neighbours(self, coded: Tensor, linear: Tensor, wanted: Tensor) -> Tensor:
        assert self.gaussian is not None
        donors = self.rows[:: (len(self.rows) - 1) // MOST_DONORS + 1]
        completed = linear if coded is self.rows and len(donors) == len(coded) else self._linear(donors)
        return neighbour_fills(
            coded.isnan(), linear, donors.isnan(), completed, self.gaussian, self.coding.source, wanted
        )
