"""The default method: learn where to cut on a sample, then prove the answer with cuts on all the data.

Mixed-integer solves cost the most, so each is put off until cheaper means find no point left to cut: first the
linear relaxation, then the neighbours of the best points. Where 0/1 variables switch continuous ones on, swaps improve
the first point and each better one that the master finds.
"""

import math

import numpy as np

from torchopt_lab.core.finishing import relative_gap
from torchopt_lab.core.result import Status
from torchopt_lab.cutting.master import continuous_units
from torchopt_lab.cutting.neighbours import open_points
from torchopt_lab.cutting.search import Search
from torchopt_lab.cutting.state import FIRST_RADIUS
from torchopt_lab.cutting.swaps import Quadratic, Swaps, switches

_BATCH = 8
"""Cuts in a round."""
_SCOUTING_ROUNDS = 40
"""Weak cuts never run out of neighbours, and only the master raises the bound."""
_SAMPLED_SOLVES, _SAMPLED_GAP = 10, 1e-2
"""A sample only says where to cut, so its search ends after this many solves or at this gap."""
_RECUT = 160
"""How many of the sample's best points are cut again on all the data. One pass serves them all."""
_RELAXED_GAP, _MOST_RELAXED_ROUNDS = 1e-3, 100
"""Where the relaxation stops: its cuts only prepare the mixed-integer solves."""
_IN_OUT_STEPS = np.array([[0.5], [0.1]])
"""Of the way from the relaxation's best point to its latest solution."""
_ACTIVE_CUT = 1e-5
"""A cut this near the highest, relative to the objective, holds the relaxation up."""
_MASTER_GAP = 0.1
"""The master need only close all but this fraction of the gap that is left."""
_SMOOTH_CUTS = 3
"""So many cuts settle one z if the objective is smooth in theta."""
_FRACTIONS = np.array([[0.1], [0.01]])
"""Of the way from the best theta to the master's."""
_SWAP_STEPS, _SWAP_TRIES = 60, 2
"""One search by swaps takes at most so many steps, and so many of its best points are tried on the objective."""
_SWAP_SEARCHES = 8
"""In one round. Each fits the model anew, at the point that the last one found."""
_RESTART_ROUNDS = 8
"""In the first rounds, swaps also start from the master's point, which usually lies in another valley."""


class Hybrid(Search):
    def advance(self) -> None:
        self.stage_rounds += 1
        {"start": self._start, "relax": self._relax, "search": self._search, "recut": self._recut}[self.stage]()
        if self.sampled and self.verdict not in (None, Status.INFEASIBLE):
            # Only all the data can end the search: a sample may be unbounded where they are not.
            self.verdict, self.radius = None, FIRST_RADIUS
            self.enter("recut")

    def conclude(self) -> None:
        self._recut(_BATCH)

    def _start(self) -> None:
        self.explore(self.setting.starts)
        self._swap()
        # Where continuous variables abound, minimising over them finds better cuts than the relaxation does.
        mostly_integer = 2 * self.region.integer > self.region.size
        self.enter("relax" if self.setting.oracle.fractional and mostly_integer else "search")

    def _relax(self) -> None:
        """Cuts between the relaxation's solution and its best point so far, which damps the usual zigzag."""
        reply = self.ask(cutoff=math.inf, relax=True)
        if not reply.points:
            self.enter("search")
            return
        if not self.sampled:
            self.raise_bound(reply.bound)
        outer = self.nearer_separator(reply.points[0])
        core = outer if self.core is None else self.core
        found = self.visit(core + _IN_OUT_STEPS * (outer - core) if self.core is not None else outer[None])
        if found.values.min() < self.core_value:
            self.core, self.core_value = found.points[found.values.argmin()], float(found.values.min())
        close = relative_gap(self.core_value, reply.bound, self.setting.negligible) < _RELAXED_GAP
        if close or self.stage_rounds >= min(10 + self.region.size, _MOST_RELAXED_ROUNDS):
            self._drop_slack_cuts(outer)
            if not self.knows(rounded := self.region.snap(outer)):
                self.explore(rounded[None])
            self.enter("search")

    def _drop_slack_cuts(self, point: np.ndarray) -> None:
        """Keeps the fractional cuts that hold the relaxation up at its solution, since each slows the master."""
        if self.region.bounded:
            heights = self.cuts.at(point)
            self.cuts = self.cuts.take(
                self.region.whole(self.cuts.points) | (heights >= heights.max() - _ACTIVE_CUT * self.size)
            )

    def _search(self) -> None:
        discrete = self.region.integer == self.region.size
        if discrete and self.stage_rounds <= _SCOUTING_ROUNDS and len(points := self._neighbours()):
            self.visit(points)
            return
        if self.sampled and (self.stage_rounds > _SAMPLED_SOLVES or (discrete and self.incumbent is not None)):
            self._recut()
            return
        open_gap = self.objective - self.bound
        reply = self.ask(
            cutoff=self.cutoff, gap=_MASTER_GAP * open_gap if math.isfinite(open_gap) and discrete else 0.0
        )
        if not self.sampled:
            self.raise_bound(reply.bound)
            self.stage_rounds = 0
        elif (
            self.incumbent is not None
            and relative_gap(self.objective, reply.bound, self.setting.negligible) < _SAMPLED_GAP
        ):
            self.enter("recut")
        if reply.points and not discrete:
            self._cut_near_kink(self.region.snap(reply.points[0]))
        cutoff = self.cutoff
        self.follow(reply, _BATCH if discrete else 2)
        if self.objective < cutoff:
            self._swap()
        elif reply.points and self.round <= _RESTART_ROUNDS:
            self._swap(self.region.snap(reply.points[0]))

    def _swap(self, start: np.ndarray | None = None) -> None:
        """Searches by swaps from `start` or the best point, and again for as long as that finds a better one."""
        region, generator = self.region, np.random.default_rng([self.setting.seed, self.round])
        steps = min(len(switches(region)), _SWAP_STEPS)
        for _ in range(_SWAP_SEARCHES if steps else 0):
            if self.budget.remaining == 0 or self.verdict is not None or self.bound >= self.cutoff:
                return
            centre = region.snap(self.cuts.points[-1]) if self.incumbent is None else self.incumbent
            units, cutoff = continuous_units(region, self.cuts, self.size), self.cutoff
            model = Quadratic.around(self.tangents(centre[None]), region, units, self.tangents, self.budget)
            if model is None:
                return
            swaps = Swaps(region, model, self.constraint_cuts, generator)
            # The other half of the time is for trying its points.
            for point in swaps.best(centre if start is None else start, _SWAP_TRIES, steps, self.budget.share(0.5)):
                if not self.knows(point, region.integer):
                    self.cut_and_minimise(point)
            if not self.objective < cutoff:
                return
            start = None

    def _cut_near_kink(self, point: np.ndarray) -> None:
        """A z that comes back has a kink at its best theta, which only cuts close around it can describe."""
        whole = self.region.integer
        same = self.cuts.take((self.cuts.points[:, :whole] == point[:whole]).all(1))
        if len(same.values) > _SMOOTH_CUTS and not self.knows(point):
            best = same.points[same.values.argmin()]
            self.visit(best + _FRACTIONS * (self.nearer_separator(point) - best))

    def _neighbours(self) -> np.ndarray:
        # A point has about size^2 neighbours, and a larger master is worth more effort to avoid.
        effort = min(8 + self.region.size**2 // 12, 200)
        return open_points(self.region, self.cuts, self.constraint_cuts, self.cutoff, _BATCH, effort)

    def _recut(self, count: int = _RECUT) -> None:
        """Discards the sampled cuts, and cuts the most promising of their points on all the data in one pass."""
        best = self.setting.starts[:0] if self.incumbent is None else self.incumbent[None]
        promising = self.cuts.points[np.argsort(self.cuts.values)[:count]]
        self.forget_estimates()
        self.visit(np.unique(np.concatenate([best, promising, self.setting.starts]), axis=0))
        if self.incumbent is not None and self.region.integer < self.region.size:
            self.cut_and_minimise(self.incumbent, afresh=True)
            self._swap()
        if self.region.bounded:
            self.raise_bound(self.ask(cutoff=math.inf, relax=True).bound)
        self.enter("search")
