"""The master problem: minimise the highest cut over the domain.

Linear solvers work to absolute tolerances, and with coefficients of very different sizes they can discard a feasible
point, which would prove a wrong answer. So the solver is shown a well-scaled relaxation of the master: it is centred
on the incumbent, measured in units of the objective, and its extreme coefficients are removed in ways that only
enlarge the feasible set.
"""

import math
from typing import NamedTuple

import numpy as np

from torchopt_lab.core.loop import clock
from torchopt_lab.core.result import Status
from torchopt_lab.cutting.cuts import Cuts
from torchopt_lab.cutting.domain import Region
from torchopt_lab.mip.backend import BackendFactory, Reply
from torchopt_lab.mip.cbc import Cbc
from torchopt_lab.mip.choice import backend_factory
from torchopt_lab.mip.highs import Highs

_LARGEST, _SMALLEST = 1e3, 1e-6
"""The range of the coefficients that a backend is shown."""
_SMALLEST_CONTINUOUS = 2e-9
"""Lower, because a continuous variable may have so wide a range that a cut would be lost with its term."""
_NOISE = 1e-13
"""A coefficient that is only rounding. It upsets CBC's scaling, and CBC then reports wrong optima."""
_WIDE = 1e5
"""A range or slope, in the master's units, that magnifies a backend's tolerances beyond the margin."""
_MARGIN = 2e-6
"""Taken off a backend's bound for its tolerances, in the master's units."""
_LEAST_SECONDS = 0.01
"""Enough for a small master. A backend may take a limit of zero for none."""


class Model(NamedTuple):
    """What the master is made from. `height` and `unit` are a value of the objective and a step in it that matters."""

    cuts: Cuts
    constraint_cuts: Cuts
    excluded: np.ndarray
    centre: np.ndarray
    height: float
    unit: float
    floor: float
    ceiling: float
    """The least objective is known to lie between these."""
    lower: np.ndarray
    upper: np.ndarray
    """From `near_bounds`."""

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.upper - self.lower).all())


def continuous_units(region: Region, cuts: Cuts, change: float) -> np.ndarray:
    """For each continuous variable, a step that typically changes the objective by `change`; 1 for the others."""
    units, real = np.ones(region.size), np.s_[region.integer :]
    # Far above the best value the slopes are steeper than any that matter.
    nearness = change / np.maximum(cuts.values - cuts.values.min(), change)
    steepest = (np.abs(cuts.slopes[:, real]) * nearness[:, None]).max(0)
    steps = np.divide(change, steepest, out=np.full_like(steepest, math.inf), where=steepest > 0)
    steps = np.minimum(steps, (region.upper - region.lower)[real])
    units[real] = np.where((steps > 0) & (steps < math.inf), steps, 1.0)
    return units


def near_bounds(region: Region, cuts: Cuts, centre: np.ndarray, change: float) -> tuple[np.ndarray, np.ndarray]:
    """The bounds, less those of continuous variables that are far enough to upset a backend and that no cut has met."""
    far = _WIDE * np.maximum(np.abs(centre), continuous_units(region, cuts, change))
    far[: region.integer] = math.inf
    lower, upper = (
        np.where((np.abs(side - centre) <= far) | (cuts.points == side).any(0), side, absent)
        for side, absent in ((region.lower, -math.inf), (region.upper, math.inf))
    )
    return lower, upper


class Master:
    """Keeps one backend model across rounds, and builds another only when cuts are dropped or the scale moves."""

    def __init__(self, region: Region, backend: str | BackendFactory) -> None:
        self.region, self.kind = region, backend_factory(backend)
        self.loaded: Model | None = None

    def solve(
        self,
        model: Model,
        *,
        cutoff: float = math.inf,
        relax: bool = False,
        gap: float = 0.0,
        seconds: float = math.inf,
        reach: np.ndarray | float = math.inf,
    ) -> Reply:
        """Looks for points below `cutoff` within `reach` of the centre. INFEASIBLE means that there are none."""
        deadline = clock() + seconds
        self._load(model)
        region = self.region
        relax = relax or region.integer == 0
        # Well under the floor, where it seldom makes ties; a steep cut may leave nothing else to hold the objective up.
        safe_floor = model.floor - max(model.height - model.floor, model.unit) if model.bounded else -math.inf
        lower = np.append(np.maximum(model.lower, model.centre - reach), safe_floor)
        upper = np.append(np.minimum(model.upper, model.centre + reach), cutoff)
        if (lower > upper).any() or self.impossible:
            return Reply(Status.INFEASIBLE, (), cutoff)
        low, high = (lower - self.origin) / self.units, (upper - self.origin) / self.units
        reply = self._confirmed(low, high, relax, gap / self.units[-1], max(deadline - clock(), _LEAST_SECONDS))
        if reply.status == Status.INFEASIBLE:
            return Reply(reply.status, (), cutoff)
        points = [(self.origin + self.units * point).clip(lower, upper)[:-1] for point in reply.points]
        points = [point.clip(region.lower, region.upper) for point in points]
        bound = self.origin[-1] + self.units[-1] * (reply.bound - _MARGIN * (1 + abs(reply.bound)))
        return Reply(reply.status, points, min(float(bound), cutoff))

    def is_empty(self, model: Model, seconds: float) -> bool:
        """Whether the constraints alone rule out every point.

        Backends fail on a model that is infeasible and has a falling direction too, so the objective is held up.
        """
        self._load(model)
        lower, upper = np.append(model.lower, model.height), np.append(model.upper, math.inf)
        low, high = (lower - self.origin) / self.units, (upper - self.origin) / self.units
        return self._confirmed(low, high, True, 0.0, max(seconds, _LEAST_SECONDS)).status == Status.INFEASIBLE

    def discard(self) -> None:
        self.loaded = None

    def _confirmed(self, low: np.ndarray, high: np.ndarray, relax: bool, gap: float, seconds: float) -> Reply:
        """The backend's reply. On an ill-conditioned master, CBC's bound stands only as far as HiGHS agrees."""
        deadline = clock() + seconds
        wide = (high - low)[self.region.integer : -1].max(initial=0) > _WIDE
        if self.second_opinion is None or not (wide or self.steep):
            return self.backend.solve(low, high, relax=relax, gap=gap, seconds=seconds)
        reply = self.backend.solve(low, high, relax=relax, gap=gap, seconds=seconds / 2)
        if reply.status == Status.UNBOUNDED:
            return reply
        other = self.second_opinion.solve(
            low, high, relax=relax, gap=gap, seconds=max(deadline - clock(), _LEAST_SECONDS)
        )
        if other.status == Status.INFEASIBLE:
            return reply
        if other.status == Status.UNBOUNDED or reply.status in (Status.FAILED, Status.INFEASIBLE):
            return other
        lower, higher = (other, reply) if other.bound < reply.bound - _MARGIN else (reply, other)
        return Reply(reply.status, [*lower.points, *higher.points], lower.bound)

    def _load(self, model: Model) -> None:
        old = self.loaded
        if old is None or not self._extends(old, model):
            old = self._begin(model)
        cuts, constraint_cuts = (
            model.cuts.take(np.s_[len(old.cuts.values) :]),
            model.constraint_cuts.take(np.s_[len(old.constraint_cuts.values) :]),
        )
        slopes, heights = self._tightened(cuts, model.floor if model.bounded else -math.inf)
        self._add(slopes, -1.0, self.origin[-1] - heights)
        self._add(constraint_cuts.slopes, 0.0, -constraint_cuts.at(self.origin[:-1]))
        if len(settled := model.excluded[len(old.excluded) :]):
            # At least one variable must leave the value that it has in a settled point.
            signs = np.where(settled > self.region.lower, 1.0, -1.0)
            self._add(signs, 0.0, (signs * (settled - self.origin[:-1])).sum(1) - 1)
        self.loaded = model

    def _extends(self, old: Model, model: Model) -> bool:
        pairs = (old.cuts.values, model.cuts.values), (old.constraint_cuts.values, model.constraint_cuts.values)
        if not all(np.array_equal(was, now[: len(was)]) for was, now in (*pairs, (old.excluded, model.excluded))):
            return False
        if not (np.array_equal(old.lower, model.lower) and np.array_equal(old.upper, model.upper)):
            return False
        ratios = self._units(model) / self.units
        moved = abs(model.height - self.origin[-1]) / model.unit
        narrowed = old.floor <= model.floor and model.ceiling <= old.ceiling
        first_answer = model.ceiling < old.ceiling == math.inf
        return bool(((ratios > 0.1) & (ratios < 10)).all()) and moved < 10 and narrowed and not first_answer

    def _units(self, model: Model) -> np.ndarray:
        return np.append(continuous_units(self.region, model.cuts, model.unit), model.unit)

    def _begin(self, model: Model) -> Model:
        """Starts a backend that holds only the linear constraints."""
        region = self.region
        self.origin, self.units = np.append(model.centre, model.height), self._units(model)
        self.lower = (np.append(model.lower, -math.inf) - self.origin) / self.units
        self.upper = (np.append(model.upper, model.ceiling) - self.origin) / self.units
        self.backend, self.impossible = self.kind(region.size + 1, region.integer), False
        self.second_opinion = Highs(region.size + 1, region.integer) if self.kind is Cbc else None
        self.steep = False
        slack = region.limits - region.rows @ model.centre
        self._add(region.rows, 0.0, slack + 1e-3 * region.allowance(model.centre[None], region.rows)[0])
        empty = Cuts.none(region.size)
        return model._replace(cuts=empty, constraint_cuts=empty, excluded=model.excluded[:0])

    def _tightened(self, cuts: Cuts, floor: float) -> tuple[np.ndarray, np.ndarray]:
        """Slopes, and heights at the origin. No 0/1 variable need take a cut further down than the floor."""
        region, centre = self.region, self.origin[:-1]
        if floor == -math.inf:
            return cuts.slopes, cuts.at(centre)
        corners = np.where(cuts.slopes > 0, region.upper, region.lower)
        tops = cuts.values + (cuts.slopes * (corners - cuts.points)).sum(1)
        steepest = np.where(region.two_valued, np.maximum(tops - floor, 0)[:, None], math.inf)
        slopes = cuts.slopes.clip(-steepest, steepest)
        # Measured from the cut's own point, since `tops` may be so large that it has lost the value.
        values = cuts.values + ((cuts.slopes - slopes) * (corners - cuts.points)).sum(1)
        return slopes, Cuts(cuts.points, values, slopes).at(centre)

    def _add(self, slopes: np.ndarray, last: float, limits: np.ndarray) -> None:
        """Requires `slopes @ dx + last * dy <= limits` of the steps from the origin in x and in the objective."""
        if not len(limits):
            return
        rows = np.column_stack([slopes, np.full(len(limits), last)]) * self.units
        rows[:, self.lower == self.upper] = 0
        largest = np.abs(rows).max(1)
        self.impossible |= bool(((largest == 0) & (limits < 0)).any())
        rows, limits, largest = rows[largest > 0], limits[largest > 0], largest[largest > 0]
        sizes = np.maximum(self.units[-1], largest / _LARGEST) if last else largest
        self.steep |= bool(last and (largest > _WIDE * self.units[-1]).any())
        rows, limits = rows / sizes[:, None], limits / sizes
        # A term too small to be trusted is replaced by its most lenient value.
        lenient = np.where(rows > 0, self.lower, self.upper)
        trusted = np.full(rows.shape[1], _SMALLEST)
        trusted[self.region.integer : -1] = _SMALLEST_CONTINUOUS
        small = (np.abs(rows) < trusted) & np.isfinite(lenient)
        limits = limits - (rows * np.where(small, lenient, 0.0)).sum(1)
        rows[small] = 0
        # An unbounded variable has no most lenient value, so along it so slight a slope counts as flat.
        steps = rows[:, :-1]
        steps[np.abs(steps) < (_SMALLEST_CONTINUOUS if last else _NOISE)] = 0
        self.backend.add(rows, limits)
        if self.second_opinion is not None:
            self.second_opinion.add(rows, limits)
