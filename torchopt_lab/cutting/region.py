"""A domain's bounds and linear constraints, on the host."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from torchopt_lab.core import checks
from torchopt_lab.core.launches import HOST

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from torchopt_lab.cutting.domain import Domain

FEASIBILITY = 1e-9
"""How far a constraint may be broken, as a share of the size of its terms."""

Linear: TypeAlias = tuple["np.ndarray | csr_array", np.ndarray]


class Singletons(NamedTuple):
    """The rows that hold just one continuous variable, with its column and its weight there."""

    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray


class Region:
    """`lower <= x <= upper`, `at_most` and `equal`, with the first `integer` of the `size` variables whole.

    These say everything but the convex constraints. For that, a cardinality may add 0/1 *indicators* between z and
    theta, one for each of the `switched` columns, which can be nonzero only where its indicator is 1.

    `rows @ x <= limits` holds each equality twice. It is dense, so it is built only when the engine asks for it.
    """

    switched: np.ndarray = np.empty(0, dtype=np.intp)

    def __init__(self, integer: int, lower: np.ndarray, upper: np.ndarray, at_most: Linear, equal: Linear) -> None:
        self.integer, self.lower, self.upper, self.at_most, self.equal = integer, lower, upper, at_most, equal
        self.size = len(lower)
        self.two_valued = (np.arange(self.size) < integer) & (upper - lower <= 1)
        self.bounded = bool(np.isfinite(upper - lower).all())

    def __getstate__(self) -> dict[str, Any]:
        """Without the dense tables, which can be built again."""
        cached = {name for name, member in vars(Region).items() if isinstance(member, cached_property)}
        return {name: value for name, value in vars(self).items() if name not in cached}

    @staticmethod
    def of(domain: "Domain") -> "Region":
        return domain._region

    @property
    def indicators(self) -> slice:
        return slice(self.integer - len(self.switched), self.integer)

    @property
    def declared(self) -> np.ndarray:
        """The columns of the user's own variables, z and then theta."""
        return np.delete(np.arange(self.size), self.indicators)

    def with_indicators(self, declared: np.ndarray) -> np.ndarray:
        """The points of the region nearest to these (m, len(self.declared)) ones, as far as `snap` goes."""
        points = np.zeros((len(declared), self.size))
        points[:, self.declared] = declared
        points = self.snap(points)
        points[:, self.indicators] = points[:, self.switched] != 0
        return points

    def check_dense_memory(self) -> None:
        """Refuses a region too large for the engine, which copies `rows`, and adds a row for each bound on theta."""
        count = len(self.at_most[1]) + 2 * len(self.equal[1])
        needed = self.size * (200 + 48 * count + 64 * self.size * (self.integer < self.size))
        remedy = "Cutting planes suit up to a few hundred. For a linear objective, use LinearProgram."
        checks.check_memory(f"A domain of {self.size:,} variables", needed, remedy, HOST)

    @cached_property
    def rows(self) -> np.ndarray:
        at_most, equal = (
            matrix if isinstance(matrix, np.ndarray) else matrix.toarray() for matrix, _ in (self.at_most, self.equal)
        )
        return np.concatenate([at_most, equal, -equal])

    @cached_property
    def limits(self) -> np.ndarray:
        return np.concatenate([self.at_most[1], self.equal[1], -self.equal[1]])

    @cached_property
    def continuous_terms(self) -> np.ndarray:
        """How many continuous variables each of `rows` holds."""
        return np.count_nonzero(self.rows[:, self.integer :], axis=1)

    @cached_property
    def singletons(self) -> Singletons:
        rows = np.flatnonzero(self.continuous_terms == 1)
        columns = self.integer + np.nonzero(self.rows[rows, self.integer :])[1]
        return Singletons(rows, columns, self.rows[rows, columns])

    def snap(self, points: np.ndarray) -> np.ndarray:
        """The nearest points within the bounds whose integer variables are whole."""
        whole = np.where(np.arange(self.size) < self.integer, points.round(), points)
        return whole.clip(self.lower, self.upper) + 0.0

    def whole(self, points: np.ndarray) -> np.ndarray:
        return (points[:, : self.integer] % 1 == 0).all(1)

    def allowance(self, points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """By how much rounding may break constraints with these (constraints, size) slopes at each point."""
        sizes = np.abs(points)
        # A variable that should be zero carries the rounding of its neighbours.
        sizes[:, self.integer :] += 1e-3 * sizes[:, self.integer :].max(1, initial=0, keepdims=True)
        return FEASIBILITY * (sizes @ np.abs(slopes).T)

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Which of the points, all within the bounds, meet the linear constraints."""
        # A cardinality has no allowance, since users count the entries that are not exactly zero.
        counted = ((points[:, self.switched] == 0) | (points[:, self.indicators] > 0)).all(1)
        return counted & (points @ self.rows.T - self.limits <= self.allowance(points, self.rows)).all(1)

    def bounds_given_z(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (..., size) bounds with z fixed, under which a constraint on one continuous variable is a bound too."""
        whole, (rows, columns, weights) = self.integer, self.singletons
        lower, upper = (np.broadcast_to(side, points.shape).copy() for side in (self.lower, self.upper))
        lower[..., :whole] = upper[..., :whole] = z = points[..., :whole]
        edges = (self.limits[rows] - z @ self.rows[rows, :whole].T) / weights
        edges = edges.clip(self.lower[columns], self.upper[columns]) + 0.0
        for side, tighten, chosen in ((upper, np.minimum, weights > 0), (lower, np.maximum, weights < 0)):
            # One row for each column at a time, which is many times faster than `ufunc.at`.
            left = np.flatnonzero(chosen)
            while len(left):
                places, first = np.unique(columns[left], return_index=True)
                side[..., places] = tighten(side[..., places], edges[..., left[first]])
                left = np.delete(left, first)
        return lower, upper
