"""Minimising over the continuous variables with the integer ones fixed."""

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from torchopt_lab.cutting.cuts import Cuts
from torchopt_lab.cutting.domain import Region

_ITERATIONS = 100
"""SciPy's default for SLSQP."""
_OVERFLOW = 1e30
"""Stands in for a value that is not finite, so that the line search backs off."""
_RUNAWAY = 1e6
"""A step so long that the units no longer apply; the objective may be unbounded."""


class _Stop(Exception):
    pass


def polish(
    region: Region,
    start: Cuts,
    units: np.ndarray,
    size: float,
    objective: Callable[[np.ndarray], Cuts],
    constraint_cuts_at: Callable[[np.ndarray], Cuts],
    late: Callable[[], bool],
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
        if late():
            raise _Stop
        cut = cut_at(step)
        if not cut.finite().all():
            return _OVERFLOW, np.zeros(len(free))
        last = cut
        if np.abs(step).max() > _RUNAWAY:
            raise _Stop
        return (cut.values[0] - start.values[0]) / size, cut.slopes[0, free] * units / size

    def linear(kind: str, rows: np.ndarray, limits: np.ndarray) -> list[dict]:
        used = np.count_nonzero(rows[:, free], axis=1) > (kind == "ineq")
        slopes = rows[used][:, free] * units
        norms = np.abs(slopes).max(1, initial=0)
        slopes, slack = slopes / norms[:, None], (limits - rows @ origin)[used] / norms
        return [{"type": kind, "fun": lambda step: slack - slopes @ step, "jac": lambda _: -slopes}] * int(used.any())

    if not len(free):
        return cut_at(np.empty(0))
    constraints = linear("ineq", *region.at_most) + linear("eq", *region.equal)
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
