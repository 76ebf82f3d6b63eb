"""The knapsack as the cutting-plane solver sees it: minimise penalty * mean_j max(0, W_j . z - capacity) - r . z."""

import math

import torch
from torch import Tensor

from torchopt_lab.core.rows import Rows, Sample
from torchopt_lab.cutting.domain import Domain
from torchopt_lab.cutting.outer_approximation import Method, OuterApproximation
from torchopt_lab.linear.problem import negligible_value

_CHUNK_CELLS = 2**19
"""The numbers in one chunk of scenarios and its loads: 4 MB, which stays in the cache."""
_BLOCKS = 16
"""A chunk is multiplied as a batch of this many blocks, since threads share one long, thin product badly."""


class KnapsackOracle:
    fractional = True

    def __init__(self, rewards: Tensor, scenarios: Rows, capacity: float, penalty: float) -> None:
        self.rewards, self.scenarios, self.capacity, self.penalty = rewards.double(), scenarios, capacity, penalty
        self.device = rewards.device
        self.n_rows: int | None = scenarios.total

    def __call__(self, points: Tensor, sample: Sample | None) -> tuple[Tensor, Tensor]:
        count, items = points.shape

        def total_of(weights: Tensor) -> Tensor:
            blocks = weights.unflatten(0, (math.gcd(len(weights), _BLOCKS), -1))
            overloaded = torch.bmm(points.expand(len(blocks), -1, -1), blocks.mT).gt_(self.capacity)
            return torch.cat([overloaded @ blocks, overloaded.sum(2, keepdim=True)], 2).sum(0)

        # A power of two, which divides into blocks that suit the vector units.
        length = 1 << (_CHUNK_CELLS // (count + items)).bit_length()
        means = self.scenarios.mean(total_of, (count, items + 1), length, sample)
        weights, share = means[:, :-1], means[:, -1]
        excess = (weights * points).sum(1) - self.capacity * share
        return self.penalty * excess - points @ self.rewards, self.penalty * weights - self.rewards


def knapsack_solver(oracle: KnapsackOracle, method: Method, warm_start: Tensor | None = None) -> OuterApproximation:
    """The solver of one problem. Its objective and bound are the knapsack's with the sign changed."""
    rewards = oracle.rewards
    nothing = torch.zeros_like(rewards)
    return OuterApproximation(
        Domain(len(rewards)),
        oracle,
        method,
        starts=nothing if warm_start is None else torch.stack([nothing, warm_start.to(nothing)]),
        negligible=negligible_value(rewards).item(),
        processes=oracle.scenarios.processes,
    )
