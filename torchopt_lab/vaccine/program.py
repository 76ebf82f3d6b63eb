"""Large sparse mixed-integer programs on the backends of `torchopt_lab.mip`."""

import math
from typing import TypeAlias

import numpy as np
from scipy import sparse

from torchopt_lab.mip.backend import Backend, Reply
from torchopt_lab.mip.cbc import Cbc
from torchopt_lab.mip.choice import BACKENDS
from torchopt_lab.mip.highs import Highs

_LARGEST_COST = 1e4
"""The solvers' tolerances are absolute, so the costs are brought to a size at which they are negligible."""

_Numbers: TypeAlias = np.ndarray | float
_Term: TypeAlias = tuple[np.ndarray | int, np.ndarray, _Numbers]


class _SparseHighs(Highs):
    """Adds the sparse rows and the cost vector that `Cbc` has of its own."""

    def add_sparse(self, rows: sparse.csr_array, limits: np.ndarray) -> None:
        self.rows = sparse.vstack([sparse.csr_array(self.rows), rows], "csr")
        self.limits = np.concatenate([self.limits, limits])

    def minimise(self, cost: np.ndarray) -> None:
        self.add_sparse(sparse.csr_array(np.append(cost, -1)[None]), np.zeros(1))

    def solve(self, lower: np.ndarray, upper: np.ndarray, *, relax: bool, gap: float, seconds: float) -> Reply:
        # HiGHS takes a relative gap, and only the cutoff shows the objective's size. Without one it closes the gap.
        return super().solve(lower, upper, relax=relax, gap=gap / max(abs(upper[-1]), 1.0), seconds=seconds)


class Program:
    """Minimises cost . x. Add the whole variables first, then the others, then the rows."""

    def __init__(self, backend: str) -> None:
        self.cost, self.lower, self.upper = np.empty(0), np.empty(0), np.empty(0)
        self._kind, self._whole = BACKENDS[backend], 0
        self._backend: Backend | None = None
        self._entries: list[list[np.ndarray]] = []
        self._limits = np.empty(0)

    def variables(self, cost: np.ndarray, lower: _Numbers, upper: _Numbers, *, whole: bool = False) -> np.ndarray:
        """Their columns, in the shape of `cost`."""
        columns = len(self.cost) + np.arange(cost.size).reshape(cost.shape)
        self.cost, self.lower, self.upper = (
            np.append(old, np.broadcast_to(new, cost.shape))
            for old, new in ((self.cost, cost), (self.lower, lower), (self.upper, upper))
        )
        self._whole += cost.size * whole
        return columns

    def at_most(self, limits: _Numbers, *terms: _Term) -> None:
        """One row for each limit. A term is (its rows' places among the limits, columns, weights), which broadcast."""
        for rows, columns, weights in terms:
            entries = np.broadcast_arrays(rows + len(self._limits), columns, weights)
            self._entries.append([array.ravel() for array in entries])
        self._limits = np.append(self._limits, limits)

    def exactly(self, limits: _Numbers, *terms: _Term) -> None:
        self.at_most(limits, *terms)
        self.at_most(-limits, *((rows, columns, -weights) for rows, columns, weights in terms))

    def solve(
        self,
        *,
        fixed: np.ndarray | None = None,
        relax: bool = False,
        gap: float = 0.0,
        below: float = math.inf,
        seconds: float = math.inf,
    ) -> Reply:
        """To the absolute `gap`, among points that cost less than `below`. `fixed` sets all the whole variables."""
        unit = np.abs(self.cost).max(initial=0) / _LARGEST_COST or 1.0
        if self._backend is None:
            self._backend = self._build(unit)
        lower, upper = np.append(self.lower, -np.inf), np.append(self.upper, below / unit)
        if fixed is not None:
            lower[: self._whole] = upper[: self._whole] = fixed
        relax = relax or fixed is not None or not self._whole
        status, points, bound = self._backend.solve(lower, upper, relax=relax, gap=gap / unit, seconds=seconds)
        return Reply(status, [point[:-1].clip(self.lower, self.upper) for point in points[:1]], bound * unit)

    def _build(self, unit: float) -> Backend:
        # A backend's last variable stands for the objective.
        size = len(self.cost) + 1
        rows, columns, weights = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csr_array((weights.astype(float), (rows, columns)), shape=(len(self._limits), size))
        matrix.eliminate_zeros()
        backend = (_SparseHighs if self._kind is Highs else self._kind)(size, self._whole)
        assert isinstance(backend, Cbc | _SparseHighs)
        backend.add_sparse(matrix, self._limits)
        backend.minimise(self.cost / unit)
        return backend
