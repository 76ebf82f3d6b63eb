"""The gradient of a logistic fit on a fixed support: that of `subset`, with the logistic curvature."""

import torch
from torch import Tensor

from torchopt_lab.core.precision import solving
from torchopt_lab.subset.gradient import FixedSupport


def attach(
    columns: Tensor, y: Tensor, shares: Tensor, ridge: Tensor, weight: Tensor, bias: Tensor, *, intercept: bool
) -> tuple[Tensor, Tensor]:
    """The weights and the bias, differentiable in the support's columns, the rows' shares and the ridge."""
    with solving(columns.device):
        scores = columns @ weight + bias
        curvature = shares * scores.sigmoid() * scores.neg().sigmoid()
        means = curvature @ columns / curvature.sum() * intercept
        system = ((columns - means).T * curvature) @ (columns - means)
        diagonal = system.diagonal().add_(2 * ridge)
        diagonal.copy_(torch.where(diagonal > 0, diagonal, 1.0))
    return FixedSupport.apply(columns, y, shares, 2 * ridge, weight, bias, system, means if intercept else None, True)
