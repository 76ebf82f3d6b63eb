"""The solution of the covering problem."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.types import TensorLike

_BLOCK_ROWS = 2**14
"""Points are scored a block at a time, so that no float64 copy of them all is made."""


class Ellipsoid(NamedTuple):
    """The points x with (x - center)' shape (x - center) <= 1: `center` (..., d) and `shape` (..., d, d)."""

    center: Tensor
    shape: Tensor

    def score(self, X: TensorLike) -> Tensor:
        """(x - center)' shape (x - center) for the rows of X (..., n, d), as (..., n). Above 1 is outside."""
        X = checks.real_tensor("X", X, device=self.center.device)
        if X.ndim < 2 or X.shape[-1] != self.center.shape[-1]:
            raise InputError(f"X must have shape (..., n, {self.center.shape[-1]}), not {tuple(X.shape)}.")
        checks.same_device(X=X, center=self.center)
        batch_shape(X=(X, 2), center=(self.center, 1))
        center, shape = self.center.double().unsqueeze(-2), self.shape.double()
        offsets = (block - center for block in X.split(_BLOCK_ROWS, -2))
        scores = torch.cat([(offset @ shape * offset).sum(-1) for offset in offsets], -1)
        return scores.to(torch.promote_types(X.dtype, self.shape.dtype))

    def axes(self) -> tuple[Tensor, Tensor]:
        """The semi-axes' lengths (..., d), longest first, and their unit directions, as the rows of (..., d, d)."""
        # Through the factor, since the eigenvalues of `shape` lose the long axes when the columns' units differ.
        factor = torch.linalg.cholesky(self.shape.double())
        identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
        _, lengths, directions = torch.linalg.svd(torch.linalg.solve_triangular(factor, identity, upper=False))
        signs = directions.gather(-1, directions.abs().argmax(-1, keepdim=True)).sign()
        return lengths.to(self.shape.dtype), (directions * signs).to(self.shape.dtype)

    def log_volume(self) -> Tensor:
        """The natural logarithm of the volume, as (...)."""
        half = self.center.shape[-1] / 2
        unit_ball = half * math.log(math.pi) - math.lgamma(half + 1)
        return (unit_ball - torch.linalg.slogdet(self.shape.double()).logabsdet / 2).to(self.shape.dtype)


def outline(ellipsoid: Ellipsoid, count: int = 241) -> Tensor:
    """Points (count, 2) around one ellipsoid's shadow on its first two coordinates; (count, 1) if it has only one."""
    center = ellipsoid.center[:2]
    spread = torch.cholesky_inverse(torch.linalg.cholesky(ellipsoid.shape))[:2, :2]
    angles = torch.linspace(0, 2 * math.pi, count, dtype=center.dtype, device=center.device)
    return center + torch.stack([angles.cos(), angles.sin()], 1)[:, : len(center)] @ torch.linalg.cholesky(spread).mT
