"""Outer approximation: minimises a convex function, given by an oracle, over a `Domain`.

    solver = OuterApproximation(domain, oracle, Method("hybrid"), starts=..., lower_bound=0.0)
    answer, history = solver.solve(budget)

`oracle.py` says what an oracle is. Another driver calls `start`, then `step` and `measure` until the error is not
above `tol`, then `finish`. With several processes all make the same calls, and exactly one is the leader.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.finishing import build_result, relative_gap
from torchopt_lab.core.loop import Budget, Measure, Run, run
from torchopt_lab.core.precision import solving
from torchopt_lab.core.processes import ALONE, Processes
from torchopt_lab.core.result import Record, Result, Status
from torchopt_lab.cutting.domain import Domain, Region
from torchopt_lab.cutting.hybrid import Hybrid
from torchopt_lab.cutting.leader import Evaluate, LeaderAndFollowers
from torchopt_lab.cutting.master import Master
from torchopt_lab.cutting.oracle import Oracle
from torchopt_lab.cutting.published import Exact, Stochastic
from torchopt_lab.cutting.search import Search, Setting
from torchopt_lab.cutting.state import CuttingState, first_state
from torchopt_lab.mip.backend import BackendFactory
from torchopt_lab.mip.choice import backend_factory

METHODS: dict[str, type[Search]] = {"hybrid": Hybrid, "exact": Exact, "stochastic": Stochastic}
_WORTH_SAMPLING = 8
"""Sampling saves the default method nothing unless the data has this many times the rows of a sample."""


@dataclass(frozen=True)
class Method:
    """How to search. `sample_size` is by default the published 10 sqrt(N) rows."""

    name: str = "hybrid"
    sample_size: int | None = None
    backend: str | BackendFactory = "cbc"
    seed: int = 0

    def __post_init__(self) -> None:
        checks.one_of("method", self.name, METHODS)
        backend_factory(self.backend)
        object.__setattr__(self, "seed", checks.whole_number("seed", self.seed, 0))
        if self.sample_size is not None:
            object.__setattr__(self, "sample_size", checks.whole_number("sample_size", self.sample_size, 1))

    def rows_to_draw(self, n_rows: int | None) -> int | None:
        """None where every cut is on all the rows."""
        if n_rows is None or self.name == "exact":
            return None
        size = self.sample_size or math.ceil(10 * math.sqrt(n_rows))
        worthwhile = n_rows > (_WORTH_SAMPLING * size if self.name == "hybrid" and self.sample_size is None else size)
        return size if worthwhile else None


class Answer(NamedTuple):
    """`objective` is on all the data. A limit met before any feasible `point` is FAILED, with a valid `bound`."""

    point: Tensor | None
    objective: float
    bound: float | None
    gap: float | None
    status: Status


class OuterApproximation:
    """The solver of one problem.

    Args:
        starts: (m, size) points to cut first; the best feasible one is the first incumbent. They are rounded and
            moved within the bounds. By default, the point nearest to zero.
        lower_bound: A value that the objective is known not to fall below on the domain.
        negligible: The gap is relative to the objective, or to this if it is larger. Where the optimum may be zero,
            pass the size below which it counts as zero.
        processes: Of several, only the leader needs a backend.
    """

    def __init__(
        self,
        domain: Domain,
        oracle: Oracle,
        method: Method,
        *,
        starts: Tensor | None = None,
        lower_bound: float = -math.inf,
        negligible: float = 0.0,
        processes: Processes = ALONE,
    ) -> None:
        self.method, self.region, self.group = method, Region.of(domain), LeaderAndFollowers(oracle, processes)
        given = np.zeros((1, self.region.size)) if starts is None else starts.detach().cpu().double().numpy()
        self.setting = Setting(
            domain,
            oracle,
            Master(self.region, method.backend),
            np.unique(self.region.snap(given.reshape(-1, self.region.size)), axis=0),
            float(lower_bound),
            float(negligible),
            method.rows_to_draw(oracle.n_rows),
            method.seed,
        )

    def start(self) -> CuttingState:
        sampled = self.method.name == "stochastic" or self.setting.sample_size is not None
        return first_state(self.region.size, self.setting.lower_bound, sampled)

    def step(self, state: CuttingState, budget: Budget) -> CuttingState:
        def advance(search: Search) -> None:
            search.round += 1
            if (self.region.lower > self.region.upper).any():
                search.end(Status.INFEASIBLE)
            if search.verdict is None:
                search.advance()

        return self._on_leader(state, budget, advance)

    def measure(self, state: CuttingState) -> Measure:
        """The error is the gap; it is NaN, which also ends a run, when the search can go no further."""
        if state.verdict is not None:
            error = math.nan if state.verdict in (Status.LIMIT, Status.FAILED) else 0.0
        else:
            error = math.inf if state.sampled else relative_gap(state.objective, state.bound, self.setting.negligible)
        numbers = torch.from_numpy(np.array([state.objective, error, state.bound])).to(self.setting.oracle.device)
        return Measure(numbers[0], numbers[1], None if self.method.name == "stochastic" else numbers[2])

    def finish(self, state: CuttingState, budget: Budget) -> Answer:
        """The best answer in a state, which costs a pass over the data if its cuts are sampled."""
        status = Status.LIMIT if state.verdict is None else Status(state.verdict)
        proves = self.method.name != "stochastic"
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            value = math.inf if status == Status.INFEASIBLE else -math.inf
            return Answer(None, value, value if proves else None, math.nan if proves else None, status)
        if state.sampled:
            state = self._on_leader(state, budget, lambda search: search.conclude())
        point = None if state.incumbent is None else state.incumbent.to(self.setting.oracle.device)
        if point is None:
            status = Status.FAILED
        if not proves:
            return Answer(point, state.objective, None, None, status)
        gap = relative_gap(state.objective, state.bound, self.setting.negligible)
        proved = point is not None and gap <= budget.tol
        return Answer(point, state.objective, state.bound, gap, Status.OPTIMAL if proved else status)

    def result(self, ran: Run[CuttingState], budget: Budget) -> Result[Tensor]:
        """`finish` as a float64 result. Without an answer, the solution is NaN."""
        point, objective, bound, gap, status = self.finish(ran.state, budget)
        missing = torch.full((self.region.size,), math.nan, dtype=torch.float64, device=self.setting.oracle.device)
        return build_result(
            Result,
            budget,
            ran.history,
            solution=missing if point is None else point,
            objective=missing.new_tensor(objective),
            bound=None if bound is None else missing.new_tensor(bound),
            gap=None if gap is None else missing.new_tensor(gap),
            status=missing.new_tensor(int(status), dtype=torch.long),
        )

    def solve(self, budget: Budget, state: CuttingState | None = None) -> tuple[Answer, tuple[Record, ...]]:
        ran = run(self, budget, state, self.group.processes.reduce)
        return self.finish(ran.state, budget), ran.history

    def _on_leader(self, state: CuttingState, budget: Budget, work: Callable[[Search], None]) -> CuttingState:
        def task(evaluate: Evaluate) -> CuttingState:
            search = METHODS[self.method.name](self.setting, state, evaluate, budget)
            with np.errstate(over="ignore", invalid="ignore"):
                work(search)
            return search.close()

        with solving(self.setting.oracle.device):
            return self.group.decide(task)
