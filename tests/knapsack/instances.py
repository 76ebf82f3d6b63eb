import numpy as np
import torch

from tests.cutting.problems import grid
from torchopt_lab.datasets.knapsacks import published_instance


def value(choices, rewards, scenarios, capacity, penalty):
    return choices @ rewards - penalty * (choices @ scenarios.T - capacity).clamp(min=0).mean(-1)


def enumerated(rewards, scenarios, capacity, penalty):
    """The best value and its choice."""
    choices = grid(len(rewards)).to(rewards.device)
    best = value(choices, rewards, scenarios, capacity, penalty).max(0)
    return best.values, choices[best.indices]


def awkward(seed):
    """Small problems: ordinary, degenerate and badly scaled, in any units."""
    generator, items = np.random.default_rng(seed), 1 + seed % 7
    rewards, scenarios = published_instance(1 + seed * 7 % 60, items, seed)
    capacity, penalty = generator.uniform(0, 25 * items), 4.0
    match seed % 10:
        case 1:
            rewards, scenarios = rewards[:1].repeat(items), scenarios[:, :1].repeat(1, items)
        case 2:
            rewards, scenarios = rewards - 15, scenarios - 22
        case 3:
            rewards[::2], scenarios[:, ::3] = 0, 0
        case 4:
            capacity = 0.0
        case 5:
            penalty = 10.0 ** generator.integers(4, 13)
        case 6:
            sizes = torch.from_numpy(10 ** generator.uniform(-5, 5, items))
            rewards, scenarios = rewards * sizes, scenarios * sizes
        case 7:
            rewards, scenarios, capacity = rewards.round(), scenarios.round(), float(round(capacity))
        case 8:
            penalty = float(seed % 3) / 4
    money, mass = 10.0 ** generator.integers(-9, 10, 2)
    return rewards * money, scenarios * mass, capacity * mass, penalty * money / mass
