"""The implicit gradient of the optimal weights, with their support held fixed."""

from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.autograd import backward_rule
from torchopt_lab.core.indexing import members
from torchopt_lab.ellipsoid.newton import curvature, in_support
from torchopt_lab.ellipsoid.problem import Weighting
from torchopt_lab.linalg.cholesky import inverse_root, shifted_cholesky
from torchopt_lab.linalg.gram import information, standardised
from torchopt_lab.linalg.whitening import WhitenedRows

_SINGULAR = 1e-10
"""A relative eigenvalue of the weights' Hessian that counts as zero."""
_MAX_CHECKED_ROWS = 4000
"""With more boundary rows, factoring their Hessian would cost more than the solve."""


class _OptimalWeights(torch.autograd.Function):
    """Differentiates z_i' M^-1 z_i = d on the support."""

    @staticmethod
    def forward(ctx: Any, points: Tensor, weights: Tensor) -> Tensor:
        ctx.save_for_backward(points, weights)
        return weights.clone()

    @staticmethod
    @backward_rule
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor, None]:
        points, weights = ctx.saved_tensors
        root, _ = inverse_root(information(points, weights))
        unit = points @ root
        real = in_support(weights, unit.square().sum(-1), points.shape[-1])
        inverse = torch.linalg.pinv(curvature(unit, real), rtol=_SINGULAR, hermitian=True)
        adjoint = (inverse @ (incoming * real).unsqueeze(-1))[..., 0]
        of_unit = adjoint.unsqueeze(-1) * unit - weights.unsqueeze(-1) * (unit @ information(unit, adjoint))
        return 2 * of_unit @ root.mT, None


def support(rows: WhitenedRows, weighting: Weighting) -> tuple[Tensor, Tensor, Tensor]:
    """The rows that have weight: their index, and their whitened points and weights, differentiable in the data."""
    places, _ = members(weighting.weights > 0)
    index = weighting.chosen.gather(1, places)
    points = rows.take(index)
    return index, points, _OptimalWeights.apply(points, weighting.weights.gather(1, places))


def degenerate(rows: WhitenedRows, weighting: Weighting, tol: float) -> Tensor:
    """Where the weights may not be unique or smooth: a boundary row has none, or the boundary rows are redundant."""
    size = rows.width
    index, real = members(weighting.scores >= size * (1 - min(10 * max(tol, 1e-10), 0.01)))
    weights = weighting.dense().gather(1, index) * real
    flagged = (real & (weights == 0)).any(1) | (real.sum(1) > size * (size + 1) // 2)
    if flagged.all() or index.shape[1] > _MAX_CHECKED_ROWS:
        return flagged
    unit = standardised(rows.take(index), weights)
    pivots = shifted_cholesky(curvature(unit, real)).diagonal(dim1=1, dim2=2)
    return flagged | ~(pivots.amin(1).square() > _SINGULAR * size**2)
