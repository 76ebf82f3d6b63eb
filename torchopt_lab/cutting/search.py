"""What every method does in a round: take cuts, keep the best point, and ask the master."""

import math
from dataclasses import dataclass, fields

import numpy as np

from torchopt_lab.core import checks
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.result import Status
from torchopt_lab.core.rows import Sample
from torchopt_lab.cutting.constraints import constraint_cuts_at, require_finite
from torchopt_lab.cutting.cuts import Cuts
from torchopt_lab.cutting.domain import Domain, Region
from torchopt_lab.cutting.leader import Evaluate
from torchopt_lab.cutting.master import Master, Model, continuous_units, near_bounds
from torchopt_lab.cutting.oracle import Oracle
from torchopt_lab.cutting.polish import polish
from torchopt_lab.cutting.state import CuttingState
from torchopt_lab.mip.backend import Reply

_FAR = 1e20
"""A point this far out counts as infinite, as it does for the backends."""
_RETREATS = 60
"""Halvings of the way to a point that overflows: more than float64 has bits."""
_REFUTED = 1e-9
"""A value this far under the bound, relative to the objective, is more than rounding."""
_NEARLY_ACTIVE = 1e4
"""A constraint within this many times its allowance leaves a tangent, although it holds."""
_NEAR = 100.0
"""How far from the incumbent theta is first cut, in steps that change the objective by its own size."""
_LEAST_SLICE = 5.0
"""Seconds. A backend does not hear Ctrl-C, so one solve lasts no longer than this or the time already spent."""


@dataclass(frozen=True)
class Setting:
    """What stays the same in all rounds."""

    domain: Domain
    oracle: Oracle
    master: Master
    starts: np.ndarray
    lower_bound: float
    negligible: float
    sample_size: int | None
    seed: int


class Search:
    """A `CuttingState` opened for one round on the leader, with its tensors as arrays."""

    def __init__(self, setting: Setting, state: CuttingState, evaluate: Evaluate, budget: Budget) -> None:
        self.setting, self.evaluate, self.budget = setting, evaluate, budget
        self.region = Region.of(setting.domain)
        self.round, self.stage, self.stage_rounds = state.round, state.stage, state.stage_rounds
        self.sampled, self.radius, self.verdict = state.sampled, state.radius, state.verdict
        self.objective, self.bound, self.core_value = state.objective, state.bound, state.core_value
        self.previous_bound = state.bound
        self.cuts = Cuts(*(part.cpu().numpy() for part in (state.points, state.values, state.slopes)))
        self.constraint_cuts = Cuts(
            *(
                part.cpu().numpy()
                for part in (state.constraint_points, state.constraint_values, state.constraint_slopes)
            )
        )
        self.excluded = state.excluded.cpu().numpy()
        self.incumbent = None if state.incumbent is None else state.incumbent.cpu().numpy()
        self.core = None if state.core is None else state.core.cpu().numpy()

    def close(self) -> CuttingState:
        """The state after this round. Its fields are the attributes of the same names, and the parts of the cuts."""
        of_constraints = {f"constraint_{name}": part for name, part in self.constraint_cuts._asdict().items()}
        held = vars(self) | self.cuts._asdict() | of_constraints
        parts = {field.name: held[field.name] for field in fields(CuttingState)}
        arrays = {name: checks.as_tensor(name, part) for name, part in parts.items() if isinstance(part, np.ndarray)}
        parts.update(arrays)
        return CuttingState(**parts)

    def advance(self) -> None:
        """One round of the method."""
        raise NotImplementedError

    def conclude(self) -> None:
        """Replaces estimates by values on all the data."""
        raise NotImplementedError

    @property
    def sample(self) -> Sample | None:
        size = self.setting.sample_size
        return Sample(size, self.setting.seed, 0) if self.sampled and size else None

    @property
    def size(self) -> float:
        """How large the objective is, for tolerances."""
        if self.incumbent is not None and (size := max(abs(self.objective), self.setting.negligible)) > 0:
            return size
        sizes = np.abs(np.concatenate([self.cuts.values, self.cuts.slopes[:1].ravel()]))
        return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0

    @property
    def cutoff(self) -> float:
        """Nothing above this would improve on the incumbent by enough to matter."""
        if self.incumbent is None:
            return math.inf
        return self.objective - 0.5 * min(self.budget.tol, 1.0) * max(abs(self.objective), self.setting.negligible)

    def enter(self, stage: str) -> None:
        self.stage, self.stage_rounds = stage, 0

    def end(self, verdict: Status) -> None:
        self.verdict = int(verdict)

    def knows(self, point: np.ndarray, width: int | None = None) -> bool:
        """Whether a cut was taken at a point with the same first `width` entries."""
        return bool((self.cuts.points[:, :width] == point[:width]).all(1).any())

    def tangents(self, points: np.ndarray) -> Cuts:
        return Cuts(points, *self.evaluate(points, self.sample))

    def constraint_cuts_at(self, point: np.ndarray) -> Cuts:
        return constraint_cuts_at(self.setting.domain, point, self.setting.oracle.device)

    def visit(self, points: np.ndarray) -> Cuts:
        """Takes cuts at the points. One where the objective overflows is first drawn in towards a known point."""
        found = self.tangents(points)
        if len(self.cuts.values) and self.setting.oracle.fractional:
            safe = self.cuts.points[self.cuts.values.argmin()]
            for _ in range(_RETREATS):
                if (finite := found.finite()).all():
                    break
                found = found.take(finite).join(self.tangents((found.points[~finite] + safe) / 2))
        require_finite(found, "The objective")
        self.record(found)
        return found

    def record(self, found: Cuts) -> None:
        self.cuts = self.cuts.join(found)
        self.check_convex(found)
        feasible = (
            self.region.whole(found.points) & self.region.holds(found.points) & self._meets_constraints(found.points)
        )
        for point, value in zip(found.points[feasible], found.values[feasible].tolist(), strict=True):
            self.consider(point, value)
        if not self.sampled:
            self.raise_bound(found.least(self.region.lower, self.region.upper))

    def check_convex(self, found: Cuts) -> None:
        noise = 1e-3 * self.setting.negligible + 1e-12 * np.abs(self.cuts.values).max()
        self.cuts.check_convex(len(found.values), "The objective", noise)

    def consider(self, point: np.ndarray, value: float) -> None:
        if value < self.objective:
            self.incumbent, self.objective = point, value
            if not self.sampled and value < self.bound - _REFUTED * self.size:
                # The point refutes the bound, so nothing that the master has said is kept.
                self.bound = self.setting.lower_bound
                self.setting.master.discard()

    def raise_bound(self, bound: float) -> None:
        self.bound = min(max(self.bound, bound), self.objective)

    def _meets_constraints(self, points: np.ndarray) -> np.ndarray:
        """Which points meet the convex constraints. Those that are broken or nearly so leave their tangents."""
        within = np.ones(len(points), dtype=bool)
        if self.setting.domain.constraints is None:
            return within
        for i, point in enumerate(points):
            constraint_cuts = self.constraint_cuts_at(point)
            require_finite(constraint_cuts.take(~(constraint_cuts.values < 0)), "A constraint")
            allowance = self.region.allowance(point[None], np.nan_to_num(constraint_cuts.slopes))[0]
            within[i] = (constraint_cuts.values <= allowance).all()
            if len(constraint_cuts.values):
                self.constraint_cuts.check_below(point, constraint_cuts.values.max(), "A constraint")
            self.constraint_cuts = self.constraint_cuts.join(
                constraint_cuts.take(constraint_cuts.finite() & (constraint_cuts.values >= -_NEARLY_ACTIVE * allowance))
            )
        return within

    def cut_and_minimise(self, point: np.ndarray, *, afresh: bool = False) -> None:
        """Takes a cut at a point with whole z, and another at the best theta for that z."""
        whole = self.region.integer
        new, best = afresh or not self.knows(point, whole), self.objective
        start = self.visit(point[None])
        if whole == self.region.size or not (new or start.values[0] < best) or not self.region.whole(start.points)[0]:
            return
        size = max(abs(start.values[0]), self.size)
        found = polish(
            self.region,
            start,
            continuous_units(self.region, self.cuts, size),
            size,
            lambda point: self.tangents(point[None]),
            self.constraint_cuts_at,
            self.budget,
        )
        if found is not start:
            self.record(found)

    def ask(self, *, cutoff: float, relax: bool = False, gap: float = 0.0) -> Reply:
        """The master's points and bound. While the cuts leave it unbounded, points from a box, and no bound."""
        region, master, model = self.region, self.setting.master, self._model()

        def solve(reach: np.ndarray | float = math.inf) -> Reply:
            return master.solve(model, cutoff=cutoff, relax=relax, gap=gap, seconds=self._slice, reach=reach)

        # Backends report an unbounded model reliably only when it is linear.
        linear = Reply(Status.OPTIMAL) if model.bounded else master.solve(model, relax=True, seconds=self._slice)
        if linear.status == Status.LIMIT:
            return Reply(Status.LIMIT)
        if linear.status == Status.FAILED and self.incumbent is None and master.is_empty(model, self._slice):
            return Reply(Status.INFEASIBLE, (), cutoff)
        if linear.status not in (Status.UNBOUNDED, Status.FAILED):
            reply = solve()
            if reply.status == Status.FAILED and linear.bound >= cutoff:
                # Along equalities, backends can fail to prove a model empty whose minimum they have just found.
                return Reply(Status.INFEASIBLE, (), cutoff)
            if reply.status in (Status.UNBOUNDED, Status.FAILED):
                if self.budget.remaining == 0:
                    return Reply(Status.LIMIT)
                master.discard()
                reply = solve()
            if reply.status != Status.UNBOUNDED:
                return reply
        reach = self.radius * np.maximum(np.abs(model.centre), continuous_units(region, self.cuts, self.size))
        reach[np.isfinite(model.upper - model.lower)] = math.inf
        reply = solve(reach)
        if reply.status == Status.INFEASIBLE and self.incumbent is not None and self.budget.remaining > 0:
            # Nothing near is better. Cuts on all sides close the directions in which the master is nearly flat.
            steps = np.diag(reach)[np.isfinite(reach)]
            self.visit(region.snap(model.centre + np.concatenate([steps, -steps])))
        if not reply.points:
            self.radius *= 10
            if self.radius > _FAR:
                self.end(Status.LIMIT)
        return Reply(Status.UNBOUNDED, reply.points)

    @property
    def _slice(self) -> float:
        """The seconds for the next solve of the master."""
        return min(self.budget.remaining, max(_LEAST_SLICE, self.budget.seconds))

    def _model(self) -> Model:
        best = self.cuts.values.argmin()
        found = self.incumbent is not None
        centre = self.region.snap(self.cuts.points[best]) if self.incumbent is None else self.incumbent
        height = self.objective if found else float(self.cuts.values[best])
        floor, ceiling = self.known_range()
        floor = max(floor, self.cuts.least(self.region.lower, self.region.upper))
        # A tight tolerance needs a small unit, to stay clear of the backend's own, but a wide gap needs a large one.
        unit = self.size * min(max(1e4 * self.budget.tol, 1e-4), 1.0)
        bounds = near_bounds(self.region, self.cuts, centre, self.size)
        model = Model(self.cuts, self.constraint_cuts, self.excluded, centre, height, unit, floor, ceiling, *bounds)
        return model._replace(unit=max(unit, 1e-3 * (height - floor))) if model.bounded else model

    def known_range(self) -> tuple[float, float]:
        return -math.inf if self.sampled else self.bound, self.objective

    def follow(self, reply: Reply, count: int = 1) -> None:
        """Takes cuts at up to `count` of the master's points."""
        if reply.status == Status.FAILED:
            self.end(Status.FAILED if self.incumbent is None else Status.LIMIT)
        if reply.status == Status.INFEASIBLE and self.incumbent is None:
            self.end(Status.INFEASIBLE)
        if not reply.points:
            return
        points = np.array([self.nearer_separator(point) for point in self.region.snap(np.array(reply.points[:count]))])
        new = np.unique(points[[not self.knows(point) for point in points]], axis=0)
        if self.knows(points[0]):
            self._leave(points[0], stuck=not len(new) and self.bound <= self.previous_bound)
        before = self.objective
        self.explore(new)
        if reply.status == Status.UNBOUNDED and self.objective < before - abs(before):
            self.radius *= 10
            last = self.cuts.points[-1]
            if np.isinf(np.where(last > 0, self.region.upper, self.region.lower)[np.abs(last) > _FAR]).any():
                self.end(Status.UNBOUNDED)

    def nearer_separator(self, point: np.ndarray) -> np.ndarray:
        """A point with theta nearer the incumbent's whose cut rules this one out too, or else this one.

        Cuts from far away are so steep that backends misjudge the master, and they say little about the optimum.
        """
        whole = self.region.integer
        if self.incumbent is None or whole == self.region.size:
            return point
        base = np.concatenate([point[:whole], self.incumbent[whole:]])
        distance = np.abs((point - base) / continuous_units(self.region, self.cuts, self.size)).max()
        reach = _NEAR
        while 2 * reach < min(distance, _FAR):
            nearer = base + reach / distance * (point - base)
            if not self.knows(nearer) and self.tangents(nearer[None]).at(point)[0] > self.objective + self.size:
                return nearer
            reach *= 10
        return point

    def explore(self, points: np.ndarray) -> None:
        if self.region.integer < self.region.size:
            for point in points:
                self.cut_and_minimise(point)
        elif len(points):
            self.visit(points)

    def _leave(self, point: np.ndarray, *, stuck: bool) -> None:
        """The master offered a point that already has a cut, which its tolerances hide from it."""
        if self.region.two_valued.all() and not (self.excluded == point).all(1).any():
            self.excluded = np.concatenate([self.excluded, point[None]])
        elif stuck and self.budget.remaining > 0:
            self.end(Status.LIMIT)

    def forget_estimates(self) -> None:
        self.cuts, self.excluded = Cuts.none(self.region.size), self.excluded[:0]
        self.sampled, self.incumbent, self.objective = False, None, math.inf
