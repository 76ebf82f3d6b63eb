"""Cholesky factors of batched Gram matrices, which stay finite when a matrix is singular."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchopt_lab.core.precision import TINY

_SHIFT = 2e-15
"""Per column, about ten units of float64's rounding: more than forming and factoring a Gram matrix can lose."""
_STEADY_CONDITION = 1e3
"""A Gram matrix whose scaled condition number is below this gives its inverse root to about 13 digits."""


def shifted_cholesky(gram: Tensor) -> Tensor:
    """The lower factor, after adding a few units of rounding to the diagonal in place."""
    gram.diagonal(dim1=-2, dim2=-1).mul_(1 + _SHIFT * gram.shape[-1]).add_(TINY)
    return torch.linalg.cholesky_ex(gram).L


def retried_cholesky(matrices: Tensor, shifts: Iterable[float]) -> Tensor:
    """The lower factors of (B, k, k) matrices, of which rounding may have cost some their definiteness.

    Those have their diagonals raised by each relative shift in turn (after Nocedal and Wright, Algorithm 3.3).
    """
    factor, failed = torch.linalg.cholesky_ex(matrices)
    for shift in shifts:
        if not failed.any():
            break
        added = matrices.diagonal(dim1=1, dim2=2) * (shift * failed.bool().to(matrices.dtype))[:, None]
        matrices = matrices + added.diag_embed()
        factor, failed = torch.linalg.cholesky_ex(matrices)
    return factor


def twice_tried_cholesky(matrices: Tensor, shift: float) -> Tensor:
    """`retried_cholesky` with one shift, without a wait to learn whether any matrix needs it. They are overwritten."""
    factor, failed = torch.linalg.cholesky_ex(matrices)
    matrices.diagonal(dim1=1, dim2=2).mul_(1 + shift)
    return torch.linalg.cholesky_ex(matrices).L.where(failed.bool()[:, None, None], factor)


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
