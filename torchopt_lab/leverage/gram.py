"""Cholesky factors of batched Gram matrices, which stay finite when a matrix is singular."""

from collections.abc import Callable

import torch
from torch import Tensor

_SHIFT = 2e-15
_STEADY_CONDITION = 1e3
TINY = 1e-300
ROUNDING = 8 * torch.finfo(torch.float64).eps
"""Times a condition number, the relative error that a change to orthonormal coordinates is taken to make."""


def shifted_cholesky(gram: Tensor) -> Tensor:
    """The lower factor, after adding a few units of rounding to the diagonal in place."""
    gram.diagonal(dim1=-2, dim2=-1).mul_(1 + _SHIFT * gram.shape[-1]).add_(TINY)
    return torch.linalg.cholesky_ex(gram).L


def cholesky_solver(factor: Tensor) -> Callable[[Tensor], Tensor]:
    """Solves L L' x = rhs for (B, k) right-hand sides. Unlike `torch.cholesky_solve`, it does not copy L."""

    def solve(rhs: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, rhs.unsqueeze(-1), upper=False)
        return torch.linalg.solve_triangular(factor.mT, half, upper=True).squeeze(-1)

    return solve


def inverse_root(gram: Tensor) -> tuple[Tensor, Tensor]:
    """The upper triangular W with W' gram W = I, and where that holds to near full precision.

    Elsewhere W still improves the conditioning by up to 1e14, so applying it and factoring again converges.
    """
    size = gram.shape[-1]
    identity = torch.eye(size, dtype=gram.dtype, device=gram.device)
    root = torch.linalg.solve_triangular(shifted_cholesky(gram.clone()).mT, identity, upper=True)
    inflation = (root.square().sum(-1) * gram.diagonal(dim1=-2, dim2=-1)).sum(-1)
    return root, inflation < _STEADY_CONDITION * size


def log_determinant(triangle: Tensor) -> Tensor:
    """log det(T T') for a triangular T with a positive diagonal."""
    return 2 * triangle.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def information(points: Tensor, weights: Tensor) -> Tensor:
    """sum_i w_i z_i z_i' for points (B, n, d)."""
    return torch.bmm(points.mT, points * weights.unsqueeze(-1))


def standardised(points: Tensor, weights: Tensor) -> Tensor:
    """The points in coordinates where their information matrix is the identity."""
    factor = shifted_cholesky(information(points, weights))
    return torch.linalg.solve_triangular(factor, points.mT, upper=False).mT


def take_rows(matrices: Tensor, index: Tensor) -> Tensor:
    """The rows `index` (B, s) of each of (B, n, d) matrices."""
    return matrices.gather(1, index.unsqueeze(-1).expand(-1, -1, matrices.shape[-1]))


def members(mask: Tensor) -> tuple[Tensor, Tensor]:
    """Where each row of a mask is true, padded to one length with other places, and which of those are real."""
    if len(mask) == 1 and len(index := mask[0].nonzero().mT[0]):
        return index[None], torch.ones_like(index[None], dtype=torch.bool)
    size = max(int(mask.sum(-1).max()), 1)
    real, index = mask.to(torch.uint8).topk(size)
    return index, real.bool()


def lengths(tensor: Tensor, dim: int, p: float = 2.0) -> Tensor:
    """p-norms that neither overflow nor underflow. `dim` is kept."""
    size = tensor.detach().abs().amax(dim, keepdim=True).clamp_(min=TINY)
    return torch.linalg.vector_norm(tensor / size, p, dim, keepdim=True) * size
