"""The set that the variables range over."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.types import TensorLike


class Domain:
    """Integer variables z and continuous variables theta, with their constraints.

    Writing x for z followed by theta, the constraints are `A_ub @ x <= b_ub`, `A_eq @ x == b_eq` and
    `constraints(z, theta) <= 0`. A domain is a constant: no gradient reaches its numbers.

    Args:
        integer: How many integer variables there are.
        continuous: How many continuous ones.
        integer_bounds: Finite (lower, upper), each a number or one number for each variable. By default 0 and 1.
        continuous_bounds: Likewise, but they may be infinite, as they are by default.
        A_ub: Linear inequalities, with one column for each entry of x.
        b_ub: Their right-hand sides.
        A_eq: Linear equations.
        b_eq: Their right-hand sides.
        constraints: A torch function of float64 z and theta whose every output is convex in the two together.

    Raises:
        InputError: If there are no variables, or the bounds or constraints do not match them.

    Examples:
        >>> Domain(integer=3, A_ub=[[1, 1, 1]], b_ub=[2])
        Domain(integer=3, continuous=0)
    """

    def __init__(
        self,
        integer: int = 0,
        continuous: int = 0,
        *,
        integer_bounds: tuple[TensorLike | float, TensorLike | float] = (0, 1),
        continuous_bounds: tuple[TensorLike | float, TensorLike | float] = (-math.inf, math.inf),
        A_ub: TensorLike | None = None,
        b_ub: TensorLike | None = None,
        A_eq: TensorLike | None = None,
        b_eq: TensorLike | None = None,
        constraints: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        self.integer = checks.whole_number("integer", integer, 0)
        self.continuous = checks.whole_number("continuous", continuous, 0)
        size = self.integer + self.continuous
        if size == 0:
            raise InputError("The domain has no variables. Give integer or continuous a count of at least 1.")
        # The conditions on theta are dense, with a row for each bound.
        needed = size * (200 + 64 * size * (self.continuous > 0))
        checks.check_memory(f"A domain of {size:,} variables", needed, "Cutting planes suit up to a few hundred.")
        if constraints is not None and not callable(constraints):
            raise InputError(f"constraints must be a function of z and theta, not a {type(constraints).__name__}.")
        self.constraints = constraints
        whole = _bounds("integer_bounds", integer_bounds, self.integer)
        if not np.isfinite(whole).all():
            raise InputError("integer_bounds must be finite. Give the widest range that makes sense.")
        real = _bounds("continuous_bounds", continuous_bounds, self.continuous)
        self._region = Region(
            self.integer,
            np.concatenate([np.ceil(whole[0]), real[0]]),
            np.concatenate([np.floor(whole[1]), real[1]]),
            _linear("ub", A_ub, b_ub, size),
            _linear("eq", A_eq, b_eq, size),
        )

    def __repr__(self) -> str:
        return f"Domain(integer={self.integer}, continuous={self.continuous})"


FEASIBILITY = 1e-9
"""How far a constraint may be broken, as a share of the size of its terms."""

Linear = tuple[np.ndarray, np.ndarray]


class Region:
    """A domain's bounds and linear constraints, on the host. `rows @ x <= limits` holds each equality twice."""

    def __init__(self, integer: int, lower: np.ndarray, upper: np.ndarray, at_most: Linear, equal: Linear) -> None:
        self.integer, self.lower, self.upper, self.at_most, self.equal = integer, lower, upper, at_most, equal
        self.size = len(lower)
        self.rows = np.concatenate([at_most[0], equal[0], -equal[0]])
        self.limits = np.concatenate([at_most[1], equal[1], -equal[1]])
        self.two_valued = (np.arange(self.size) < integer) & (upper - lower <= 1)
        self.bounded = bool(np.isfinite(upper - lower).all())

    @staticmethod
    def of(domain: Domain) -> "Region":
        return domain._region

    def snap(self, points: np.ndarray) -> np.ndarray:
        """The nearest points within the bounds whose integer variables are whole."""
        whole = np.where(np.arange(self.size) < self.integer, points.round(), points)
        return whole.clip(self.lower, self.upper) + 0.0

    def whole(self, points: np.ndarray) -> np.ndarray:
        return (points[:, : self.integer] % 1 == 0).all(1)

    def allowance(self, points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """By how much rounding may break constraints with these (..., constraints, size) slopes at each point."""
        sizes = np.abs(points)
        # A variable that should be zero carries the rounding of its neighbours.
        sizes[:, self.integer :] += 1e-3 * sizes[:, self.integer :].max(1, initial=0, keepdims=True)
        return FEASIBILITY * (np.abs(slopes) @ sizes[:, :, None])[..., 0]

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Which of the points, all within the bounds, meet the linear constraints."""
        return (points @ self.rows.T - self.limits <= self.allowance(points, self.rows)).all(1)

    def bounds_given_z(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bounds with z fixed, under which a constraint on one continuous variable is a bound too."""
        whole = self.integer
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[:whole] = upper[:whole] = point[:whole]
        slack = self.limits - self.rows[:, :whole] @ point[:whole]
        for i in np.flatnonzero(np.count_nonzero(self.rows[:, whole:], axis=1) == 1):
            j = whole + np.flatnonzero(self.rows[i, whole:])[0]
            edge = np.clip(slack[i] / self.rows[i, j], self.lower[j], self.upper[j])
            if self.rows[i, j] > 0:
                upper[j] = min(upper[j], edge)
            else:
                lower[j] = max(lower[j], edge)
        return lower, upper


def _array(name: str, value: Any) -> np.ndarray:
    if isinstance(value, Tensor):
        value = checks.real_tensor(name, value, finite=False).detach().cpu().to(torch.float64).numpy()
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers, not {value!r}.") from error
    if np.isnan(array).any():
        raise InputError(f"{name} holds NaN or None. Give numbers; math.inf stands for no bound.")
    return array


def _bounds(name: str, pair: Any, count: int) -> np.ndarray:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{name} must be a pair (lower, upper), not {pair!r}.")
    sides = [_array(name, side) for side in pair]
    if any(side.shape not in ((), (count,)) for side in sides):
        raise InputError(f"Each side of {name} must be one number or {count}, not {[side.shape for side in sides]}.")
    if (sides[0] == math.inf).any() or (sides[1] == -math.inf).any():
        raise InputError(f"{name} has an infinity on the wrong side. The order is (lower, upper).")
    return np.stack([np.broadcast_to(side, count) for side in sides])


def _linear(kind: str, matrix: Any, limits: Any, size: int) -> Linear:
    if matrix is None and limits is None:
        return np.empty((0, size)), np.empty(0)
    if matrix is None or limits is None:
        raise InputError(f"A_{kind} and b_{kind} go together. Give both or neither.")
    rows, sides = np.atleast_2d(_array(f"A_{kind}", matrix)), np.atleast_1d(_array(f"b_{kind}", limits))
    if sides.ndim != 1 or rows.shape != (len(sides), size):
        raise InputError(
            f"A_{kind} must have a row for each entry of b_{kind} and a column for each of the {size} variables, "
            f"but their shapes are {rows.shape} and {sides.shape}."
        )
    if not (np.isfinite(rows).all() and np.isfinite(sides).all()):
        raise InputError(f"A_{kind} or b_{kind} holds inf. Leave that constraint out.")
    return rows, sides
