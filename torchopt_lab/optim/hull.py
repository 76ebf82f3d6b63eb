"""Gradients taken near a point, and the shortest vector in their convex hull."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

_NEWEST = 5
"""So many of the latest gradients are kept whatever their weight."""
_MOST_STORED_NUMBERS = 2**26
"""For the certificate's points: 512 MB in float64."""


def shortest_weights(gradients: Tensor) -> Tensor:
    """The convex weights that make the rows' combination shortest. The small active-set problem runs on the host."""
    count, size = gradients.shape
    largest = gradients.abs().max()
    if count == 1 or largest == 0:
        return gradients.new_full((count,), 1 / count)
    columns = gradients.T / largest
    if size > 2 * count:
        columns = torch.linalg.qr(columns, mode="r").R
    system = np.vstack([columns.cpu().numpy(), np.ones(count)])
    target = np.zeros(len(system))
    target[-1] = 1
    weights = nnls(system, target, maxiter=100 * count)[0]
    return torch.from_numpy(weights / weights.sum()).to(gradients)


class Hull(NamedTuple):
    """A row of `gradients` is the gradient at one point, or the average over several that were merged.

    Merged points are kept, so that a certificate can always be recomputed: point j makes up `shares[j]` of the row
    `owners[j]`. `weights` is the best combination of rows found so far.
    """

    gradients: Tensor
    weights: Tensor
    points: Tensor
    owners: Tensor
    shares: Tensor

    @classmethod
    def of(cls, point: Tensor, gradient: Tensor) -> "Hull":
        one = gradient.new_ones(1)
        return cls(gradient[None], one, point[None], one.new_zeros(1, dtype=torch.long), one)

    @property
    def combination(self) -> Tensor:
        return self.weights @ self.gradients

    @property
    def point_weights(self) -> Tensor:
        return self.weights[self.owners] * self.shares

    def plus(self, point: Tensor, gradient: Tensor) -> "Hull":
        """With one more row, of weight zero."""
        return Hull(
            torch.cat([self.gradients, gradient[None]]),
            torch.cat([self.weights, self.weights.new_zeros(1)]),
            torch.cat([self.points, point[None]]),
            torch.cat([self.owners, self.owners.new_full((1,), len(self.weights))]),
            torch.cat([self.shares, self.shares.new_ones(1)]),
        )

    def near(self, centre: Tensor, radius: float) -> "Hull":
        """The rows whose points all lie in the ball. Call `shortened` before using the weights."""
        far = (self.points - centre).norm(dim=1) > radius
        return self._rows(torch.ones_like(self.weights, dtype=torch.bool).index_fill(0, self.owners[far], False))

    def shortened(self) -> "Hull":
        return self._replace(weights=shortest_weights(self.gradients))

    def merged(self, count: int) -> "Hull":
        """The same combination, with the oldest `count` rows as one. They must carry some weight."""
        total, old = self.weights[:count].sum(), self.owners < count
        return Hull(
            torch.cat([(self.weights[:count] / total @ self.gradients[:count])[None], self.gradients[count:]]),
            torch.cat([total[None], self.weights[count:]]),
            self.points,
            (self.owners - (count - 1)).clamp(min=0),
            torch.where(old, self.point_weights / total, self.shares),
        )

    def trimmed(self, capacity: int) -> "Hull":
        """At most `capacity` rows: idle ones go first, and then the older half is merged."""
        if len(self.weights) <= capacity:
            return self
        keep = self.weights > 0
        keep[-_NEWEST:] = True
        hull = self._rows(keep)
        if len(hull.weights) <= capacity:
            return hull
        if hull.points.numel() > _MOST_STORED_NUMBERS and (hull.owners == 0).sum() > 1:
            return hull._rows(torch.arange(len(hull.weights), device=keep.device) > 0).shortened()
        return hull.merged(capacity // 2)

    def _rows(self, keep: Tensor) -> "Hull":
        if keep.all():
            return self
        kept = keep[self.owners]
        owners = (keep.cumsum(0) - 1)[self.owners[kept]]
        return Hull(self.gradients[keep], self.weights[keep], self.points[kept], owners, self.shares[kept])
