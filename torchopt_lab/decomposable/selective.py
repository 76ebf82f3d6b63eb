"""The published method (Padmanabhan 2023, chapter 4), which queries only the terms that block its next move.

Each epigraph is held between the hull of known points and the cuts. A point inside the hulls moves towards the
barrier centre of the cuts, and a term is queried when that target lies too far outside its hull.
"""

from dataclasses import dataclass

import numpy as np

from torchopt_lab.core.loop import Budget
from torchopt_lab.decomposable.bundle import Bundle, BundleState
from torchopt_lab.decomposable.inner import InnerHull
from torchopt_lab.decomposable.master import Master
from torchopt_lab.decomposable.oracle import Answer

_ETA = 0.25
"""The step parameter eta of the published method."""
_MOVES_PER_STEP = 200
"""Between looks at the limits."""


@dataclass
class InnerState(BundleState):
    hulls: list[InnerHull]
    inner: np.ndarray
    """The coordinates of the point inside the hulls, which hold its heights."""
    mu: float


class Selective(Bundle):
    def start(self) -> InnerState:
        master = Master(self.oracle)
        centre, radii = master.theta, (master.box[1] - master.box[0]) / 2
        corners = [self._simplex(master, index, centre, radii) for index in range(len(master.cuts))]
        swings = [
            np.linalg.norm(cuts.slopes, axis=0).max(0) * np.linalg.norm(radii[cuts.block.support], axis=0)
            for cuts in master.cuts
        ]
        largest = max(swing.max() for swing in swings) or 1.0
        hulls = [
            InnerHull(answers, centre[cuts.block.support], np.maximum(swing, 1e-6 * largest))
            for answers, cuts, swing in zip(corners, master.cuts, swings, strict=True)
        ]
        return InnerState(master, centre, master.first_value, master.bound(), hulls, centre, largest)

    def step(self, state: InnerState, budget: Budget) -> InnerState:  # type: ignore[override]
        """Moves the inner point until some terms are queried, or t doubles."""
        master = state.master
        master.centre(state.mu, steps=50, spread=1.5)
        state.lower = max(state.lower, master.bound())
        target = self.oracle.total(master.theta, [cuts.heights for cuts in master.cuts])
        for _ in range(_MOVES_PER_STEP):
            # By convexity, the heights of a point inside the hulls are at least the terms' values there.
            value = self.oracle.total(state.inner, [hull.position[-1] for hull in state.hulls])
            if value < state.upper:
                state.best, state.upper = state.inner, value
            if self._is_close(state, budget.tol * abs(state.upper)) or budget.remaining == 0:
                break
            if value <= target + 4 * sum(hull.counts.sum() for hull in state.hulls) * state.mu:
                state.mu = max(state.mu / 2, 1e-15 * state.scale / master.barriers)
                break
            if self._query_or_move(state):
                break
        return state

    def finish(self, state: BundleState) -> None:
        state.upper = np.inf
        state.visit(state.best)

    def _simplex(self, master: Master, index: int, centre: np.ndarray, radii: np.ndarray) -> list[Answer]:
        """Queries one block at the corners of a simplex around the centre."""
        block = master.layout.blocks[index]
        width, answers = len(block.support), []
        for corner in np.vstack([np.eye(width), -np.ones(width) / np.sqrt(width)]):
            answers.append(self.oracle.ask(block, centre[block.support] + corner[:, None] * radii[block.support] / 2))
            master.add(master.cuts[index], answers[-1])
        return answers

    def _query_or_move(self, state: InnerState) -> bool:
        """Whether any term was queried."""
        master, hulls = state.master, state.hulls
        targets = [np.vstack([master.theta[cuts.block.support], cuts.heights]) for cuts in master.cuts]
        slopes, norms = zip(*(hull.barrier(target) for hull, target in zip(hulls, targets, strict=True)), strict=True)
        queried = False
        for hull, cuts, target, slope, norm in zip(hulls, master.cuts, targets, slopes, norms, strict=True):
            if (blocking := slope + _ETA * norm >= 4 * hull.counts).any():
                answer, queried = self.oracle.ask(cuts.block, target[:-1], blocking), True
                hull.add(np.vstack([answer.points, answer.values]), blocking)
                # Without the target itself, a term whose epigraph holds it could be queried for ever.
                hull.add(target, blocking & (target[-1] > answer.values))
                master.add(cuts, answer)
        if queried:
            return True
        move = master.theta - state.inner
        rise = sum((target[-1] - hull.position[-1]).sum() for hull, target in zip(hulls, targets, strict=True))
        gain = -(rise + master.curvature * state.inner @ move) / state.mu - sum(slope.sum() for slope in slopes)
        bend = sum(norm @ norm for norm in norms) + master.curvature * move @ move / state.mu
        reach = max(norm.max() for norm in norms)
        # The damped Newton length; or, where that promises nothing, the published one.
        length = min(1.0, gain / (bend + gain * reach) if gain > 0 else _ETA / 2 / sum(norm.sum() for norm in norms))
        state.inner = state.inner + length * move
        for hull, target in zip(hulls, targets, strict=True):
            hull.position += length * (target - hull.position)
        return False
