"""One set of constraints on HiGHS, through highspy, solved for many costs. Unlike SciPy's, this model keeps a basis."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from torchopt_lab.core.errors import SolveError
from torchopt_lab.core.loop import off_the_clock
from torchopt_lab.core.result import Status
from torchopt_lab.mip.silence import native_silence

TOLERANCE = 1e-7
"""The absolute error that HiGHS may make in a reduced cost, and at first in a row or a bound of its search."""
_STRICT = 1e-9
"""In a row of a linear program, and of a search whose first answer broke one."""
_STATUSES = {
    "kOptimal": Status.OPTIMAL,
    "kTimeLimit": Status.LIMIT,
    "kSolutionLimit": Status.LIMIT,
    "kInterrupt": Status.LIMIT,
    "kInfeasible": Status.INFEASIBLE,
    "kUnbounded": Status.UNBOUNDED,
}
_OPTIONS = {
    "output_flag": False,
    # A forked process would wait for ever for its parent's workers.
    "threads": 1,
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": _STRICT,
    "dual_feasibility_tolerance": TOLERANCE,
}
_CHOOSE_SIMPLEX = 0
"""The primal method where the basis is feasible, as it is after a change of costs, and otherwise the dual."""
_STACKED_VARIABLES, _MOST_COPIES, _FEWEST_COPIES = 640, 16, 4
"""Starting HiGHS costs as much as solving a small program, so copies of one are solved as a single program."""
_STACKED_OPTIONS = {"simplex_dual_edge_weight_strategy": 0, "dual_simplex_cost_perturbation_multiplier": 0.0}
"""Dantzig's rule on the costs as they are. Anything cleverer takes longer to set up than a small program to solve."""
_MOST_NODES = 2**31 - 1


class Constraints(NamedTuple):
    """`floors <= rows @ x <= limits` and `lower <= x <= upper`, where the first `integer` variables are whole."""

    rows: Any
    """A SciPy CSR array."""
    floors: np.ndarray
    limits: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: int

    def repeated(self, copies: int) -> "Constraints":
        """Independent copies of the relaxation, one after another."""
        from scipy import sparse

        vectors = (np.tile(own, copies) for own in (self.floors, self.limits, self.lower, self.upper))
        return Constraints._make((sparse.block_diag([self.rows] * copies, format="csr"), *vectors, 0))


def _load() -> Any:
    try:
        with off_the_clock():
            import highspy
    except ImportError as error:
        raise SolveError(
            f"HiGHS could not be loaded ({error}). Run `pip install --force-reinstall highspy`."
        ) from error
    return highspy


class HighsModel:
    """Minimises. One thread may use it at a time."""

    def __init__(self, constraints: Constraints) -> None:
        self.constraints, self.highspy = constraints, _load()
        self.columns = np.arange(len(constraints.lower), dtype=np.int32)
        self.statuses = {getattr(self.highspy.HighsModelStatus, name): own for name, own in _STATUSES.items()}
        # Presolve would be skipped once there is a basis, and can take an unbounded program for an infeasible one.
        self.relaxation = self._built(constraints, presolve="off", simplex_strategy=_CHOOSE_SIMPLEX)
        copies = min(_STACKED_VARIABLES // len(self.columns), _MOST_COPIES)
        self.copies = copies if copies >= _FEWEST_COPIES else 1
        self._stack: Any = None

    def relax(self, costs: np.ndarray, seconds: float, *, afresh: bool = False) -> tuple[Status, Any, Any]:
        """With no variable whole, from the last basis. The status, then the last point and row duals, or None.

        `costs` has one row, or `copies` of them. These share the status, and their points and duals are joined.
        """
        if len(costs) > 1 and self._stack is None:
            self._stack = self._built(self.constraints.repeated(self.copies), presolve="off", **_STACKED_OPTIONS)
        highs = self._stack if len(costs) > 1 else self.relaxation
        if afresh:
            highs.clearSolver()
        highs.changeColsCost(costs.size, np.arange(costs.size, dtype=np.int32), costs.ravel())
        # The clock of a model runs on from one solve to the next.
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
        status, found = self._run(highs), highs.getSolution()
        return status, found.col_value if found.value_valid else None, found.row_dual if found.dual_valid else None

    def branch(
        self,
        costs: np.ndarray,
        start: np.ndarray | None,
        gap: float,
        nodes: int | None,
        seconds: float,
        strict: bool,
        interrupted: Callable[[], bool],
    ) -> tuple[Status, np.ndarray | None, float]:
        """The status, the best point and a bound. A search has no use for another's, so it gets a model of its own."""
        highs = self._built(
            self.constraints,
            mip_rel_gap=gap,
            mip_abs_gap=0.0,
            mip_max_nodes=min(nodes or _MOST_NODES, _MOST_NODES),
            mip_feasibility_tolerance=_STRICT if strict else TOLERANCE,
            presolve="off" if strict else "choose",
            time_limit=seconds,
        )
        whole = self.columns[: self.constraints.integer]
        highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
        highs.changeColsCost(len(costs), self.columns, costs)
        if start is not None:
            highs.setSolution(len(start), self.columns, start)
        # Python sees Ctrl-C only while some Python runs.
        highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(interrupted()))
        # Some messages of the search ignore `output_flag`.
        with native_silence():
            status = self._run(highs)
        found, info = highs.getSolution(), highs.getInfo()
        bounded = status == Status.OPTIMAL or (status == Status.LIMIT and info.mip_node_count > 0)
        point = np.array(found.col_value) if found.value_valid else None
        return status, point, info.mip_dual_bound if bounded else -np.inf

    def completed(self, costs: np.ndarray, point: np.ndarray, seconds: float) -> np.ndarray:
        """The point with its whole variables rounded and the others solved for anew, or as it is if that fails."""
        own = self.constraints
        lower, upper = (np.where(self.columns < own.integer, point.round(), side) for side in (own.lower, own.upper))
        highs = self._built(own._replace(lower=lower, upper=upper), time_limit=seconds)
        highs.changeColsCost(len(costs), self.columns, costs)
        return np.array(highs.getSolution().col_value) if self._run(highs) == Status.OPTIMAL else point

    def _built(self, constraints: Constraints, **options: object) -> Any:
        rows, floors, limits, lower, upper, _ = constraints
        highs = self.highspy.Highs()
        for name, value in (_OPTIONS | options).items():
            highs.setOptionValue(name, value)
        starts, columns = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        replies = (
            highs.addVars(len(lower), lower, upper),
            highs.addRows(len(limits), floors, limits, rows.nnz, starts, columns, rows.data),
        )
        if self.highspy.HighsStatus.kError in replies:
            raise SolveError("HiGHS refused the domain, whose numbers differ too much in size. Change their units.")
        return highs

    def _run(self, highs: Any) -> Status:
        highs.run()
        return self.statuses.get(highs.getModelStatus(), Status.FAILED)


class KeptModels:
    """The models of one set of constraints that are not in use. A copy, a pickle or a forked process has none."""

    def __init__(self, constraints: Constraints) -> None:
        self.constraints = constraints
        self._idle: dict[int, list[HighsModel]] = {}

    def __reduce__(self) -> tuple[type, tuple[Constraints]]:
        return KeptModels, (self.constraints,)

    @contextmanager
    def borrowed(self) -> Iterator[HighsModel]:
        """Threads that solve at once get one each. One that an exception left is not trusted again."""
        idle = self._idle.setdefault(os.getpid(), [])
        try:
            model = idle.pop()
        except IndexError:
            model = HighsModel(self.constraints)
        # Each thread has one scheduler for all its models, and HiGHS refuses one that asks for other `threads`.
        model.highspy.Highs.resetGlobalScheduler(False)
        try:
            yield model
        finally:
            model.highspy.Highs.resetGlobalScheduler(False)
        idle.append(model)
