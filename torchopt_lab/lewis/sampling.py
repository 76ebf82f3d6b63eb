"""Sampling rows by their Lewis weights, so that |S A x|_p stays close to |A x|_p for every x."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.indexing import members
from torchopt_lab.core.precision import TINY


class RowSample(NamedTuple):
    """The indices of some `rows` (..., s), each times its `scale` (..., s). In a batch, a scale of zero is padding."""

    rows: Tensor
    scale: Tensor

    def apply(self, A: Tensor) -> Tensor:
        """The sampled, scaled rows of A (..., m, n), as (..., s, n)."""
        kept = A.expand(*self.rows.shape[:-1], *A.shape[-2:]).take_along_dim(self.rows.unsqueeze(-1), -2)
        return kept * self.scale.unsqueeze(-1)


def sampling_tol(p: float) -> float:
    """The residual that leaves weights within about a tenth, which samples as well as exact ones do."""
    return 0.1 * min(1, 2 / p)


def probabilities(weights: Tensor, size: int) -> Tensor:
    """min(1, c w), with c such that they add up to `size`; 1 for every positive weight if there are too few."""
    if size >= weights.shape[1]:
        return (weights > 0).to(weights.dtype)
    falling = weights.sort(descending=True).values
    tails = falling.flip(1).cumsum(1).flip(1)[:, :size]
    # Capping the k heaviest rows leaves size - k for the rest, and the right k gives the largest factor.
    left = torch.arange(size, 0, -1, device=weights.device)
    factor = (left / tails.clamp(min=TINY)).amax(1, keepdim=True)
    return (factor * weights).clamp_(max=1)


def sample_rows(weights: Tensor, p: float, size: int, seed: int) -> RowSample:
    """Keeps each row by its own coin, `size` of them on average, and scales it by its probability^(-1/p)."""
    chance = probabilities(weights.detach().double(), size)
    index, real = members(randomness.uniform(randomness.stream(seed), chance.shape[1:], chance) < chance)
    index, order = index.sort()
    return RowSample(index, torch.where(real.gather(1, order), chance.gather(1, index).pow(-1 / p), 0.0))
