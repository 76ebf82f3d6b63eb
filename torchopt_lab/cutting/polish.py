"""Minimising over the continuous variables with the integer ones fixed."""

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from torchopt_lab.core.loop import Budget
from torchopt_lab.cutting.cuts import Cuts
from torchopt_lab.cutting.domain import Region
from torchopt_lab.cutting.effort import dense_seconds, fits

_ITERATIONS = 100
"""SciPy's default for SLSQP."""
_OVERFLOW = 1e30
"""Stands in for a value that is not finite, so that the line search backs off."""
_RUNAWAY = 1e6
"""A step so long that the units no longer apply; the objective may be unbounded."""
_DEPENDENT = 1e-10
"""A row of size 1 this near the span of the others follows from them."""


class _Stop(Exception):
    pass


def polish(
    region: Region,
    start: Cuts,
    units: np.ndarray,
    size: float,
    objective: Callable[[np.ndarray], Cuts],
    constraint_cuts_at: Callable[[np.ndarray], Cuts],
    budget: Budget,
) -> Cuts:
    """The cut where SLSQP ends, from the one in `start`. A poor point costs rounds, but never the proof.

    A step of `units` in the variables should change the objective by about `size`.
    """
    from scipy.optimize import minimize

    origin = start.points[0]
    lower, upper = region.bounds_given_z(origin)
    free = np.flatnonzero(lower < upper)
    origin, units, last = origin.clip(lower, np.maximum(lower, upper)), units[free], start

    def place(step: np.ndarray) -> np.ndarray:
        point = origin.copy()
        point[free] = (origin[free] + units * np.nan_to_num(step)).clip(lower[free], upper[free])
        return point

    def cut_at(step: np.ndarray) -> Cuts:
        point = place(step)
        return last if np.array_equal(point, last.points[0]) else objective(point)

    def scaled(step: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal last
        if budget.remaining == 0 or not fits(iteration_seconds, budget):
            raise _Stop
        cut = cut_at(step)
        if not cut.finite().all():
            return _OVERFLOW, np.zeros(len(free))
        last = cut
        if np.abs(step).max() > _RUNAWAY:
            raise _Stop
        return (cut.values[0] - start.values[0]) / size, cut.slopes[0, free] * units / size

    def linear(kind: str, used: np.ndarray) -> list[dict]:
        slopes = region.rows[np.ix_(used, free)] * units
        norms = np.abs(slopes).max(1, initial=0)
        slopes, slack = slopes / norms[:, None], (region.limits[used] - region.rows[used] @ origin) / norms
        if kind == "eq" and len(used) > 1:
            kept = _independent(slopes)
            slopes, slack = slopes[kept], slack[kept]
        return [{"type": kind, "fun": lambda step: slack - slopes @ step, "jac": lambda _: -slopes}] * (len(used) > 0)

    if not len(free):
        return cut_at(np.empty(0))
    # An inequality on one continuous variable is among the bounds.
    terms, split = np.count_nonzero(region.rows[:, free], axis=1), len(region.at_most[1])
    inequalities = np.flatnonzero((terms[:split] > 0) & (region.continuous_terms[:split] > 1))
    equalities = split + np.flatnonzero(terms[split : split + len(region.equal[1])])
    iteration_seconds = dense_seconds(len(free), 2 * len(free) + len(inequalities) + len(equalities))
    if not fits(iteration_seconds, budget):
        return start
    constraints = linear("ineq", inequalities) + linear("eq", equalities)
    if len((first := constraint_cuts_at(origin)).values):
        norms = np.maximum(np.abs(first.slopes[:, free] * units).max(1), np.abs(first.values))
        norms[norms == 0] = 1
        constraints.append(
            {
                "type": "ineq",
                "fun": lambda step: -constraint_cuts_at(place(step)).values / norms,
                "jac": lambda step: -constraint_cuts_at(place(step)).slopes[:, free] * units / norms[:, None],
            }
        )
    bounds = np.column_stack([lower - origin, upper - origin])[free] / units[:, None]
    with suppress(_Stop), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        options = {"maxiter": _ITERATIONS, "ftol": 1e-13}
        found = minimize(
            scaled,
            np.zeros(len(free)),
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options=options,
        )
        scaled(found.x)
    return last


def _independent(rows: np.ndarray) -> np.ndarray:
    """A largest set of independent rows. SLSQP breaks down on equalities that follow from the others.

    It is found for each z, since fixing variables makes more of them dependent. Were one that is left out at odds
    with the rest, the point would fail the test of all the constraints that every incumbent passes.
    """
    from scipy.linalg import qr

    triangle, order = qr(rows.T, mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > _DEPENDENT)])
