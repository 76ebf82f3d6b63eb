"""Solving a batch of knapsack problems."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.precision import solving
from torchopt_lab.core.result import Result
from torchopt_lab.core.rows import Rows
from torchopt_lab.cutting.batch import solve_each
from torchopt_lab.cutting.outer_approximation import Method, OuterApproximation
from torchopt_lab.knapsack.enumeration import enumerated, is_small
from torchopt_lab.knapsack.oracle import KnapsackOracle, knapsack_solver
from torchopt_lab.knapsack.problem import Knapsacks


@dataclass(frozen=True)
class Plan:
    method: Method
    limits: Limits
    enumerate_small: bool

    def solve(self, problems: Knapsacks, budget: Budget, warm_start: Tensor | None = None) -> Result[Tensor]:
        """In float64, with one batch dimension and no gradient."""
        with solving(problems.rewards.device):
            if self.enumerate_small and is_small(problems):
                return enumerated(problems, budget)
            capacity, penalty = problems.capacity.item(), problems.penalty.item()

            def solver(index: int) -> OuterApproximation:
                rows = Rows(problems.scenarios_of(slice(index, index + 1)).unbind())
                oracle = KnapsackOracle(problems.rewards[index], rows, capacity, penalty)
                return knapsack_solver(oracle, self.method, None if warm_start is None else warm_start[index])

            least = solve_each(solver, len(problems.rewards), budget)
        history = tuple(
            record._replace(objective=_negated(record.objective), bound=_negated(record.bound))
            for record in least.history
        )
        return replace(least, objective=_negated(least.objective), bound=_negated(least.bound), history=history)


def _negated(value: Any) -> Any:
    # Subtracted from zero, so that an empty knapsack is not worth -0.
    return None if value is None else 0 - value
