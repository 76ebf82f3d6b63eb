"""A user's own backend, held to the interface."""

import math
import warnings

import numpy as np

from torchopt_lab.core.errors import InputError, LimitWarning
from torchopt_lab.core.result import Status
from torchopt_lab.mip.backend import BackendFactory, Reply

_TOLERANCE = 1e-4
"""Of the size of a constraint's terms. Solvers keep to 1e-5 or better, so a larger breach is a mistake."""
_STATUSES = (Status.OPTIMAL, Status.LIMIT, Status.INFEASIBLE, Status.UNBOUNDED, Status.FAILED)


def require_methods(backend: object) -> None:
    if missing := [name for name in ("add", "solve") if not callable(getattr(backend, name, None))]:
        raise InputError(
            f"backend must make an object with the methods of torchopt_lab.cutting.Backend, but {backend!r} has no "
            f"{' or '.join(missing)}."
        )


class Checked:
    """Refuses a malformed reply, and counts as FAILED one whose best point is not in the model that it was given."""

    def __init__(self, factory: BackendFactory, size: int, integer: int) -> None:
        self.backend, self.size, self.integer = factory(size, integer), size, integer
        require_methods(self.backend)
        self.blocks: list[tuple[np.ndarray, np.ndarray]] = []

    def add(self, rows: np.ndarray, limits: np.ndarray) -> None:
        self.blocks.append((rows, limits))
        self.backend.add(rows.copy(), limits.copy())

    def solve(self, lower: np.ndarray, upper: np.ndarray, *, relax: bool, gap: float, seconds: float) -> Reply:
        reply = self.backend.solve(lower.copy(), upper.copy(), relax=relax, gap=gap, seconds=seconds)
        status, points, bound = self._read(reply)
        if status not in (Status.OPTIMAL, Status.LIMIT):
            return Reply(status)
        if not points:
            return Reply(status, (), bound) if status == Status.LIMIT and bound < math.inf else Reply(Status.FAILED)
        best = points[0][-1]
        if not self._holds(points[0], lower, upper, relax) or not bound <= best + _TOLERANCE * (1 + abs(best)):
            warnings.warn(
                f"A reply of the backend {type(self.backend).__name__} was rejected: its best point breaks the rows, "
                "the bounds or integrality, or lies below its own bound.",
                LimitWarning,
                stacklevel=1,
            )
            return Reply(Status.FAILED)
        return Reply(status, [point for point in points if np.isfinite(point).all()], min(bound, best))

    def _read(self, reply: Reply) -> Reply:
        try:
            points = [np.array(point, dtype=np.float64) for point in reply.points]
            if reply.status in _STATUSES and all(point.shape == (self.size,) for point in points):
                return Reply(Status(reply.status), points, float(reply.bound))
        except (AttributeError, TypeError, ValueError):
            pass
        raise InputError(
            "The backend's solve must return torchopt_lab.cutting.Reply(status, points, bound), with a Status other "
            f"than CONVERGED, a list of points of {self.size} numbers each, and a number, not {reply!r}."
        )

    def _holds(self, point: np.ndarray, lower: np.ndarray, upper: np.ndarray, relax: bool) -> bool:
        if not np.isfinite(point).all():
            return False
        slack, whole = _TOLERANCE * (1 + np.abs(point)), point[: 0 if relax else self.integer]
        return bool(
            ((lower - slack <= point) & (point <= upper + slack)).all()
            and (np.abs(whole - whole.round()) <= _TOLERANCE).all()
            and all((rows @ point - limits <= np.abs(rows) @ slack).all() for rows, limits in self.blocks)
        )
