"""Good points early where 0/1 variables switch continuous ones on, as under a cardinality or big-M links.

The master is slow to find them, since its relaxation can turn every switch partly on. So a quadratic model of the
objective stands in for it, and a tabu search adds, drops and swaps switches, minimising the model over theta
for all the neighbours at once. The model only proposes points: it never enters a bound.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchopt_lab.core.loop import Budget
from torchopt_lab.cutting.cuts import Cuts
from torchopt_lab.cutting.region import FEASIBILITY, Region

_MOST_VARIABLES = 500
"""The model costs a gradient for each continuous variable, and is dense."""
_PROBE = 0.1
"""The step of the differences, in a variable's units: long enough to see a kinked objective bend."""
_PROBES_AT_ONCE = 16
"""Between looks at the clock."""
_FLAT = 1e-6
"""The least curvature of the model, whose greatest slope or curvature is 1, so that every system can be solved."""
_PENALTY = 1e4
"""The curvature of a broken constraint: stiff enough to rank by, and far from upsetting the systems."""
_NEWTON_STEPS = 4
"""Each finds which constraints are broken. The values only rank the neighbours, so they need not settle."""
_CELLS = 2**20
"""The numbers in one table over the neighbours. Where there are more neighbours than fit, some are drawn."""
_FEWEST_DRAWN = 16
"""However wide their tables are."""
_STAYS_OFF, _STAYS_ON = (4, 12), (1, 4)
"""Ranges of the steps for which a moved switch is left alone, so that the walk climbs out of a valley. Few are on."""
_TANGENTS = 20
"""How many of the convex constraints' latest tangents stand for them."""


def switches(region: Region) -> np.ndarray:
    """The 0/1 variables that bound a continuous one; none if the region is too large for the model."""
    if not 0 < region.size - region.integer <= _MOST_VARIABLES:
        return np.empty(0, dtype=np.intp)
    linked = region.rows[region.singletons.rows].any(0)
    return np.flatnonzero(linked & region.two_valued & (region.lower < region.upper))


class Quadratic(NamedTuple):
    """The objective near `centre`: linear in z, and with this curvature in theta / units."""

    centre: np.ndarray
    slope: np.ndarray
    units: np.ndarray
    curvature: np.ndarray

    @classmethod
    def around(
        cls, cut: Cuts, region: Region, units: np.ndarray, tangents: Callable[[np.ndarray], Cuts], budget: Budget
    ) -> "Quadratic | None":
        """From differences of gradients. None if time runs out, or the objective overflows or does not bend."""
        centre, slope, whole = cut.points[0], cut.slopes[0], region.integer
        above, below = region.upper - centre, centre - region.lower
        steps = np.where(above >= below, 1, -1) * np.minimum(_PROBE * units, np.maximum(above, below))
        moves, slopes = np.diag(steps)[whole:], []
        # One step along all the variables, by unequal shares, shows up a linear objective. The master suits that.
        across = (centre + np.linspace(0.5, 1, len(moves)) @ moves).clip(region.lower, region.upper)
        if np.array_equal(tangents(across[None]).slopes[0, whole:], slope[whole:]):
            return None
        probes = (centre + moves).clip(region.lower, region.upper)
        for first in range(0, len(probes), _PROBES_AT_ONCE):
            if budget.remaining == 0:
                return None
            slopes.append(tangents(probes[first : first + _PROBES_AT_ONCE]).slopes)
        units, changes = units[whole:], (np.concatenate(slopes) - slope)[:, whole:]
        curvature = changes * units * (units / np.where(steps == 0, np.inf, steps)[whole:])[:, None]
        if not np.isfinite(curvature).all():
            return None
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        if not values[-1] > 0:
            return None
        # Scaled to 1, so that nothing below depends on the objective's units.
        size = max(values[-1], np.abs(slope[whole:] * units).max())
        return cls(centre, slope / size, units, vectors * np.maximum(values / size, _FLAT) @ vectors.T)


class Swaps:
    def __init__(self, region: Region, model: Quadratic, constraint_cuts: Cuts, generator: np.random.Generator) -> None:
        self.region, self.model, self.generator, self.switches = region, model, generator, switches(region)
        whole, terms, latest = region.integer, region.continuous_terms, constraint_cuts.take(np.s_[-_TANGENTS:])
        self.on_z = region.rows[terms == 0, :whole], region.limits[terms == 0]
        rows = np.concatenate([region.rows[terms > 1], latest.slopes])
        limits = np.concatenate([region.limits[terms > 1], -latest.at(np.zeros(region.size))])
        rows[:, whole:] *= model.units
        norms = np.abs(rows).max(1, initial=0, where=np.arange(region.size) >= whole)
        norms[norms == 0] = 1
        self.rows, self.limits = rows / norms[:, None], limits / norms
        # Both halves of an equality hold from the first step on.
        equal = (np.arange(len(terms)) >= len(region.at_most[1]))[terms > 1]
        self.equal = np.append(equal, np.zeros(len(latest.values), dtype=bool))

    def best(self, start: np.ndarray, count: int, steps: int, budget: Budget) -> np.ndarray:
        """The `count` lowest points of the model on a walk of so many steps, lowest first."""
        z = self._repaired(start[: self.region.integer], budget)
        values, points = self._minimised(z[None])
        found, lowest, tabu_until = {z.tobytes(): (values[0], points[0])}, values[0], np.zeros(len(z))
        for step in range(steps):
            neighbours = self._neighbours(z)
            if budget.remaining == 0 or not len(neighbours := neighbours[self._excess(neighbours) == 0]):
                break
            values, points = self._minimised(neighbours)
            allowed = (neighbours == z)[:, tabu_until > step].all(1) | (values < lowest)
            order = np.lexsort((values, ~allowed))
            if (i := next((i for i in order if neighbours[i].tobytes() not in found), None)) is None:
                break
            tabu_until[neighbours[i] < z] = step + self.generator.integers(*_STAYS_OFF)
            tabu_until[neighbours[i] > z] = step + self.generator.integers(*_STAYS_ON)
            z, lowest = neighbours[i], min(lowest, values[i])
            found[z.tobytes()] = values[i], points[i].copy()
        finite = (entry for entry in found.values() if np.isfinite(entry[0]))
        return np.array([point for _, point in sorted(finite, key=lambda entry: entry[0])[:count]])

    def _excess(self, z: np.ndarray) -> np.ndarray:
        """By how much the constraints on z alone are broken."""
        rows, limits = self.on_z
        return np.maximum(z @ rows.T - limits - FEASIBILITY * np.abs(rows).max(1, initial=0), 0).sum(-1)

    def _repaired(self, z: np.ndarray, budget: Budget) -> np.ndarray:
        """Moves greedily towards those constraints, as from too many switches or too few."""
        while (own := self._excess(z)) > 0 and budget.remaining > 0:
            excess = self._excess(neighbours := self._neighbours(z))
            if excess.min() >= own:
                break
            nearest = neighbours[excess == excess.min()]
            z = nearest[self._minimised(nearest)[0].argmin()]
        return z

    def _neighbours(self, z: np.ndarray) -> np.ndarray:
        """With one switch raised, one lowered, or both."""
        region = self.region
        # An extra last variable stands for "none".
        low = z[self.switches] < region.upper[self.switches]
        up, down = (
            grid.ravel()[:-1] for grid in np.meshgrid(*(np.append(self.switches[s], len(z)) for s in (low, ~low)))
        )
        lower, upper = region.bounds_given_z(np.append(z, self.model.centre[len(z) :]))
        width = int((lower < upper).sum()) + 1
        most = max(_CELLS // max(width * (width + len(self.rows)), region.size, len(region.rows)), _FEWEST_DRAWN)
        if len(up) > most:
            # Single moves come first, since only they change how many switches are on.
            drawn = np.argsort(self.generator.random(len(up)) - (np.maximum(up, down) == len(z)))[: most // 2]
            drawn = np.union1d(drawn, self.generator.choice(len(up), most // 2, replace=False))
            up, down = up[drawn], down[drawn]
        moved = np.tile(np.append(z, 0.0), (len(up), 1))
        moved[np.arange(len(up)), up] += 1
        moved[np.arange(len(up)), down] -= 1
        return moved[:, :-1]

    def _minimised(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The model's least value for each z, with broken constraints as quadratic penalties, and where it is."""
        (centre, slope, units, curvature), whole = self.model, self.region.integer
        points = np.column_stack([z, np.tile(centre[whole:], (len(z), 1))])
        lower, upper = (side[:, whole:] / units for side in self.region.bounds_given_z(points))
        middle, movable = centre[whole:] / units, lower < upper
        theta = middle.clip(lower, np.maximum(lower, upper))
        # Only the few free variables enter the systems. Pinned ones pad the shorter lists, held by their bounds.
        free = np.argsort(~movable, axis=1, kind="stable")[:, : max(movable.sum(1).max(), 1)]
        own = np.arange(len(z))[:, None], free
        rise = (theta - middle) @ curvature
        values = (z - centre[:whole]) @ slope[:whole] + ((theta - middle) * (slope[whole:] * units + rise / 2)).sum(1)
        gradient, hessian = (slope[whole:] * units + rise)[own], curvature[free[:, :, None], free[:, None]]
        rows = self.rows[:, whole:].T[free]
        excess = np.column_stack([z, theta]) @ self.rows.T - self.limits
        least, most = (lower - theta)[own], (upper - theta)[own]

        broken, held, edge = self.equal | (excess > 0), ~movable[own], np.zeros(free.shape)
        for _ in range(_NEWTON_STEPS):
            weighted = _PENALTY * rows * broken[:, None]
            system = hessian + weighted @ rows.transpose(0, 2, 1) + _PENALTY * held[:, :, None] * np.eye(free.shape[1])
            pull = _PENALTY * held * edge - gradient - (weighted @ excess[:, :, None])[..., 0]
            step = np.linalg.solve(system, pull[:, :, None])[..., 0]
            breach, edge = excess + (step[:, None] @ rows)[:, 0], step.clip(least, np.maximum(least, most))
            before, broken, held = (broken, held), self.equal | (breach > 0), ~movable[own] | (edge != step)
            if np.array_equal(before[0], broken) and np.array_equal(before[1], held):
                break
        values += (step * (gradient + (hessian @ step[:, :, None])[..., 0] / 2)).sum(1)
        breach = np.where(self.equal, breach, np.maximum(breach, 0))
        values += _PENALTY / 2 * (np.square(breach).sum(1) + np.square(step - edge).sum(1))
        theta[own] += edge
        points[:, whole:] = theta * units
        return values, self.region.snap(points)
