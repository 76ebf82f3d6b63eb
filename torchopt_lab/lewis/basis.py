"""An l_p regression in orthonormal coordinates, and the dual bound on it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.precision import ROUNDING, TINY
from torchopt_lab.linalg.cholesky import shifted_cholesky
from torchopt_lab.linalg.norms import lengths

_EXACT_FIT = 16 * torch.finfo(torch.float64).eps
"""A least-squares residual this small, relative to y, is rounding."""


class Fit(NamedTuple):
    """Coordinates z (B, k) in the basis, and what is known about them."""

    z: Tensor
    slope: Tensor
    """(B, m): the loss's derivative in each error. At the optimum it is orthogonal to the basis."""
    curvature: Tensor
    bound: Tensor
    """The best lower bound so far, in the units of `Basis.target`."""


@dataclass(frozen=True)
class Basis:
    """Minimise |z' columns - target|_p. The coefficients are `transform` (`least_squares` + `scale` z)."""

    p: float
    columns: Tensor
    """(B, k, m): orthonormal, but zero where the design lacks a dimension."""
    transform: Tensor
    missing: Tensor
    rounding: Tensor
    """(B): the relative error in a bound, since the columns span the design's only up to rounding."""
    least_squares: Tensor
    target: Tensor
    """What least squares leaves, with a mean size of 1."""
    scale: Tensor
    exact: Tensor
    """Where least squares leaves only rounding."""

    @classmethod
    def of(cls, design: Tensor, y: Tensor, p: float, resolution: float) -> "Basis":
        """`design` is (B, m, k), or (1, m, k) if all items share it. Directions below `resolution` are left out."""
        size = lengths(design, 1)
        size = size.masked_fill(size == 0, 1.0)
        tall, square = torch.linalg.qr(design / size)
        left, values, right = torch.linalg.svd(square, full_matrices=False)
        present = values > resolution * values[:, :1]
        columns = (left * present.unsqueeze(1)).mT @ tall.mT
        transform = right.mT * torch.where(present, 1 / values, 0.0).unsqueeze(1) / size.mT
        rounding = ROUNDING * torch.where(present, values[:, :1] / values, 0.0).amax(1)
        parts = (part.expand(len(y), *part.shape[1:]) for part in (columns, transform, ~present, rounding))
        columns, transform, missing, rounding = parts
        return cls(p, columns, transform, missing, rounding, *_split(columns, y))

    def aimed_at(self, y: Tensor) -> "Basis":
        return Basis(self.p, self.columns, self.transform, self.missing, self.rounding, *_split(self.columns, y))

    def expand(self, z: Tensor) -> Tensor:
        return _times(self.columns.mT, z)

    def reduce(self, values: Tensor) -> Tensor:
        return _times(self.columns, values)

    def errors(self, z: Tensor) -> Tensor:
        return self.expand(z).sub_(self.target)

    def coefficients(self, z: Tensor) -> Tensor:
        return _times(self.transform, self.least_squares + self.scale * z)

    def factor(self, curvature: Tensor) -> Tensor:
        """The Cholesky factor of the Hessian."""
        hessian = torch.bmm(self.columns * curvature.unsqueeze(1), self.columns.mT)
        hessian.diagonal(dim1=1, dim2=2).add_(self.missing)
        return shifted_cholesky(hessian)

    def norm(self, errors: Tensor) -> Tensor:
        return errors.abs().sum(1) if self.p == 1 else lengths(errors, 1, self.p)[:, 0]

    def bound(self, dual: Tensor) -> Tensor:
        """Hoelder's inequality, for the part of `dual` that is orthogonal to the basis."""
        free = dual - self.expand(self.reduce(dual))
        size = free.abs().amax(1) if self.p == 1 else lengths(free, 1, self.p / (self.p - 1))[:, 0]
        value = -(free * self.target).sum(1) / size.clamp(min=TINY)
        # If little is left, it is rounding, and not orthogonal to anything.
        return torch.where(size > 1e-3 * dual.abs().amax(1), value, 0.0).nan_to_num_(0.0, 0.0, 0.0).clamp_(min=0)

    def gap(self, objective: Tensor, bound: Tensor) -> Tensor:
        return (1 - bound / objective).masked_fill_(self.exact, 0.0).nan_to_num_(math.inf)


def _split(columns: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The fields of a basis that depend on y."""
    least_squares = _times(columns, y)
    rest = y - _times(columns.mT, least_squares)
    scale = rest.abs().mean(1, keepdim=True)
    exact = scale <= _EXACT_FIT * y.abs().mean(1, keepdim=True)
    return least_squares, torch.where(exact, 0.0, rest / scale), scale, exact[:, 0]


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return torch.bmm(vectors.unsqueeze(1), matrices.mT)[:, 0]
