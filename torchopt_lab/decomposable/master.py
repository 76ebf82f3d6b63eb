"""The barrier centre of the cuts, by warm-started primal-dual Newton steps, and the bound that its duals prove.

The problem is: minimise sum z_i + ridge |theta|^2 / 2 over the box, with each height z_i above its term's cuts. At
the centre, every slack times its dual equals `mu`, the barrier parameter.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchopt_lab.decomposable.cuts import Cuts, along, combined
from torchopt_lab.decomposable.oracle import Answer, Oracle, dot

_TO_BOUNDARY = 0.95
"""The fraction of the step to the boundary that is taken (Nocedal and Wright, section 14.2)."""
_FARTHEST = 1e4
"""Times the size of theta: how much of a vast box counts towards `swing`."""
_ROUNDING = 2.0**-52
"""The machine epsilon of float64."""
_SIDES = np.array([[1.0], [-1.0]])
"""The signs of theta in the slacks of the lower and the upper limits."""


class Elimination(NamedTuple):
    """One block's part of the Newton system, once its heights are eliminated."""

    slacks: np.ndarray
    barrier_curvature: np.ndarray
    total: np.ndarray
    mean: np.ndarray
    centred: np.ndarray


class Master:
    def __init__(self, oracle: Oracle) -> None:
        """Queries every term at the centre of the box."""
        self.oracle, self.layout = oracle, oracle.layout
        # A fixed coordinate has no interior. It gets a stand-in range, on which nothing depends.
        margin = np.where(oracle.free, 0.0, 1 + np.abs(oracle.low))
        self.box = np.stack([oracle.low - margin, oracle.high + margin])
        self._interior = np.nextafter(self.box, self.box[::-1])
        self.curvature = oracle.ridge * oracle.free
        # Slightly off it, since a symmetric point is where kinks mislead autograd and a concave term looks flat.
        tilt = 1e-3 * np.cos(np.arange(1, self.layout.size + 1))
        self.theta = self.box.mean(0) + tilt * (oracle.high - oracle.low)
        answers = oracle.ask_all(self.theta)
        self.cuts = [Cuts.of(block, answer) for block, answer in zip(self.layout.blocks, answers, strict=True)]
        self.first_value = oracle.total(self.theta, [answer.values for answer in answers])
        self.mu = max(self.first_value - self.bound(), 0.0) / self.barriers or 1.0
        self.box_duals = self.mu / self.box_slacks
        for cuts in self.cuts:
            cuts.heights = cuts.heights + self.mu

    @property
    def box_slacks(self) -> np.ndarray:
        """The distances to the lower and upper limits."""
        return _SIDES * (self.theta - self.box)

    @property
    def barriers(self) -> int:
        return sum(int(cuts.counts.sum()) for cuts in self.cuts) + 2 * self.layout.size

    def add(self, cuts: Cuts, answer: Answer) -> None:
        new = cuts.add(answer, self.oracle.leeway)
        apart = self.theta[cuts.block.support] - answer.points
        level, height = answer.values + (answer.slopes * apart).sum(0), cuts.heights
        # Raising a height restores feasibility. The new slack is as wide as the cut was deep.
        slack = np.maximum(np.abs(height - level), self.mu)
        cuts.heights = np.where(answer.asked, np.maximum(height, level + slack), height)
        np.copyto(cuts.duals, np.where(level > height, 0.5, self.mu / slack), where=new)
        cuts.duals = cuts.weights

    def bound(self) -> float:
        """The least value over the box of one convex combination of each term's cuts."""
        oracle, weights = self.oracle, [cuts.weights for cuts in self.cuts]
        slope = self.layout.scatter([combined(cuts.slopes, own) for cuts, own in zip(self.cuts, weights, strict=True)])
        lowest = oracle.clipped(-slope / oracle.ridge if oracle.ridge else np.copysign(np.inf, -slope))
        offsets = [cuts.offsets * own for cuts, own in zip(self.cuts, weights, strict=True)]
        # A cut that is very steep, or was made far away, has an offset that is a small difference of large numbers.
        sizes = (np.einsum("kjn,kjn->jn", np.abs(cuts.slopes), np.abs(cuts.points)) for cuts in self.cuts)
        doubt = _ROUNDING * sum(dot(size, own) for size, own in zip(sizes, weights, strict=True))
        if oracle.rounding > _ROUNDING:
            # A function that answers in float32 has rounded its values, and that lifts some cuts above their terms.
            values = sum(dot(np.abs(cuts.values), own) for cuts, own in zip(self.cuts, weights, strict=True))
            doubt += oracle.rounding * values
        return oracle.total(lowest, offsets) + dot(slope, lowest) - doubt

    def swing(self, theta: np.ndarray) -> float:
        """What the terms' present slopes would change across the box, or across its part near theta if it is vast."""
        steepness = self.layout.scatter([combined(np.abs(cuts.slopes), cuts.weights) for cuts in self.cuts])
        return dot(steepness, np.minimum(self.oracle.high - self.oracle.low, _FARTHEST * (1 + np.abs(theta))))

    def centre(self, mu: float, *, steps: int, spread: float | None = None) -> None:
        """Stops at a full step, after which each slack times its dual is within a factor `spread` of the target."""
        self.mu = mu
        for _ in range(steps):
            if self._newton_step() and (spread is None or self._spread() <= spread):
                return

    def sharpen(self, mu: float) -> None:
        """Follows the centres down to `mu`, without new cuts."""
        while self.mu > 30 * mu:
            self.centre(self.mu / 30, steps=20, spread=3.0)
        self.centre(mu, steps=30, spread=1.001)

    def system(self) -> tuple[list[Elimination], Callable[[np.ndarray], np.ndarray]]:
        """The Newton system in theta alone: each block's part, and a solver."""
        parts, hessians = [], []
        for cuts in self.cuts:
            slacks = self._slacks(cuts)
            barrier_curvature = cuts.duals / slacks
            total = barrier_curvature.sum(0)
            mean = combined(cuts.slopes, barrier_curvature) / total
            centred = cuts.slopes - mean[:, None]
            parts.append(Elimination(slacks, barrier_curvature, total, mean, centred))
            hessians.append(_gram(centred * barrier_curvature, centred))
        return parts, self.layout.factor(hessians, self.curvature + (self.box_duals / self.box_slacks).sum(0))

    def _slacks(self, cuts: Cuts) -> np.ndarray:
        # The floor only matters once rounding has eaten a slack.
        return np.maximum(cuts.heights - cuts.at(self.theta[cuts.block.support]), 1e-6 * self.mu)

    def _spread(self) -> float:
        products = [self._slacks(cuts) * cuts.duals / cuts.presence for cuts in self.cuts]
        products.append(self.box_slacks * self.box_duals)
        return max(max(part.max() / self.mu, self.mu / part.min()) for part in products)

    def _newton_step(self) -> bool:
        """Whether the step was a full one."""
        (parts, solve), box_slacks = self.system(), self.box_slacks
        centring = [self.mu * cuts.presence / part.slacks for cuts, part in zip(self.cuts, parts, strict=True)]
        box_centring = self.mu / box_slacks
        slopes = [
            part.mean + combined(part.centred, target_duals) for part, target_duals in zip(parts, centring, strict=True)
        ]
        move = solve(box_centring[0] - box_centring[1] - self.curvature * self.theta - self.layout.scatter(slopes))
        if not math.isfinite(move.sum()):
            return False
        box_change = _SIDES * move / box_slacks
        box_target = box_centring - self.box_duals * box_change
        primal, dual = box_change.min(), (box_target / self.box_duals).min() - 1
        rises, targets = [], []
        for cuts, part, target_duals in zip(self.cuts, parts, centring, strict=True):
            own, lift = move[cuts.block.support], (target_duals.sum(0) - 1) / part.total
            change = (lift - along(part.centred, own)) / part.slacks
            rises.append(lift + (part.mean * own).sum(0))
            targets.append(target_duals - cuts.duals * change)
            primal, dual = min(primal, change.min()), min(dual, (targets[-1] / cuts.duals).min() - 1)
        primal, dual = (_TO_BOUNDARY / max(-fall, _TO_BOUNDARY) for fall in (primal, dual))
        self.theta = np.minimum(np.maximum(self.theta + primal * move, self._interior[0]), self._interior[1])
        self.box_duals += dual * (box_target - self.box_duals)
        for cuts, rise, target in zip(self.cuts, rises, targets, strict=True):
            cuts.heights += primal * rise
            cuts.duals += dual * (target - cuts.duals)
        return min(primal, dual) == 1


def _gram(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Each term's (k, j) by (j, k) product. BLAS pays only for wide terms."""
    if len(left) <= 8:
        return np.einsum("kjn,ljn->kln", left, right)
    return (np.ascontiguousarray(left.transpose(2, 0, 1)) @ np.ascontiguousarray(right.T)).transpose(1, 2, 0)
