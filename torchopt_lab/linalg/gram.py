"""Weighted Gram matrices of batches of points."""

import torch
from torch import Tensor

from torchopt_lab.linalg.cholesky import shifted_cholesky


def information(points: Tensor, weights: Tensor) -> Tensor:
    """sum_i w_i z_i z_i' for points (B, n, d)."""
    return torch.bmm(points.mT, points * weights.unsqueeze(-1))


def standardised(points: Tensor, weights: Tensor) -> Tensor:
    """The points in coordinates where their information matrix is the identity."""
    factor = shifted_cholesky(information(points, weights))
    return torch.linalg.solve_triangular(factor, points.mT, upper=False).mT
