"""Solving (A_F' A_F) z = v, where each item has its own set F of free columns, and z is zero outside it."""

import torch
from torch import Tensor

from torchopt_lab.core.indexing import members
from torchopt_lab.core.precision import TINY
from torchopt_lab.linalg.cholesky import cholesky_solver
from torchopt_lab.linalg.conjugate_gradient import conjugate_gradient
from torchopt_lab.linalg.small_systems import solve_by_elimination_
from torchopt_lab.nnls.matrices import Dense, Sparse

_LEAST_PIVOT = 1e-8
"""Under this squared pivot, the normal equations have lost half of their digits and are not trusted."""
_NARROW, _MANY = 16, 256
"""So many systems, so small, are factored faster by vector operations across the batch than by LAPACK."""
_BLOCK_CELLS = 2**19
"""The most numbers in a temporary: 4 MB."""


def by_cholesky(matrix: Dense, free: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
    """The solutions, and where the free columns are independent enough for them to be trusted."""
    count, size = free.shape
    if size <= _NARROW and count >= _MANY and matrix.gram is not None:
        return _batch_last(matrix.gram, free, rhs)
    solution, trusted, sizes = torch.zeros_like(rhs), torch.empty_like(free[:, 0]), free.sum(1)
    breadth = size if matrix.gram is not None else matrix.shape[0]
    # Sets of like size go together, so that little is padding.
    for items in sizes.argsort().split(max(_BLOCK_CELLS // (breadth * max(int(sizes.max()), 1)), 1)):
        index, real = members(free[items])
        weight = real.to(rhs.dtype)
        gram = matrix.items(items).gram_of(index).mul_(weight.unsqueeze(1)).mul_(weight.unsqueeze(2))
        gram.diagonal(dim1=1, dim2=2).add_(1 - weight)
        factor, failed = torch.linalg.cholesky_ex(gram.mT)
        trusted[items] = (failed == 0) & (factor.diagonal(dim1=1, dim2=2).amin(1).square() > _LEAST_PIVOT)
        solution[items.unsqueeze(1), index] = cholesky_solver(factor)(rhs[items].gather(1, index) * weight)
    return solution, trusted


def _batch_last(gram: Tensor, free: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
    weight = free.mT.to(rhs.dtype, memory_format=torch.contiguous_format)
    matrices = (weight.unsqueeze(0) * weight.unsqueeze(1)).mul_(gram.permute(1, 2, 0))
    pivots = matrices.diagonal().mT.add_(1 - weight)
    solution = solve_by_elimination_(matrices, weight * rhs.mT)
    return solution.mT, pivots.amin(0) > _LEAST_PIVOT


def by_pseudoinverse(matrix: Dense, free: Tensor, rhs: Tensor) -> Tensor:
    """The shortest solutions, for free columns that are dependent or nearly so."""
    index, real = members(free)
    inverse = torch.linalg.pinv(matrix.pick(index) * real.unsqueeze(2), rtol=1e-13)
    solution = inverse.mT @ (inverse @ (rhs.gather(1, index) * real).unsqueeze(2))
    return torch.zeros_like(rhs).scatter_(1, index, solution[..., 0] * real)


def by_conjugate_gradients(matrix: Sparse, free: Tensor, rhs: Tensor, steps: int) -> Tensor:
    weight = free.to(rhs.dtype)
    rhs = rhs * weight
    size = rhs.norm(dim=1, keepdim=True).clamp_(min=TINY)

    def restricted(z: Tensor) -> Tensor:
        # The ridge stops rounding from growing along dependent columns.
        return matrix.normal(z).mul_(weight).add_(z, alpha=1e-13)

    return size * conjugate_gradient(restricted, rhs / size, torch.ones_like(size), steps, per_row=True)
