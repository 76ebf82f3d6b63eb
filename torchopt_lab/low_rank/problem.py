"""A batch of matrices with holes, and the objective of their factors:

    f(U, V) = |R|^2 + ridge (|U|^2 + |V|^2),    R = X - U V' at the known entries and 0 elsewhere.

A *point* is U above V, as (B, m + n, k). Rotating both leaves f as it is, so its Hessian is always singular.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.launches import is_host
from torchopt_lab.core.precision import TINY
from torchopt_lab.linalg.conjugate_gradient import conjugate_gradient_within

_CG_CHECKS = 4
"""Conjugate gradients take this many steps between two looks at the residual."""


class Problem(NamedTuple):
    values: Tensor
    """(B, m, n), with zeros in the holes."""
    known: Tensor
    """Ones and zeros."""
    ridge: Tensor
    """(B, 1, 1)."""

    def factors(self, point: Tensor) -> tuple[Tensor, Tensor]:
        return point[:, : self.values.shape[1]], point[:, self.values.shape[1] :]

    def residual(self, point: Tensor) -> Tensor:
        U, V = self.factors(point)
        return (self.values - U @ V.mT) * self.known

    def objective(self, point: Tensor, residual: Tensor) -> Tensor:
        return residual.square().sum((1, 2)) + (self.ridge * point.square()).sum((1, 2))

    def half_gradient(self, point: Tensor, residual: Tensor) -> Tensor:
        return self.ridge * point - self.crossed(residual, point)

    def crossed(self, matrix: Tensor, point: Tensor) -> Tensor:
        """M V above M'U."""
        U, V = self.factors(point)
        return torch.cat([matrix @ V, matrix.mT @ U], 1)

    def change(self, point: Tensor, direction: Tensor) -> Tensor:
        """Of U V' at the known entries, to first order."""
        (U, V), (dU, dV) = self.factors(point), self.factors(direction)
        return (torch.cat([dU, U], 2) @ torch.cat([V, dV], 2).mT).mul_(self.known)

    def diagonal_blocks(self, point: Tensor) -> Tensor:
        """Of half the Hessian: the matrix (k, k) of each row's and each column's own ridge regression."""
        rank = point.shape[2]
        grams = self.crossed(self.known, (point[..., None] * point[..., None, :]).flatten(2)).unflatten(2, (rank, rank))
        return grams + self.ridge[..., None] * torch.eye(rank, dtype=point.dtype, device=point.device)

    def solve_hessian(self, point: Tensor, rhs: Tensor, tol: float, steps: int) -> tuple[Tensor, Tensor]:
        """With half the Hessian, by conjugate gradients under its diagonal blocks. Also the relative residuals."""
        residual, lower = self.residual(point), torch.linalg.cholesky_ex(_definite(self.diagonal_blocks(point))).L
        identity = torch.eye(point.shape[2], dtype=point.dtype, device=point.device)
        inverse = torch.linalg.solve_triangular(lower, identity, upper=False)
        whitened, unwhitened = _by_blocks(inverse), _by_blocks(inverse.mT)

        def times(flat: Tensor) -> Tensor:
            direction = unwhitened(flat.view_as(point))
            image = self.crossed(self.change(point, direction), point) + self.half_gradient(direction, residual)
            return whitened(image).flatten(1)

        target = whitened(rhs).flatten(1)
        size = target.norm(dim=1, keepdim=True).clamp(min=TINY)
        found, left = conjugate_gradient_within(times, target / size, rhs.new_ones(()), tol, steps, _CG_CHECKS)
        return unwhitened((found * size).view_as(point)), left

    def bound(self, residual: Tensor) -> Tensor:
        """From the dual of the problem with no limit on the rank, whose penalty is twice the nuclear norm.

        Any Y on the known entries, with no singular value above the ridge, gives 2 <Y, X> - |Y|^2.
        """
        largest = torch.linalg.matrix_norm(residual.nan_to_num(), 2) * (1 + 1e-14)
        linear, quadratic = (residual * self.values).sum((1, 2)), residual.square().sum((1, 2)).clamp(min=TINY)
        scale = torch.minimum(linear / quadratic, self.ridge[:, 0, 0] / largest).clamp(min=0)
        return scale * (2 * linear - scale * quadratic)


def _definite(blocks: Tensor) -> Tensor:
    """Rounding can outweigh a tiny ridge."""
    blocks.diagonal(0, -2, -1).mul_(1 + 1e-13)
    return blocks


def _by_blocks(blocks: Tensor) -> Callable[[Tensor], Tensor]:
    """The product with each row's own small matrix, on a CPU as sums of slices, which beat many tiny products."""
    if not is_host(blocks.device):
        return lambda rows: (blocks @ rows[..., None])[..., 0]
    columns = blocks.movedim(-1, 0).contiguous()

    def times(rows: Tensor) -> Tensor:
        total = columns[0] * rows[..., :1]
        for place in range(1, len(columns)):
            total.addcmul_(columns[place], rows[..., place : place + 1])
        return total

    return times
