"""Tangents to a convex function, on the host."""

from typing import NamedTuple

import numpy as np

from torchopt_lab.core.errors import InputError


class Cuts(NamedTuple):
    """Cut i says that f(x) >= values[i] + slopes[i] . (x - points[i])."""

    points: np.ndarray
    values: np.ndarray
    slopes: np.ndarray

    @classmethod
    def none(cls, size: int) -> "Cuts":
        return cls(np.empty((0, size)), np.empty(0), np.empty((0, size)))

    def join(self, other: "Cuts") -> "Cuts":
        return Cuts(*map(np.concatenate, zip(self, other, strict=True)))

    def take(self, index: np.ndarray | slice) -> "Cuts":
        return Cuts(*(part[index] for part in self))

    def finite(self) -> np.ndarray:
        return np.isfinite(self.values) & np.isfinite(self.slopes).all(1)

    def at(self, point: np.ndarray) -> np.ndarray:
        """Each cut's height at one point."""
        return self.values + (self.slopes * (point - self.points)).sum(1)

    def least(self, lower: np.ndarray, upper: np.ndarray) -> float:
        """A lower bound within a box that needs no solver: the best of the single cuts' minima, less rounding."""
        steps = np.where(self.slopes > 0, lower - self.points, np.where(self.slopes < 0, upper - self.points, 0.0))
        falls = (self.slopes * steps).sum(1)
        return float((self.values + falls * (1 + 1e-12)).max(initial=-np.inf))

    def check_convex(self, new: int, what: str, noise: float) -> None:
        """Refuses a function that lies below one of its tangents, comparing the last `new` cuts with all."""
        recent = self.take(np.s_[len(self.values) - new :])
        for tangents, others in ((self, recent), (recent, self)):
            # One product finds the suspects, whose rounding is then judged one by one.
            heights = others.points @ tangents.slopes.T + tangents.at(np.zeros(self.points.shape[1]))
            above = heights > (others.values + 1e-7 * np.abs(others.values) + noise)[:, None]
            for i in np.flatnonzero(above.any(1)):
                tangents.check_below(others.points[i], others.values[i] + noise, what)

    def check_below(self, point: np.ndarray, value: float, what: str) -> None:
        terms = self.slopes * (point - self.points)
        excess = self.values + terms.sum(1) - value
        rounding = 1e-6 * (abs(value) + np.abs(self.values) + np.abs(terms).sum(1))
        broken = excess > rounding + 1e-12 * np.abs(self.slopes * self.points).sum(1)
        if broken.any():
            k = int(broken.argmax())
            raise InputError(
                f"{what} is not convex: at {describe(point)} it lies {excess[k]:.3g} below its tangent at "
                f"{describe(self.points[k])}. It must be convex in z and theta together; a product of variables "
                "can often be replaced by a linear constraint between them."
            )


def describe(point: np.ndarray) -> str:
    return "[" + ", ".join(f"{entry:.4g}" for entry in point[:8]) + (", ...]" if len(point) > 8 else "]")
