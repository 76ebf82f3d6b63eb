"""The published cutting-plane INGD: each gradient cuts away part of the ball of candidate directions."""

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.optim.hull import Hull
from torchopt_lab.optim.oracle import Sample
from torchopt_lab.optim.search import REACH, Search, unit

MOST_PARAMETERS = 50
"""The random walk that finds a centre slows quickly with the dimension."""
_WALKERS = 64
"""Parallel hit-and-run walks, whose mean estimates the centre of gravity."""
_BALL = 2.0
"""The radius of the ball that the search for a direction starts from."""


def step(search: Search) -> None:
    """Makes one move of the radius's length, or certifies the current point."""
    state, radius, tol = search.state, search.radius, search.tol
    length, region = REACH * radius, Region(search.size, search.random)
    state.hull = Hull.of(state.here.point, state.here.gradient)
    while state.hull.combination.norm() > tol:
        # The perturbation also gives the first centroid, which is zero, a direction.
        centre = torch.from_numpy(region.centroid()).to(state.here.point) + 1e-6 * search.random_direction()
        direction = unit(centre)
        end = search.along(direction, length)
        if end.value <= state.here.value - length * tol / 3:
            state.here = end
            return
        if search.settings.weak_convexity is None:
            sample = _sampled(search, direction, length)
        else:
            sample = _bisected(search, direction, length, end, search.settings.weak_convexity)
        if search.is_usable(sample, radius):
            region.cut(sample.gradient.cpu().numpy(), centre.cpu().numpy())
            state.hull = state.hull.plus(sample.point, sample.gradient).shortened().trimmed(search.capacity)
    state.certified = True


def _sampled(search: Search, direction: Tensor, length: float) -> Sample:
    """A point of the segment where the loss falls slowly. One exists, since it falls slowly on average."""
    while True:
        sample = search.on_segment(direction, length)
        if sample.gradient @ direction <= search.tol / 2:
            return sample


def _bisected(search: Search, direction: Tensor, length: float, end: Sample, weak_convexity: float) -> Sample:
    """The same by bisection. Weak convexity bounds the slope at the far end, not the near one as printed."""
    near, far, near_value = 0.0, length, search.state.here.value
    while far - near > search.tol / (6 * weak_convexity):
        middle = search.along(direction, (near + far) / 2)
        if near_value - middle.value <= middle.value - end.value:
            far, end = (near + far) / 2, middle
        else:
            near, near_value = (near + far) / 2, middle.value
    return end


class Region:
    """A ball cut by half-spaces, and hit-and-run walkers inside it whose mean estimates its centroid."""

    _walkers: np.ndarray
    _normals: np.ndarray
    _levels: np.ndarray

    def __init__(self, size: int, random: np.random.Generator) -> None:
        self._size, self._random = size, random
        self._restart()

    def centroid(self) -> np.ndarray:
        return self._walkers.mean(0) if len(self._levels) else np.zeros(self._size)

    def cut(self, normal: np.ndarray, through: np.ndarray) -> None:
        """Keeps the side that `normal` points to."""
        survivors = self._walkers[(self._walkers - through) @ normal > 0]
        if not len(survivors):
            # The region is thinner than the perturbation. The gradients found so far remain in the hull.
            self._restart()
            return
        self._normals, self._levels = np.vstack([self._normals, normal]), np.append(self._levels, normal @ through)
        self._walkers = survivors[self._random.integers(len(survivors), size=_WALKERS)]
        for _ in range(3 * self._size):
            self._walk()

    def _restart(self) -> None:
        self._normals, self._levels = np.empty((0, self._size)), np.empty(0)
        self._walkers = _BALL * self._directions() * self._random.random((_WALKERS, 1)) ** (1 / self._size)

    def _directions(self) -> np.ndarray:
        draws = self._random.standard_normal((_WALKERS, self._size))
        return draws / np.linalg.norm(draws, axis=1, keepdims=True)

    def _walk(self) -> None:
        walkers, directions = self._walkers, self._directions()
        middle = -(walkers * directions).sum(1)
        half_chord = np.sqrt(np.maximum(middle**2 + _BALL**2 - (walkers**2).sum(1), 0))
        rates = directions @ self._normals.T
        crossings = (self._levels - walkers @ self._normals.T) / rates
        low = np.maximum(middle - half_chord, np.where(rates > 0, crossings, -np.inf).max(1))
        high = np.minimum(middle + half_chord, np.where(rates < 0, crossings, np.inf).min(1))
        self._walkers = walkers + (low + (high - low) * self._random.random(_WALKERS))[:, None] * directions
