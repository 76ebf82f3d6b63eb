"""The compiled branch and bound of `tree`, for problems whose scenarios stay in the processor's cache."""

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core.finishing import build_result, relative_gap
from torchopt_lab.core.loop import Budget, Measure, off_the_clock, run
from torchopt_lab.core.result import Result, Status, status_where
from torchopt_lab.knapsack.problem import Knapsacks
from torchopt_lab.linear.problem import negligible_value

_MOST_WEIGHTS, _MOST_ITEMS = 2**19, 64
"""Beyond 4 MB of scenarios, cuts on samples are quicker. With more items, they find better choices sooner."""
_STEP_WEIGHTS = 2**24
"""The weights that the nodes of one step read, each counted once: some hundredths of a second."""
_NODE_SCENARIOS = 32
"""A node's other work is like that of this many more scenarios."""
_FEW_ITEMS = 16
"""Up to so many, the very best choice costs little more than one within the tolerance."""
_MARGIN = 0.99
"""Of the tolerance, so that the gap still meets it when it is recomputed."""


def suits_branching(problems: Knapsacks) -> bool:
    _, count, items = problems.scenarios.shape
    return items <= _MOST_ITEMS and count * items <= _MOST_WEIGHTS


class Branching:
    """The solver of one problem, on the host. Its state is the height of the stack, which it keeps itself."""

    def __init__(self, problem: Knapsacks, tol: float, warm_start: Tensor | None) -> None:
        with off_the_clock():
            from torchopt_lab.knapsack import tree

        self.kernels = tree
        rewards, scenarios = problem.rewards[0].detach().double(), problem.scenarios[0].detach().double()
        (count, items), capacity = scenarios.shape, problem.capacity.item()
        price, negligible = problem.penalty.item() / count, negligible_value(rewards).item()
        data = np.array(rewards.numpy()), np.array(scenarios.numpy().T, order="C")
        self.problem = tree.Problem(*data, capacity, price, _MARGIN * tol if items > _FEW_ITEMS else 0.0, negligible)
        self.nodes = max(_STEP_WEIGHTS // (items * (count + _NODE_SCENARIOS)), 1)
        self.tree = tree.Tree(
            fixed=np.full((items + 1, items), tree.FREE, np.int8),
            cuts=np.empty((items + 1, items + 1)),
            bounds=np.empty(items + 1),
            choice=np.zeros(items),
            values=np.zeros(2),
            free=np.empty(items, np.int64),
            trial=np.empty(items),
            new_cut=np.empty(items + 1),
            base=np.empty(count),
            loads=np.empty(count),
        )
        # The first cut counts no overload.
        self.tree.cuts[0], self.tree.bounds[0] = np.append(data[0], 0.0), data[0].clip(min=0).sum()
        if warm_start is not None:
            choice = warm_start.numpy() > 0.5
            value = data[0][choice].sum() - price * (data[1][choice].sum(0) - capacity).clip(min=0).sum()
            if value > 0:
                self.tree.choice[:], self.tree.values[tree.BEST] = choice, value

    def start(self) -> int:
        return 1

    def step(self, waiting: int, budget: Budget) -> int:
        # With no time left, a first dive still finds a good choice.
        nodes = self.nodes if budget.remaining else min(self.nodes, len(self.problem.rewards))
        return self.kernels.search(self.problem, self.tree, waiting, nodes)

    def measure(self, waiting: int) -> Measure:
        value = self.tree.values[self.kernels.BEST]
        bound = self.tree.bounds[:waiting].max(initial=self.tree.values.max())
        gap = relative_gap(-value, -bound, self.problem.negligible)
        return Measure(*torch.from_numpy(np.array([value, gap, bound])))


def branched(problem: Knapsacks, budget: Budget, warm_start: Tensor | None) -> Result[Tensor]:
    """A batch of one on the host, in float64. The result has no batch dimension."""
    solver = Branching(problem, budget.tol, warm_start)
    ended = run(solver, budget)
    last = ended.history[-1]
    return build_result(
        Result,
        budget,
        ended.history,
        solution=torch.from_numpy(solver.tree.choice),
        objective=last.objective,
        bound=last.bound,
        gap=last.error,
        status=status_where(ended.finished, Status.OPTIMAL, last.objective),
    )
