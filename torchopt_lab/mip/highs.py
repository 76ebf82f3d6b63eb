"""The master on HiGHS, through SciPy, which builds the model anew for every solve."""

import numpy as np

from torchopt_lab.core.result import Status
from torchopt_lab.mip.backend import Reply
from torchopt_lab.mip.silence import native_silence

_STATUSES = {0: Status.OPTIMAL, 1: Status.LIMIT, 2: Status.INFEASIBLE, 3: Status.UNBOUNDED}


class Highs:
    def __init__(self, size: int, integer: int) -> None:
        from scipy import sparse

        self.whole = np.arange(size) < integer
        # Sparse, or SciPy would scan a dense table before each solve, where no time limit covers it.
        self.rows, self.limits = sparse.csr_array((0, size)), np.empty(0)

    def add(self, rows: np.ndarray, limits: np.ndarray) -> None:
        from scipy import sparse

        self.rows = sparse.vstack([self.rows, sparse.csr_array(rows)], "csr")
        self.limits = np.concatenate([self.limits, limits])

    def solve(self, lower: np.ndarray, upper: np.ndarray, *, relax: bool, gap: float, seconds: float) -> Reply:
        from scipy.optimize import milp

        cost = np.zeros(len(lower))
        cost[-1] = 1
        with native_silence():
            found = milp(
                cost,
                integrality=self.whole & (not relax),
                bounds=(lower, upper),
                constraints=(self.rows, -np.inf, self.limits),
                # SciPy offers only a relative gap. Presolve cannot tell an unbounded model from an infeasible one.
                options={"mip_rel_gap": min(gap, 0.1), "time_limit": seconds, "presolve": False},
            )
        status = _STATUSES.get(found.status, Status.FAILED)
        if found.x is None or (relax and status != Status.OPTIMAL):
            return Reply(status)
        return Reply(status, [found.x], found.fun if relax else found.mip_dual_bound)
