"""Maximising log det sum_i u_i z_i z_i' over weights u that add up to 1, and what any such weights prove."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.indexing import members
from torchopt_lab.core.loop import Measure
from torchopt_lab.linalg.cholesky import inverse_root, log_determinant
from torchopt_lab.linalg.gram import information
from torchopt_lab.linalg.whitening import WhitenedRows

FAR_INSIDE = 0.9
"""A row whose score is under this fraction of the boundary's needs no exact score, and no place in the working set."""
_SCREENED_ROWS = 10_000
"""With fewer rows, scoring all is as quick as screening them."""


class Weighting(NamedTuple):
    """Weights (B, s) on the rows `chosen` (B, s), with information matrix M."""

    chosen: Tensor
    weights: Tensor
    scores: Tensor
    """z' M^-1 z for every row, or a bound on it for those far inside. At the optimum none exceeds the rows' width."""
    log_det: Tensor
    """log det M, in the data's units."""

    def dense(self) -> Tensor:
        return torch.zeros_like(self.scores).scatter_add_(1, self.chosen, self.weights)


def weigh(rows: WhitenedRows, index: Tensor, weights: Tensor, leverage: Tensor | None = None) -> Weighting:
    """One pass over all the rows; or, given their leverage, over those that it cannot prove to be far inside."""
    points = rows.take(index)
    root, _ = inverse_root(information(points, weights))
    # Factoring twice makes the scores accurate however the weights are conditioned; covering relies on that.
    root = root @ inverse_root(information(points @ root, weights))[0]
    log_det, rows = rows.log_det - log_determinant(root), rows.times(root)
    if leverage is not None and rows.count > _SCREENED_ROWS:
        ceiling = leverage * torch.linalg.matrix_norm(root.nan_to_num(), 2).square().unsqueeze(1)
        near, _ = members(ceiling > FAR_INSIDE * rows.width)
        if 4 * near.shape[1] < rows.count:
            return Weighting(index, weights, ceiling.scatter_(1, near, rows.subset(near).squared_lengths()), log_det)
    return Weighting(index, weights, rows.squared_lengths(), log_det)


@dataclass(frozen=True)
class Problem:
    rows: WhitenedRows
    covering: bool
    """Whether the objective is the ellipsoid's -log det shape, or the design's log det M."""

    @property
    def dimension(self) -> int:
        return self.rows.data.shape[-1]

    def reach(self, scores: Tensor) -> Tensor:
        """Scores on the scale where the weights' own ellipsoid has its boundary at 1."""
        return (scores - (self.rows.width - self.dimension)) / self.dimension

    def measure(self, weighting: Weighting) -> Measure:
        """Stretched by the farthest row's reach, the weights' ellipsoid covers all rows: that bounds both problems."""
        size, reach = self.dimension, self.reach(weighting.scores.amax(1)).clamp(min=1)
        lower, upper = weighting.log_det, weighting.log_det + size * reach.log()
        # No further step could be told from rounding.
        error = (reach - 1).masked_fill_(reach - 1 <= self.rows.rounding, 0.0)
        if self.covering:
            return Measure(upper + size * math.log(size), error, lower + size * math.log(size))
        return Measure(lower, error, upper)
