"""What the master needs from a mixed-integer linear solver."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from torchopt_lab.core.result import Status


class Reply(NamedTuple):
    """What a `Backend` found.

    Attributes:
        status: `OPTIMAL` within the gap, `LIMIT` if time ran out, `INFEASIBLE` or `UNBOUNDED` if that is proved, and
            otherwise `FAILED`.
        points: The solutions found, best first, each with an entry for every variable. `OPTIMAL` needs one.
        bound: A value below which the last variable is proved not to go. The layer's own bound rests on it.
    """

    status: Status
    points: Sequence[np.ndarray] = ()
    bound: float = -np.inf


class Backend(Protocol):
    """A linear solver that minimises the last of `size` variables, of which the first `integer` are whole.

    Pass as `backend=` a class or function that makes one from `(size, integer)`. It need not inherit from this class.
    A search makes several, and calls `add` and `solve` on each in any order. All arrays are NumPy's, in float64.
    """

    def add(self, rows: np.ndarray, limits: np.ndarray) -> None:
        """Requires `rows @ x <= limits` from now on.

        Args:
            rows: (m, size), dense.
            limits: (m,).
        """

    def solve(self, lower: np.ndarray, upper: np.ndarray, *, relax: bool, gap: float, seconds: float) -> Reply:
        """Minimises the last variable, subject to all the rows so far.

        Args:
            lower: (size,) bounds for this solve alone, which may be infinite.
            upper: Likewise.
            relax: If true, no variable need be whole.
            gap: The solve may end once its best point is this near its bound. It is absolute.
            seconds: The time that it may take, which may be infinite.

        Returns:
            The status, with any points and a bound.
        """


BackendFactory: TypeAlias = Callable[[int, int], Backend]
