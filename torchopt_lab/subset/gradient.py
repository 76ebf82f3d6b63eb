"""The gradient of a ridge regression on a fixed support."""

from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.autograd import backward_rule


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
        adjoint = scale * (
            torch.linalg.pinv(system * scale * scale[:, None], rtol=1e-11, hermitian=True) @ (scale * rhs)
        )
        image = columns @ adjoint
        if means is not None:
            image += in_bias / sample_weight.sum() - means @ adjoint
        residual, in_columns = y - columns @ weight - bias, None
        if ctx.needs_input_grad[0]:
            in_columns = (sample_weight * residual).outer(adjoint).addr_(sample_weight * image, weight, alpha=-1)
        return in_columns, sample_weight * image, residual * image, -adjoint @ weight, None, None, None, None
