"""The gradient of a ridge regression on a fixed support.

The support is constant near almost every input, so only the normal equations Q w = c of its columns are
differentiated. For an incoming gradient g, one solve Q a = g gives the adjoint, and with r = y - X w - b,

    dL/dy = s * X a,    dL/ds = r * X a,    dL/dridge = -a'w,    dL/dX = (s * r) a' - (s * X a) w'.

An intercept centres X, and adds its own gradient to X a.
"""

from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.autograd import backward_rule

_RANK_TOLERANCE = 1e-11
"""Smaller relative eigenvalues count as zero. It is 100 times the least ridge, all that dependent columns keep."""


class FixedSupport(torch.autograd.Function):
    """Passes on a solution (w, b) found elsewhere, and differentiates its normal equations, in float64.

    `columns` is the support's part of X. `system` is their centred Gram matrix with the ridge, and `means` their
    weighted means, or None without an intercept.
    """

    @staticmethod
    def forward(
        ctx: Any,
        columns: Tensor,
        y: Tensor,
        sample_weight: Tensor,
        ridge: Tensor,
        weight: Tensor,
        bias: Tensor,
        system: Tensor,
        means: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(columns, y, sample_weight, weight, bias, system, means)
        return weight.clone(), bias.clone()

    @staticmethod
    @backward_rule
    def backward(ctx: Any, in_weight: Tensor, in_bias: Tensor) -> tuple[Tensor | None, ...]:
        columns, y, sample_weight, weight, bias, system, means = ctx.saved_tensors
        rhs = in_weight if means is None else in_weight - in_bias * means
        # The pseudo-inverse ignores what dependent columns leave undetermined.
        scale = system.diagonal().rsqrt()
        inverse = torch.linalg.pinv(system * scale * scale[:, None], rtol=_RANK_TOLERANCE, hermitian=True)
        adjoint = scale * (inverse @ (scale * rhs))
        image = columns @ adjoint
        if means is not None:
            image += in_bias / sample_weight.sum() - means @ adjoint
        residual, in_columns = y - columns @ weight - bias, None
        if ctx.needs_input_grad[0]:
            in_columns = (sample_weight * residual).outer(adjoint).addr_(sample_weight * image, weight, alpha=-1)
        return in_columns, sample_weight * image, residual * image, -adjoint @ weight, None, None, None, None
