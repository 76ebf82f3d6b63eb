"""The stochastic knapsack as a layer."""

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.result import Result, accept
from torchopt_lab.cutting.batch import shaped, starting_points
from torchopt_lab.cutting.outer_approximation import METHODS, Method
from torchopt_lab.knapsack.gradients import Choice, Surrogate, Value
from torchopt_lab.knapsack.problem import checked
from torchopt_lab.knapsack.solve import Plan
from torchopt_lab.modules.base import hold


class StochasticKnapsack(Layer):
    """Maximises rewards . z - penalty * mean_j max(0, scenarios[j] . z - capacity) over z in {0, 1}^items.

    `rewards` is (..., items) and `scenarios` is (..., scenarios, items); leading dimensions broadcast. The layer
    returns z, whose gradient is zero unless a `surrogate` is named. `solve(...).objective` has the envelope gradient
    in the rewards, the scenarios, `capacity` and `penalty`, and `bound` lies above it. The problem and the published
    methods are in chapter 4 of Li's thesis.

    Args:
        capacity, penalty: Numbers or scalar tensors, at least zero.
        method: `auto` scores every choice of a small problem, and is otherwise `hybrid`, which samples first and then
            proves on all scenarios. `exact` and `stochastic` are the published cuts; the second proves nothing.
        surrogate: `interpolation` (Vlastelica et al., 2020) or `perturbation` (Berthet et al., 2020).
        smoothing: The first surrogate's lambda, or the standard deviation of the second's noise on the rewards.
        draws: How many noisy problems `perturbation` solves in a backward pass.
        sample_size, backend, tol, max_iter, time_limit, seed: As for `CuttingPlanes`.

    >>> layer = StochasticKnapsack(capacity=10, penalty=4)
    >>> layer(torch.tensor([6.0, 5.0, 4.0]), torch.tensor([[5.0, 2.0, 4.0], [5.0, 9.0, 5.0]]))
    tensor([1., 0., 1.])
    """

    capacity: Tensor | float
    penalty: Tensor | float

    def __init__(
        self,
        capacity: float | Tensor,
        penalty: float | Tensor,
        *,
        method: str = "auto",
        surrogate: str | None = None,
        smoothing: float = 1.0,
        draws: int = 16,
        sample_size: int | None = None,
        backend: str = "cbc",
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = 60.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        hold(self, "capacity", checks.penalty("capacity", capacity))
        hold(self, "penalty", checks.penalty("penalty", penalty))
        auto = checks.one_of("method", method, ("auto", *METHODS)) == "auto"
        cuts = Method("hybrid" if auto else method, sample_size, backend, seed)
        self._limits = Limits(tol, max_iter, time_limit)
        self._cuts, self._enumerate_small = cuts, auto
        self._surrogate = Surrogate(surrogate, smoothing, draws)

    def forward(self, rewards: Tensor, scenarios: Tensor) -> Tensor:
        return accept(self.solve(rewards, scenarios), "StochasticKnapsack")

    def solve(self, rewards: Tensor, scenarios: Tensor, *, warm_start: Tensor | None = None) -> Result[Tensor]:
        """`warm_start` is a choice to try first."""
        budget, plan = Budget(self._limits), Plan(self._cuts, self._limits, self._enumerate_small)
        problems, shape = checked(rewards, scenarios, self.capacity, self.penalty)
        if warm_start is not None:
            warm_start = starting_points(warm_start, shape, problems.rewards.shape[1], problems.rewards.device)
        result = plan.solve(problems, budget, warm_start)
        dtype = torch.promote_types(problems.rewards.dtype, problems.scenarios.dtype)
        choice = Choice.apply(plan, self._surrogate, result.solution, *problems)
        value = Value.apply(result.objective, result.solution, *problems)
        return shaped(result, choice.reshape(*shape, -1).to(dtype), value.to(dtype), shape)

    def extra_repr(self) -> str:
        return f"capacity={self.capacity}, penalty={self.penalty}"
