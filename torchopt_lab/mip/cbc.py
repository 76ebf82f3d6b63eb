"""The master on CBC, through python-mip. Cuts are added between solves: CBC's lazy constraints give wrong answers."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from torchopt_lab.core.errors import SolveError
from torchopt_lab.core.result import Status
from torchopt_lab.mip.backend import Reply
from torchopt_lab.mip.silence import native_silence

_STATUSES = {
    "OPTIMAL": Status.OPTIMAL,
    "FEASIBLE": Status.LIMIT,
    "NO_SOLUTION_FOUND": Status.LIMIT,
    "TRUNCATED": Status.LIMIT,
    "INFEASIBLE": Status.INFEASIBLE,
    "INT_INFEASIBLE": Status.INFEASIBLE,
    "UNBOUNDED": Status.UNBOUNDED,
}
_HUGE = 1e30
"""From this size on, CBC takes a number as infinite."""
_PARAMETERS = {
    "heur": "off",
    "increment": "1e-8",
    # `cuts = 0` leaves lift-and-project on, which can abort the process.
    "lift": "off",
    # `opt_tol` reaches only linear solves, and the default hides a slight slope along a wide variable.
    "dualT": "1e-10",
    # Full propagation takes bounds that tighten slowly, as between nearly opposite cuts, for proof of infeasibility.
    "boundPropLevel": "singletons",
}


@contextmanager
def _contained() -> Iterator[None]:
    """CBC sets OpenMP to one thread, which would slow every later torch operation in the program."""
    threads = torch.get_num_threads()
    try:
        with native_silence():
            yield
    finally:
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)


def _load() -> tuple[Any, Any]:
    """python-mip and an empty model."""
    try:
        import mip

        # Named, because mip would otherwise prefer Gurobi.
        return mip, mip.Model(solver_name="CBC")
    except Exception as error:  # mip reports a library that did not load in several ways, NameError among them.
        raise SolveError(
            f"The CBC solver could not be loaded ({error}). Run `pip install --force-reinstall mip cbcbox`, "
            "or pass backend='highs', which needs only SciPy."
        ) from error


class Cbc:
    def __init__(self, size: int, integer: int) -> None:
        with _contained():
            self.mip, self.model = _load()
        model = self.model
        model.verbose = 0
        # A master's rows are few and dense, so plain branching is both the fastest and the safest search.
        model.cuts = model.preprocess = model.clique = model.pump_passes = 0
        model.max_mip_gap, model.integer_tol, model.infeas_tol, model.opt_tol = 0.0, 1e-7, 1e-8, 1e-9
        for name, value in _PARAMETERS.items():
            self.mip.cbc.cbc_set_parameter(model.solver, name, value)
        self.variables = [
            model.add_var(lb=0.0, ub=0.0, obj=float(j == size - 1), var_type="I" if j < integer else "C")
            for j in range(size)
        ]
        self.lower, self.upper = np.zeros(size), np.zeros(size)

    def add(self, rows: np.ndarray, limits: np.ndarray) -> None:
        for row, limit in zip(rows, limits.tolist(), strict=True):
            (used,) = row.nonzero()
            terms = {self.variables[j]: weight for j, weight in zip(used.tolist(), row[used].tolist(), strict=True)}
            self.model.add_constr(self.mip.LinExpr(expr=terms, const=-limit, sense="<"))

    def add_sparse(self, rows: Any, limits: np.ndarray) -> None:
        """`add` for a SciPy CSR matrix."""
        variables, weights = [self.variables[column] for column in rows.indices.tolist()], rows.data.tolist()
        for start, end, limit in zip(rows.indptr[:-1].tolist(), rows.indptr[1:].tolist(), limits.tolist(), strict=True):
            self.model.add_constr(self.mip.LinExpr(variables[start:end], weights[start:end], -limit, "<"))

    def minimise(self, cost: np.ndarray) -> None:
        """Minimises `cost` times the other variables instead. The last one's upper bound stays the cutoff.

        On large sparse programs this is several times faster than a row that ties the last variable to the cost.
        """
        self.model.objective = self.mip.LinExpr(self.variables[:-1], cost.tolist())

    def solve(self, lower: np.ndarray, upper: np.ndarray, *, relax: bool, gap: float, seconds: float) -> Reply:
        model = self.model
        for j in np.flatnonzero((lower != self.lower) | (upper != self.upper)):
            self.variables[j].lb, self.variables[j].ub = max(lower[j], -_HUGE), min(upper[j], _HUGE)
        self.lower, self.upper = lower, upper
        # The bound on the last variable says the same, but only a cutoff lets CBC fix variables by reduced cost.
        model.max_mip_gap_abs, model.cutoff = gap, _HUGE if relax else min(upper[-1] + 1e-6, _HUGE)
        with _contained():
            wall, processor = time.perf_counter(), time.process_time()
            outcome = model.optimize(max_seconds=_HUGE if relax else min(seconds, _HUGE), relax=relax).name
            spent = max(time.perf_counter() - wall, time.process_time() - processor)
        status = _STATUSES.get(outcome, Status.FAILED)
        if not relax and status == Status.INFEASIBLE and spent >= seconds:
            # CBC can take a linear program that it cut short for an infeasible one.
            return Reply(Status.LIMIT)
        if outcome == "NO_SOLUTION_FOUND" and not relax and model.objective_bound < upper[-1] < _HUGE:
            return Reply(status, (), model.objective_bound)
        if outcome not in ("OPTIMAL", "FEASIBLE"):
            return Reply(status)
        points = [np.array([variable.x for variable in self.variables])]
        if relax:
            return Reply(status, points, model.objective_value)
        points += [np.array([variable.xi(k) for variable in self.variables]) for k in range(1, model.num_solutions)]
        # CBC drops the nodes that are within the gap, and then leaves them out of its bound.
        return Reply(status, points, min(model.objective_bound, model.objective_value - gap))
