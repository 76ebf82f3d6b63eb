"""Making skewed and heavy-tailed columns nearly Gaussian, by Johnson's w = asinh((z - origin) / scale).

It is a logarithm in the tail, yet defined for any value, and a Gaussian's mean under its inverse has a closed form.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.state import checkpointed

_SCALES = (0.2, 0.5, 1.2)
"""Tried for standardised columns."""
_STRAIGHT = 1e4
"""A scale at which the warp is linear."""
_JUDGED_ROWS = 500
_LEAST_GAIN = 0.02
"""In log-likelihood for each cell. A column that gains less is left straight."""
_MOST_VARIANCE = 2.0
"""Of w. The mean of sinh w grows exponentially with it, and one wide component would swamp all the others."""


@checkpointed()
class Warp(NamedTuple):
    origin: Tensor
    scale: Tensor
    mean: Tensor
    spread: Tensor
    """These two standardise w."""

    @classmethod
    def of(cls, coded: Tensor, straight: Tensor) -> "Warp":
        """The likeliest for each column, about its least, middle or greatest value; none where `straight`."""
        rows, count = coded[:: len(coded) // _JUDGED_ROWS + 1], len(_SCALES)
        ends = coded.nan_to_num(0.0).aminmax(dim=0)
        origins = torch.stack([ends.min, rows.nanmedian(0).values.nan_to_num(), ends.max]).repeat(count, 1)
        origins = torch.cat([origins[1:2], origins])
        scales = torch.cat([coded.new_tensor([_STRAIGHT]), coded.new_tensor(_SCALES).repeat_interleave(3)])[:, None]
        seen = (~rows.isnan()).to(rows.dtype)
        weights, ratios = seen / seen.sum(0).clamp(min=1), (rows.nan_to_num() - origins[:, None]) / scales[..., None]
        roots = ratios.square().add_(1).sqrt_()
        warped = ratios.abs().add_(roots).log_().copysign_(ratios)
        means = (warped * weights).sum(1)
        spreads = warped.sub_(means[:, None]).square_().mul_(weights).sum(1).sqrt_()
        losses = spreads.log() + scales.log() + roots.log_().mul_(weights).sum(1)
        losses[0] -= _LEAST_GAIN
        is_flat = spreads[0] * _STRAIGHT < 1e-6
        best = losses.argmin(0, keepdim=True).masked_fill_(straight | is_flat, 0)
        origin, scale, mean, spread = (
            own.expand_as(means).gather(0, best)[0] for own in (origins, scales, means, spreads)
        )
        return cls(origin, scale, mean, spread.masked_fill(is_flat, 1 / _STRAIGHT))

    @property
    def bends(self) -> bool:
        return bool((self.scale < _STRAIGHT).any())

    def apply(self, coded: Tensor) -> Tensor:
        return ((coded - self.origin) / self.scale).asinh_().sub_(self.mean).div_(self.spread)

    def expected(self, means: Tensor, variances: Tensor, columns: Tensor) -> Tensor:
        """The mean before warping of Gaussian cells (cells, K) in these columns."""
        origin, scale, mean, spread = (own[columns, None] for own in self)
        growth = (variances * spread.square()).clamp_(max=_MOST_VARIANCE).div_(2).exp_()
        return torch.addcmul(mean, means, spread).sinh_().mul_(growth).mul_(scale).add_(origin)

    def undo(self, warped: Tensor) -> Tensor:
        return torch.addcmul(self.mean, warped, self.spread).sinh_().mul_(self.scale).add_(self.origin)
