"""Norms of vectors of any size."""

import torch
from torch import Tensor

from torchopt_lab.core.precision import TINY


def lengths(tensor: Tensor, dim: int, p: float = 2.0) -> Tensor:
    """p-norms that neither overflow nor underflow. `dim` is kept."""
    size = tensor.detach().abs().amax(dim, keepdim=True).clamp_(min=TINY)
    return torch.linalg.vector_norm(tensor / size, p, dim, keepdim=True) * size
