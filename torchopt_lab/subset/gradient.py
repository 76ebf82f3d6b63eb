"""The gradient of a ridge regression, linear or logistic, on a fixed support.

The support is constant near almost every input, so only the condition X'(s * r) = penalty w on its columns is
differentiated. Here r = y - m(X w + b), and the link m has the slope h. For an incoming gradient g, one solve
(X'(s * h) X + penalty) a = g gives the adjoint, and

    dL/dy = s * X a,    dL/ds = r * X a,    dL/dpenalty = -a'w,    dL/dX = (s * r) a' - (s * h * X a) w'.

An intercept centres X, and adds its own gradient to X a.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.autograd import Refit, backward_rule
from torchopt_lab.linalg.newton_steps import LINEAR, SMOOTH, newton_steps

_RANK_TOLERANCE = 1e-11
"""Smaller relative eigenvalues count as zero. It is 100 times the least ridge, all that dependent columns keep."""


class FixedSupport(torch.autograd.Function):
    """Passes on solutions (w, b) found elsewhere, in float64. Batch dimensions broadcast.

    `columns` is the support's part of X. `system` is the matrix above, of columns that are centred on `means`. These
    are weighted by s * h, and are None without an intercept.
    """

    @staticmethod
    def forward(
        ctx: Any,
        columns: Tensor,
        y: Tensor,
        sample_weight: Tensor,
        penalty: Tensor,
        weight: Tensor,
        bias: Tensor,
        system: Tensor,
        means: Tensor | None,
        is_logistic: bool = False,
    ) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(columns, y, sample_weight, weight, bias, system, means)
        ctx.is_logistic = is_logistic
        ctx.refit = Refit(partial(_refitted, weight, bias, means, is_logistic), (columns, y, sample_weight, penalty))
        return weight.clone(), bias.clone()

    @staticmethod
    @backward_rule
    def backward(ctx: Any, in_weight: Tensor, in_bias: Tensor) -> tuple[Tensor | None, ...]:
        columns, y, sample_weight, weight, bias, system, means = ctx.saved_tensors
        rhs = in_weight if means is None else in_weight - in_bias[..., None] * means
        # The pseudo-inverse ignores what dependent columns leave undetermined.
        scale = system.diagonal(0, -2, -1).rsqrt()
        inverse = torch.linalg.pinv(
            system * scale[..., None, :] * scale[..., None], rtol=_RANK_TOLERANCE, hermitian=True
        )
        adjoint = scale * _times(inverse, scale * rhs)
        image, scores = _times(columns, adjoint), _times(columns, weight) + bias[..., None]
        residual, curvature = y - scores, sample_weight
        if ctx.is_logistic:
            residual, curvature = y - scores.sigmoid(), sample_weight * scores.sigmoid() * scores.neg().sigmoid()
        if means is not None:
            image += (in_bias / curvature.sum(-1) - (means * adjoint).sum(-1))[..., None]
        in_columns = None
        if ctx.needs_input_grad[0]:
            in_columns = (sample_weight * residual)[..., None] * adjoint[..., None, :]
            in_columns.addcmul_((curvature * image)[..., None], weight[..., None, :], value=-1)
        in_penalty = -(adjoint * weight).sum(-1)
        return in_columns, sample_weight * image, residual * image, in_penalty, None, None, None, None, None


def _refitted(
    weight: Tensor,
    bias: Tensor,
    means: Tensor | None,
    is_logistic: bool,
    columns: Tensor,
    y: Tensor,
    shares: Tensor,
    penalty: Tensor,
) -> tuple[Tensor, Tensor]:
    known, penalties = weight, penalty[..., None] * weight.new_ones(weight.shape[-1])
    if means is not None:
        columns = torch.nn.functional.pad(columns - means[..., None, :], (0, 1), value=1.0)
        known = torch.cat([weight, (bias + (means * weight).sum(-1))[..., None]], -1)
        penalties = torch.nn.functional.pad(penalties, (0, 1))

    def linearised(point: Tensor) -> tuple[Tensor, Tensor]:
        fitted, curvature = _times(columns, point), shares
        if is_logistic:
            fitted, curvature = fitted.sigmoid(), shares * fitted.sigmoid() * fitted.neg().sigmoid()
        hessian = columns.mT @ (curvature[..., None] * columns) + penalties.diag_embed()
        return _times(columns.mT, shares * (fitted - y)) + penalties * point, hessian

    found = newton_steps(linearised, known, SMOOTH if is_logistic else LINEAR, _RANK_TOLERANCE)
    return (found, bias) if means is None else (found[..., :-1], found[..., -1] - (means * found[..., :-1]).sum(-1))


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (vectors[..., None, :] @ matrices.mT)[..., 0, :]
