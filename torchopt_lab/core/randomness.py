"""Random numbers that follow from a seed alone: the same on every device, and after a resume."""

import numpy as np
import torch
from torch import Tensor

_SPLIT_POSITION = 2**32 - 2
"""No iteration has this number, so a split is independent of every draw that a solver makes."""


def stream(seed: int, *position: int) -> np.random.Generator:
    """The generator for one place in a run, such as an iteration. A checkpoint therefore needs no random state."""
    return np.random.default_rng([seed, *position])


def normal(generator: np.random.Generator, shape: tuple[int, ...], like: Tensor) -> Tensor:
    return torch.from_numpy(generator.standard_normal(shape)).to(like.device, like.dtype)


def uniform(generator: np.random.Generator, shape: tuple[int, ...], like: Tensor) -> Tensor:
    return torch.from_numpy(generator.random(shape)).to(like.device, like.dtype)


def subset(generator: np.random.Generator, population: int, size: int, device: torch.device) -> Tensor:
    """Distinct indices below `population` in increasing order: `size` of them, or all if there are fewer."""
    chosen = generator.choice(population, min(size, population), replace=False, shuffle=False)
    return torch.from_numpy(np.sort(chosen)).to(device)


def own_subset(generator: np.random.Generator, population: int, size: int, own: range, device: torch.device) -> Tensor:
    """The members of a `subset` that lie in one process's range, counted from its start."""
    chosen = subset(generator, population, size, device) - own.start
    return chosen[(chosen >= 0) & (chosen < len(own))]


def held_out(count: int, share: float, seed: int) -> np.ndarray:
    """A mask of `share` of `count` items, which always leaves one."""
    mask = np.zeros(count, dtype=bool)
    mask[stream(seed, _SPLIT_POSITION).choice(count, min(round(share * count), count - 1), replace=False)] = True
    return mask
