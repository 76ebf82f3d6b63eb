"""The hulls of known points in one block's epigraphs, with a barrier from the analytic centre of each polar body."""

from collections.abc import Sequence

import numpy as np

from torchopt_lab.decomposable.cuts import along
from torchopt_lab.decomposable.oracle import Answer

_NEWTON_STEPS = 60
"""A backstop for the damped Newton method."""


class InnerHull:
    """`points` is (k + 1, j, n), heights last; a term's first `counts` are its own. `position` is strictly inside."""

    def __init__(self, corners: Sequence[Answer], centre: np.ndarray, swing: np.ndarray) -> None:
        top = np.max([corner.values for corner in corners], axis=0)
        graph = [np.vstack([corner.points, corner.values]) for corner in corners]
        self.points = np.stack([*graph, np.vstack([centre, top + 4 * swing])], 1)
        self.counts = np.full(len(top), len(graph) + 1)
        self.position = np.vstack([centre, top + swing])
        self._polar = np.zeros_like(self.position)

    def add(self, points: np.ndarray, chosen: np.ndarray) -> None:
        columns = np.flatnonzero(chosen)
        if (self.counts[columns] == self.points.shape[1]).any():
            self.points = np.concatenate([self.points, self.points[:, :1]], 1)
        self.points[:, self.counts[columns], columns] = points[:, columns]
        self.counts += chosen

    def barrier(self, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the move from `position` to `target`: each barrier's slope along it, and its length in the Hessian."""
        move = target - self.position
        triangle = self._centre_polar()
        outward = (self._polar * move).sum(0)
        whitened = np.linalg.solve(triangle.transpose(0, 2, 1), move.T[..., None])[..., 0]
        return self.counts * outward, np.sqrt(self.counts**2 * (whitened**2).sum(1) + self.counts * outward**2)

    def _centre_polar(self) -> np.ndarray:
        """Maximises sum log(1 - polar . spoke) by damped Newton steps, and returns the Hessians' triangular roots."""
        spokes = (self.points - self.position[:, None]) * (np.arange(self.points.shape[1])[:, None] < self.counts)
        reach = along(spokes, self._polar).max(0)
        self._polar *= np.where(reach < 1, 1.0, 0.5 / np.maximum(reach, 1))
        size = len(spokes)
        triangle, moving = np.empty((len(self.counts), size, size)), np.arange(len(self.counts))
        for _ in range(_NEWTON_STEPS):
            own = spokes[..., moving]
            # QR, because the hulls grow so thin that the Hessian itself would lose every digit.
            basis, triangle[moving] = np.linalg.qr((own / (1 - along(own, self._polar[:, moving]))).T)
            gradient = basis.sum(1)
            decrement = np.linalg.norm(gradient, axis=1)
            self._polar[:, moving] -= np.linalg.solve(triangle[moving], gradient[..., None])[..., 0].T / (1 + decrement)
            moving = moving[decrement > 0.01]
            if not len(moving):
                break
        return triangle
