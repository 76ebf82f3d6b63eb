"""The knapsack's one fit, which the layer and the trainer share, and batches of it."""

from dataclasses import dataclass, replace
from typing import TypeVar

from torch import Tensor

from torchopt_lab.core.in_turn import solve_in_turn, stack_results
from torchopt_lab.core.launches import HOST, moved_together
from torchopt_lab.core.loop import Budget, Limits, Run
from torchopt_lab.core.precision import solving
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.result import Record, Result
from torchopt_lab.core.rows import Rows
from torchopt_lab.cutting.outer_approximation import Method
from torchopt_lab.cutting.state import CuttingState
from torchopt_lab.knapsack.branching import branched, suits_branching
from torchopt_lab.knapsack.enumeration import enumerated, is_small
from torchopt_lab.knapsack.oracle import KnapsackOracle, knapsack_solver
from torchopt_lab.knapsack.plain import tabulated, whole_weights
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
    """Whether the method is `auto`, which cuts only where the scenarios are many."""

    def solve(self, problems: Knapsacks, budget: Budget, warm_start: Tensor | None = None) -> Result[Tensor]:
        """In float64, with one batch dimension and no gradient."""
        with solving(problems.rewards.device):
            auto = self.enumerate_small
            if auto and (weights := whole_weights(problems)) is not None:
                return tabulated(problems, weights, budget)
            if auto and is_small(problems):
                return enumerated(problems, budget)

            device, is_compiled = problems.rewards.device, auto and suits_branching(problems)
            if is_compiled:
                problems, warm_start = moved_together((problems, warm_start), HOST)

            def solve_item(index: int, share: Budget) -> Result[Tensor]:
                own, start = problems.part(slice(index, index + 1)), None if warm_start is None else warm_start[index]
                if is_compiled:
                    return branched(own, share, start)
                terms = own.capacity.item(), own.penalty.item()
                oracle = KnapsackOracle(own.rewards[0], Rows(own.scenarios.unbind()), *terms)
                return prepare(oracle, self.method, share, start).solve()

            results = solve_in_turn(solve_item, len(problems.rewards), budget)
            return moved_together(stack_results(results, budget), device)


def _as_maximum(record: Record) -> Record:
    return record._replace(objective=_negated(record.objective), bound=_negated(record.bound))


def _negated(value: Value) -> Value:
    # Subtracted from zero, so that an empty knapsack is not worth -0.
    return value if value is None else 0 - value
