"""One Gaussian with a full covariance, by EM (Dempster, Laird and Rubin) with Varadhan and Roland's extrapolation.

Its likelihood ignores why cells are missing, so it is unbiased wherever the gaps depend only on observed cells. That
needs EM to converge, and plain EM is slow exactly where the gaps are lopsided.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.imputation.conditional import Block, Gaussians, blocks_of, conditionals

_PRIOR_ROWS_PER_COLUMN = 1.5
"""The prior adds each column's own residual variance with so many rows' weight, so a tight relation stays tight."""
_FINEST = 1e-3
"""Of a column's spread. A tighter relation need not be found more exactly."""
_BACKTRACKS = 6
"""Halvings of an extrapolation that leaves the covariance indefinite."""


class Estimate(NamedTuple):
    gaussian: Gaussians
    loss: Tensor
    """Minus the log-likelihood for each row."""
    change: Tensor
    """Of the mean and covariance in the last step, in units of the least residual spread."""


@dataclass(frozen=True)
class GaussianEM:
    blocks: list[Block]
    floor: Tensor
    """(p): added to the variances."""
    row_weights: Tensor
    first: Gaussians

    @classmethod
    def of(
        cls, table: Tensor, floor: Tensor, start: Gaussians | None, row_weights: Tensor | None = None
    ) -> "GaussianEM":
        start = start or cls.moments(table.nan_to_num(0.0), table.isnan().to(table.dtype).mean(0) + floor)
        weights = table.new_ones(len(table)) if row_weights is None else row_weights
        return cls(blocks_of(table, 1), floor, weights, start)

    @staticmethod
    def moments(completed: Tensor, added_variances: Tensor) -> Gaussians:
        apart = completed - (mean := completed.mean(0, keepdim=True))
        return Gaussians(mean, (apart.T @ apart / len(apart) + torch.diag(added_variances))[None])

    def start(self) -> Estimate:
        unknown = self.floor.new_full((), math.inf)
        return Estimate(self.first, unknown, unknown)

    def step(self, state: Estimate, budget: Budget) -> Estimate:
        origin = state.gaussian
        once, _ = self._em(origin)
        twice, loss = self._em(once)
        first = [b - a for a, b in zip(origin, once, strict=True)]
        second = [c - b - step for b, c, step in zip(once, twice, first, strict=True)]
        length = (sum(map(_squared, first), loss * 0) / sum(map(_squared, second), loss * 0)).sqrt()
        lengths = 1 + (length.nan_to_num(1.0, 1.0).clamp(min=1) - 1) * 0.5 ** torch.arange(
            _BACKTRACKS, device=loss.device
        )
        lengths[-1] = 1
        means, covariances = (
            start + 2 * own * r + own**2 * v
            for start, r, v, own in zip(origin, first, second, (lengths[:, None], lengths[:, None, None]), strict=True)
        )
        # The longest that keeps half of the floor; the last, of length 1, is `twice` itself.
        failed = torch.linalg.cholesky_ex(covariances - torch.diag(self.floor / 2)).info > 0
        chosen = failed.int().argmin(0, keepdim=True)
        leapt, leapt_loss = self._em(Gaussians(means[chosen], covariances[chosen]))
        # The prior is not part of this loss, so a slight rise is no sign of a bad leap.
        good = leapt_loss <= loss + 1 / len(self.row_weights)
        new = Gaussians(*(one.where(good, other) for one, other in zip(leapt, twice, strict=True)))
        change = torch.stack([(after - before).abs().max() for after, before in zip(new, origin, strict=True)]).max()
        tightest = torch.linalg.inv_ex(new.covariances).inverse.diagonal(0, 1, 2).max().rsqrt().clamp(min=_FINEST)
        return Estimate(new, leapt_loss.where(good, loss), change / tightest)

    def measure(self, state: Estimate) -> Measure:
        return Measure(state.loss, state.change)

    def _em(self, gaussian: Gaussians) -> tuple[Gaussians, Tensor]:
        """The next estimate, and the loss of this one."""
        totals, loss = gaussian.means.new_zeros(1), gaussian.means.new_zeros(())
        sums, scatter = (torch.zeros_like(part) for part in gaussian)
        for part in conditionals(self.blocks, gaussian):
            weights = self.row_weights[part.block.places, None]
            part.add_scatter(weights, totals, sums, scatter)
            loss -= (weights * part.log_density).sum()
        shift = sums / totals
        covariance = scatter / totals - shift[:, :, None] * shift[:, None]
        residual = 1 / torch.linalg.inv_ex(gaussian.covariances).inverse.diagonal(0, 1, 2)
        share = (_PRIOR_ROWS_PER_COLUMN * len(self.floor) / totals).clamp(max=0.5)
        covariance.diagonal(0, 1, 2).add_(share * residual + self.floor)
        return Gaussians(gaussian.means + shift, (covariance + covariance.mT) / 2), loss / totals[0]


def regression_slopes(covariance: Tensor, source: Tensor) -> Tensor:
    """Row j regresses coded column j on those that come from the table's other columns."""
    precision, together = torch.linalg.inv_ex(covariance).inverse, source[:, None] == source
    return -torch.linalg.solve_ex(precision * together, precision * ~together).result


def _squared(tensor: Tensor) -> Tensor:
    return tensor.square().sum()
