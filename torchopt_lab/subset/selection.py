"""One interface to the methods that choose a support: start, step and measure as any solver, then `finish`."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchopt_lab.core.finishing import relative_gap
from torchopt_lab.core.loop import Budget, Limits, Measure, Solver, State, watch
from torchopt_lab.core.processes import ALONE, Processes
from torchopt_lab.core.result import Status
from torchopt_lab.core.state import checkpointed
from torchopt_lab.cutting import outer_approximation as engine
from torchopt_lab.cutting.state import CuttingState
from torchopt_lab.subset import swaps
from torchopt_lab.subset.problem import Problem
from torchopt_lab.subset.published import LinearOracle, SubsetOracle
from torchopt_lab.subset.rules import Rules
from torchopt_lab.subset.search import BranchAndBound, SearchState

_LEAST_FEASIBILITY_SECONDS = 1.0
"""The search for a first feasible support gets this long whatever the time limit, since an answer needs one."""
_FEASIBILITY_GAP = 0.5
"""That support is only a start for the swaps, so it need not be nearly optimal."""
_LEAST_REWARD = 1e-3
"""Added to each column's relative gain in that search, so that it prefers a larger support."""


class Selection(NamedTuple):
    """Sorted columns. `status` is what holds if the gap of the recomputed objective is not within the tolerance."""

    support: Tensor | None
    bound: float | None
    status: Status

    def certificate(self, objective: Tensor, negligible: float, tol: float) -> dict[str, Any]:
        """A result's objective, bound, gap and status, given the objective recomputed from the data."""
        bound, gap, status = self.bound, None, self.status
        if bound is not None and self.support is None:
            gap = math.nan if status == Status.INFEASIBLE else math.inf
        elif bound is not None:
            bound = min(bound, objective.item())
            gap = relative_gap(objective.item(), bound, negligible)
            status = Status.OPTIMAL if gap <= tol else status
        return {
            "objective": objective,
            "bound": None if bound is None else objective.new_tensor(bound),
            "gap": None if gap is None else objective.new_tensor(gap),
            "status": objective.new_tensor(int(status), dtype=torch.long),
        }


class Selector(Solver[State], Protocol[State]):
    def finish(self, state: State, budget: Budget) -> Selection: ...


class TreeSelector(BranchAndBound):
    """Branch and bound, from a feasible support if one can be found."""

    def __init__(
        self,
        problem: Problem,
        rules: Rules,
        warm_start: Tensor | None,
        method: engine.Method,
        budget: Budget,
        processes: Processes = ALONE,
        wanted: int = 1,
    ) -> None:
        starts, self.infeasible = _starts(problem, rules, warm_start, method, budget, processes)
        super().__init__(problem, rules, starts, method.seed, processes, wanted)

    def start(self) -> SearchState:
        state = super().start()
        return replace(state, relaxation_nodes=state.relaxation_nodes.take(slice(0))) if self.infeasible else state

    def finish(self, state: SearchState, budget: Budget) -> Selection:
        return self.ranked(state)[0]

    def ranked(self, state: SearchState) -> list[Selection]:
        """Each bound holds for the supports other than those before it."""
        least, found = self.least_bound(state), []
        for value, groups in state.entries:
            support = self.rules.groups.columns(self.rules.forced.new_tensor(groups)).sort().values
            bound = self.problem.safe_bound(min(least, value), support)
            found.append(Selection(support, bound, Status.LIMIT if state.has_open_nodes else Status.CONVERGED))
        if state.has_open_nodes:
            return found or [Selection(None, self.problem.safe_bound(least), Status.FAILED)]
        return found or [Selection(None, math.inf, Status.INFEASIBLE)]


@checkpointed()
class SwapState(NamedTuple):
    support: Tensor | None
    objective: float
    is_settled: bool


class SwapSelector:
    """Swaps alone, from the warm start if it is allowed."""

    def __init__(
        self,
        problem: Problem,
        rules: Rules,
        warm_start: Tensor | None,
        method: engine.Method,
        budget: Budget,
        processes: Processes,
    ) -> None:
        self.problem, self.rules, self.processes = problem, rules, processes
        self.starts, self.infeasible = _starts(problem, rules, warm_start, method, budget, processes)

    def start(self) -> SwapState:
        return SwapState(self.starts[-1] if self.starts else None, math.inf, not self.starts)

    def step(self, state: SwapState, budget: Budget) -> SwapState:
        if state.support is None:
            return state
        late = [False]

        def out_of_time() -> bool:
            late[0] = self.processes.any(budget.remaining == 0)
            return late[0]

        support = swaps.improve(self.problem, self.rules, state.support, out_of_time)
        return SwapState(support, self.problem.value(self.rules.groups.columns(support)), not late[0])

    def measure(self, state: SwapState) -> Measure:
        return Measure(*self.problem.ridge.new_tensor([state.objective, 0.0 if state.is_settled else math.inf]))

    def finish(self, state: SwapState, budget: Budget) -> Selection:
        if state.support is None:
            return Selection(None, None, Status.INFEASIBLE if self.infeasible else Status.FAILED)
        support = self.rules.groups.columns(state.support).sort().values
        return Selection(support, None, Status.CONVERGED if state.is_settled else Status.LIMIT)


class CutSelector(engine.OuterApproximation):
    """Outer approximation, whose bound is then made safe against rounding in the Gram matrices."""

    def __init__(
        self, oracle: SubsetOracle, rules: Rules, warm_start: Tensor | None, method: engine.Method, processes: Processes
    ) -> None:
        self.problem, self.groups = problem, groups = oracle.exact.problem, rules.groups
        starts = (
            None if warm_start is None else problem.ridge.new_zeros(1, groups.count).index_fill_(1, warm_start, 1.0)
        )
        super().__init__(
            rules.domain(),
            oracle,
            method,
            starts=starts,
            lower_bound=0.0,
            negligible=problem.negligible,
            processes=processes,
        )

    def finish(self, state: CuttingState, budget: Budget) -> Selection:  # type: ignore[override]
        point, _, bound, _, status = super().finish(state, budget)
        support = None if point is None else self.groups.columns(point.nonzero()[:, 0]).sort().values
        if bound is not None and support is not None:
            bound = self.problem.safe_bound(bound, support)
        status = Status.CONVERGED if status == Status.OPTIMAL else status
        return Selection(support, bound, status)


def _starts(
    problem: Problem,
    rules: Rules,
    warm_start: Tensor | None,
    method: engine.Method,
    budget: Budget,
    processes: Processes,
) -> tuple[list[Tensor], bool]:
    """Allowed supports from which to swap, and whether it is proved that there are none."""
    if starts := [start for start in (rules.forced, warm_start) if start is not None and rules.allow(start)]:
        return starts, False
    answer = _feasible_support(problem, rules, method, budget, processes)
    return [] if answer.point is None else [answer.point.nonzero()[:, 0]], answer.status == Status.INFEASIBLE


def _feasible_support(
    problem: Problem, rules: Rules, method: engine.Method, budget: Budget, processes: Processes
) -> engine.Answer:
    """By an integer program that rewards each column for what it gains alone."""
    useful = swaps.gains(problem, rules.forced, rules.groups, swaps=False)[0]
    oracle = LinearOracle(-_LEAST_REWARD - useful / useful.max().clamp(min=torch.finfo(useful.dtype).tiny))
    solver = engine.OuterApproximation(rules.domain(), oracle, replace(method, name="exact"), processes=processes)
    with watch(None):
        seconds = max(budget.remaining / 2, _LEAST_FEASIBILITY_SECONDS)
        return solver.solve(Budget(Limits(_FEASIBILITY_GAP, None, seconds)))[0]
