"""The stochastic knapsack as a layer."""

from typing import ClassVar

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.finishing import in_dtype, unflatten
from torchopt_lab.core.inputs import read_start
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.result import Result, accept
from torchopt_lab.cutting.outer_approximation import METHODS, Method
from torchopt_lab.knapsack.gradient import attach
from torchopt_lab.knapsack.problem import expected_penalty, read_knapsacks
from torchopt_lab.knapsack.solve import Settings
from torchopt_lab.linear.surrogate import Surrogate
from torchopt_lab.mip.backend import BackendFactory
from torchopt_lab.modules.base import hold


class StochasticKnapsack(Layer):
    """Maximises rewards . z - penalty * mean_j max(0, scenarios[j] . z - capacity) over z in {0, 1}^items.

    `rewards` is (..., items) and `scenarios` is (..., scenarios, items); leading dimensions broadcast. The layer
    returns z, whose gradient is zero unless a `surrogate` is named. `solve(...).objective` has the envelope gradient
    in the rewards, the scenarios, `capacity` and `penalty`, and `bound` lies above it.

    Args:
        capacity: At least zero: a number, or a tensor that broadcasts with the batch.
        penalty: Likewise: the cost of each unit of expected overload.
        method: `auto` scores every choice of a small problem, uses dynamic programming for one scenario of whole
            weights, and branch and bound for up to 64 items and half a million weights. Beyond that it is `hybrid`,
            which samples first and then proves on all scenarios. `exact` and `stochastic` are the published cuts; the
            second proves nothing.
        surrogate: `interpolation` (Vlastelica et al., 2020) or `perturbation` (Berthet et al., 2020).
        smoothing: The first surrogate's lambda, or the standard deviation of the second's noise on the rewards.
        draws: How many noisy problems `perturbation` solves in a backward pass.
        sample_size: Scenarios in a sample; 10 sqrt(N) by default.
        backend: `cbc` or `highs`, which solves the master problem.
        tol: The relative gap at which the answer counts as proved.
        max_iter: Rounds of cuts or of branching, for each problem.
        time_limit: Seconds, for the whole batch.
        seed: Fixes the samples and the noise. Global random state is not touched.

    Raises:
        InputError: If a setting is out of range.

    References:
        - D. Bertsimas and M. L. Li, "Stochastic Cutting Planes for Data-Driven Optimization", 2022.
          <https://arxiv.org/abs/2103.02506>
        - M. Vlastelica et al., "Differentiation of Blackbox Combinatorial Solvers", 2020.
          <https://arxiv.org/abs/1912.02175>
        - Q. Berthet et al., "Learning with Differentiable Perturbed Optimizers", 2020.
          <https://arxiv.org/abs/2002.08676>

    Examples:
        >>> layer = StochasticKnapsack(capacity=10, penalty=4)
        >>> layer(torch.tensor([6.0, 5.0, 4.0]), torch.tensor([[5.0, 2.0, 4.0], [5.0, 9.0, 5.0]]))
        tensor([1., 0., 1.])
    """

    capacity: Tensor | float
    penalty: Tensor | float
    _own_dims: ClassVar = {"rewards": 1, "scenarios": 2, "capacity": 0, "penalty": 0}
    maximize = True
    """Tells `SPOPlusLoss`, `Perturbed` and `Interpolated` that the first input is a reward."""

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
        backend: str | BackendFactory = "cbc",
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = 60.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        hold(self, "capacity", checks.penalty("capacity", capacity, per_item=True))
        hold(self, "penalty", checks.penalty("penalty", penalty, per_item=True))
        auto = checks.one_of("method", method, ("auto", *METHODS)) == "auto"
        cuts = Method("hybrid" if auto else method, sample_size, backend, seed)
        self._limits = Limits(tol, max_iter, time_limit)
        self._cuts, self._enumerate_small = cuts, auto
        self._surrogate = Surrogate(surrogate, smoothing, draws)

    def forward(self, rewards: Tensor, scenarios: Tensor) -> Tensor:
        return accept(self.solve(rewards, scenarios), "StochasticKnapsack")

    def solve(self, rewards: Tensor, scenarios: Tensor, *, warm_start: Tensor | None = None) -> Result[Tensor]:
        """Solves a problem or a batch of them.

        Args:
            rewards: (..., items).
            scenarios: (..., scenarios, items), the weights of the items.
            warm_start: A choice to try first.

        Returns:
            The 0/1 choice with its value, an upper bound, the gap and the status.

        Raises:
            InputError: If an input is not finite, the shapes do not match, or the batch would not fit in memory.
        """
        budget, settings = Budget(self._limits), Settings(self._cuts, self._limits, self._enumerate_small)
        problems, shape = read_knapsacks(rewards, scenarios, self.capacity, self.penalty)
        device, items = problems.rewards.device, problems.rewards.shape[1]
        if warm_start is not None:
            warm_start = read_start(checks.as_tensor("warm_start", warm_start).to(device), shape, items, "item", device)
        result = attach(settings.solve(problems, budget, warm_start), problems, settings, self._surrogate)
        return unflatten(in_dtype(result, torch.promote_types(problems.rewards.dtype, problems.scenarios.dtype)), shape)

    def _other_terms(self, choices: Tensor, scenarios: Tensor) -> Tensor:
        return -expected_penalty(choices, scenarios, self.capacity, self.penalty)

    def extra_repr(self) -> str:
        return f"capacity={self.capacity}, penalty={self.penalty}"
