"""The random instances of Kleywegt, Shapiro and Homem-de-Mello, which Li's thesis uses."""

import torch
from torch import Tensor

from torchopt_lab.core import randomness


def published_instance(n_scenarios: int, items: int, seed: int = 0) -> tuple[Tensor, Tensor]:
    """float64 rewards uniform on [10, 20], and normal weights with means on [20, 30] and deviations on [5, 15]."""
    generator = randomness.stream(seed)
    rewards, means, deviations = (generator.uniform(low, low + 10, items) for low in (10, 20, 5))
    scenarios = generator.standard_normal((n_scenarios, items))
    scenarios *= deviations
    scenarios += means
    return torch.from_numpy(rewards), torch.from_numpy(scenarios)
