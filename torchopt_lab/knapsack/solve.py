"""The knapsack's one fit, which the layer and the trainer share, and batches of it."""

from dataclasses import dataclass, replace
from typing import TypeVar

from torch import Tensor

from torchopt_lab.core.in_turn import solve_in_turn, stack_results
from torchopt_lab.core.loop import Budget, Limits, Run
from torchopt_lab.core.precision import solving
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.result import Record, Result
from torchopt_lab.core.rows import Rows
from torchopt_lab.cutting.outer_approximation import Method
from torchopt_lab.cutting.state import CuttingState
from torchopt_lab.knapsack.enumeration import enumerated, is_small
from torchopt_lab.knapsack.oracle import KnapsackOracle, knapsack_solver
from torchopt_lab.knapsack.problem import Knapsacks

Value = TypeVar("Value", Tensor, Tensor | None)


def prepare(
    oracle: KnapsackOracle, method: Method, budget: Budget, warm_start: Tensor | None = None
) -> Prepared[Result[Tensor]]:
    """One problem by cutting planes, in float64. The solver minimises minus the value, which the user never sees."""
    solver = knapsack_solver(oracle, method, warm_start)

    def finish(run: Run[CuttingState]) -> Result[Tensor]:
        least = solver.result(run, budget)
        return replace(least, objective=_negated(least.objective), bound=_negated(least.bound))

    return Prepared(solver, finish, budget, oracle.device, oracle.scenarios.reduce, _as_maximum)


@dataclass(frozen=True)
class Settings:
    """How the layer solves, which its backward pass needs too."""

    method: Method
    limits: Limits
    enumerate_small: bool

    def solve(self, problems: Knapsacks, budget: Budget, warm_start: Tensor | None = None) -> Result[Tensor]:
        """In float64, with one batch dimension and no gradient."""
        with solving(problems.rewards.device):
            if self.enumerate_small and is_small(problems):
                return enumerated(problems, budget)
            capacity, penalty = problems.capacity.item(), problems.penalty.item()

            def solve_item(index: int, share: Budget) -> Result[Tensor]:
                rows = Rows(problems.scenarios_of(slice(index, index + 1)).unbind())
                oracle = KnapsackOracle(problems.rewards[index], rows, capacity, penalty)
                return prepare(oracle, self.method, share, None if warm_start is None else warm_start[index]).solve()

            return stack_results(solve_in_turn(solve_item, len(problems.rewards), budget), budget)


def _as_maximum(record: Record) -> Record:
    return record._replace(objective=_negated(record.objective), bound=_negated(record.bound))


def _negated(value: Value) -> Value:
    # Subtracted from zero, so that an empty knapsack is not worth -0.
    return value if value is None else 0 - value
