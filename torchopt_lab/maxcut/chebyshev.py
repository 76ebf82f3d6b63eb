"""The action of a matrix exponential, through Chebyshev polynomials."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.special import ive
from torch import Tensor

_NEGLIGIBLE = 1e-6
"""Smaller coefficients are far under the sketch's own error."""


def exp_times(apply: Callable[[Tensor], Tensor], low: float, high: float, power: float, vectors: Tensor) -> Tensor:
    """exp(power Y) vectors, for `power` >= 0 and a symmetric Y whose eigenvalues lie from `low` to `high`."""
    centre, half = (high + low) / 2, (high - low) / 2
    degrees = np.arange(math.ceil(10 * math.sqrt(power * half)) + 20)
    coefficients = 2 * math.exp(power * high) * ive(degrees, power * half)
    coefficients = coefficients[: max(np.count_nonzero(coefficients >= _NEGLIGIBLE), 2)].tolist()
    previous, current = vectors, torch.add(apply(vectors), vectors, alpha=-centre).div_(half)
    result = (vectors * (coefficients[0] / 2)).add_(current, alpha=coefficients[1])
    for coefficient in coefficients[2:]:
        following = torch.add(apply(current), current, alpha=-centre).mul_(2 / half).sub_(previous)
        previous, current = current, following
        result.add_(current, alpha=coefficient)
    return result
