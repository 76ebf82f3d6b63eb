"""The few functions that the policies need, for tensors, NumPy arrays and plain numbers.

A replay is a long chain of tiny operations, so their overhead is its whole cost. The policies are written once, and
run on the cheapest of these that can hold the data.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core.launches import is_host

Amount = Any
"""One number for each campaign, in the form that the arithmetic works on."""


class Arithmetic(NamedTuple):
    minimum: Callable[..., Amount]
    clip: Callable[..., Amount]
    where: Callable[..., Amount]
    exp: Callable[..., Amount]
    log: Callable[..., Amount]
    sqrt: Callable[..., Amount]
    take: Callable[[Tensor, torch.Size], Any]
    """Converts a tensor whose last dimensions are the given shape of the campaigns."""
    give: Callable[[Any], Tensor]
    """Converts a list of amounts to a tensor with the list's axis first."""


def _from_numbers(amounts: Any) -> Tensor:
    return torch.from_numpy(np.array(amounts, dtype=np.float64))


TENSORS = Arithmetic(
    torch.minimum, torch.clamp, torch.where, torch.exp, torch.log, torch.sqrt, lambda tensor, _: tensor, torch.stack
)
ARRAYS = Arithmetic(
    np.minimum,
    lambda amount, low, high: np.minimum(np.maximum(amount, low), high),
    np.where,
    np.exp,
    np.log,
    np.sqrt,
    lambda tensor, _: tensor.detach().contiguous().numpy(),
    _from_numbers,
)
NUMBERS = Arithmetic(
    min,
    lambda amount, low, high: low if amount < low else high if amount > high else amount,
    lambda condition, one, other: one if condition else other,
    math.exp,
    math.log,
    math.sqrt,
    lambda tensor, shape: tensor.reshape(tensor.shape[: tensor.ndim - len(shape)]).tolist(),
    _from_numbers,
)


def cheapest(device: torch.device, campaigns: int) -> Arithmetic:
    return TENSORS if not is_host(device) else NUMBERS if campaigns == 1 else ARRAYS
