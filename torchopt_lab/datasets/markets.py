"""Simulated auctions, for tests, benchmarks and examples."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_Draw = Callable[[np.random.Generator, tuple[int, int]], tuple[np.ndarray, np.ndarray]]


class Market(NamedTuple):
    values: Tensor
    rival_bids: Tensor
    budget: float


def _tied(values: np.ndarray, random: np.random.Generator, mean: float, spread: float) -> tuple[np.ndarray, np.ndarray]:
    return values, values * random.lognormal(mean, spread, values.shape)


_MARKETS: dict[str, tuple[_Draw, float]] = {
    "A": (lambda random, shape: (random.random(shape) / 2, random.random(shape)), 1.0),
    "B": (lambda random, shape: (random.random(shape), random.random(shape)), 0.05),
    "C": (lambda random, shape: _tied(random.random(shape) / 2, random, 0.3, 0.4), 1.0),
    "D": (lambda random, shape: _tied(0.01 * random.lognormal(size=shape), random, 0.7, 1.0), 0.006),
    "Beta(2, 5) against Beta(2, 2)": (
        lambda random, shape: (random.beta(2, 5, shape), random.beta(2, 2, shape)),
        0.001,
    ),
    "Beta(2, 5) against Beta(2, 5)": (
        lambda random, shape: (random.beta(2, 5, shape), random.beta(2, 5, shape)),
        0.001,
    ),
    "Beta(5, 2) against Beta(2, 5)": (
        lambda random, shape: (random.beta(5, 2, shape), random.beta(2, 5, shape)),
        0.001,
    ),
    "Beta(2, 2) against Beta(5, 2)": (
        lambda random, shape: (random.beta(2, 2, shape), random.beta(5, 2, shape)),
        0.001,
    ),
}
STANDARD, TINY_BUDGETS = tuple(_MARKETS)[:4], tuple(_MARKETS)[4:]


def market(name: str, campaigns: int, rounds: int, seed: int, jump: float = 1.0) -> Market:
    """Amounts capped at 1. `jump` multiplies the rival bids of the second half."""
    draw, budget_per_round = _MARKETS[name]
    values, rival_bids = draw(np.random.default_rng(seed), (campaigns, rounds))
    rival_bids[:, rounds // 2 :] *= jump
    capped = [torch.from_numpy(part.clip(max=1)) for part in (values, rival_bids)]
    return Market(capped[0], capped[1], budget_per_round * rounds)
