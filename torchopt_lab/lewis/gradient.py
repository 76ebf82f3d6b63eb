"""The implicit gradients of Lewis weights and of l_p regression."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.autograd import Refit, backward_rule
from torchopt_lab.core.precision import TINY
from torchopt_lab.lewis.basis import Basis, Fit
from torchopt_lab.lewis.least_absolute import vertex_curvature
from torchopt_lab.lewis.problem import Equation, Point
from torchopt_lab.linalg.cholesky import cholesky_solver
from torchopt_lab.linalg.conjugate_gradient import conjugate_gradient
from torchopt_lab.linalg.newton_steps import LINEAR, SMOOTH, newton_steps

_STEPS_PER_ROOT = 12
"""Conjugate gradients cut the error by exp(-2 steps / sqrt(condition)), which this makes 4e-11."""
_ON_THE_FIT, _FLAT = 1e-10, 1e-15
"""An error that counts as none beside the largest, and an eigenvalue that is only rounding."""


class Weights(torch.autograd.Function):
    """Differentiates the defining equation in the log-weights."""

    @staticmethod
    def forward(ctx: Any, A: Tensor, equation: Equation, point: Point) -> tuple[Tensor, Tensor]:
        ctx.p, ctx.dtype = equation.p, A.dtype
        ctx.save_for_backward(*point.frame, point.gram_weights, equation.row_scale, equation.column_scale)
        ctx.weights = equation.without_empty(point.log_weights.exp(), 0.0)
        return ctx.weights.clone(), point.log_det.clone()

    @staticmethod
    @backward_rule
    def backward(ctx: Any, incoming: Tensor, of_log_det: Tensor) -> tuple[Tensor, None, None]:
        columns, transform, gram_weights, row_scale, column_scale = ctx.saved_tensors
        exponent, weights = 2 / ctx.p, ctx.weights
        squares = columns.square().sum(1).clamp_(min=TINY)

        def mixed(values: Tensor) -> Tensor:
            return (columns * (gram_weights * values).unsqueeze(1)) @ columns.mT @ columns

        def jacobian(values: Tensor) -> Tensor:
            return weights * (exponent * values + (1 - exponent) * (mixed(values) * columns).sum(1) / squares)

        # Preconditioned by the weights, the condition number is known, and so is the count of steps.
        steps = math.ceil(_STEPS_PER_ROOT * math.sqrt(max(exponent, 1 / exponent)))
        rhs = weights * incoming
        size = rhs.abs().amax(1, keepdim=True).clamp_(min=TINY)
        adjoint = size * conjugate_gradient(jacobian, rhs / size, weights.clamp(min=TINY), steps, per_row=True)
        # The weights add up to a constant, so they drop out of the log-determinant's gradient.
        of_columns = columns * (adjoint + of_log_det.unsqueeze(1)).unsqueeze(1) - mixed(adjoint)
        gradient = (
            (transform @ of_columns).mul_((2 * gram_weights / row_scale).unsqueeze(1)).div_(column_scale.unsqueeze(2))
        )
        return gradient.mT.to(ctx.dtype), None, None


class Coefficients(torch.autograd.Function):
    """Differentiates design' slope = 0, or at p = 1 the equations of the rows that the fit passes through."""

    @staticmethod
    def forward(ctx: Any, design: Tensor, target: Tensor, basis: Basis, fit: Fit) -> Tensor:
        ctx.basis, ctx.fit = basis, fit
        ctx.refit = Refit(partial(_refitted, basis, fit), (design, target))
        return basis.coefficients(fit.z)

    @staticmethod
    @backward_rule
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, Tensor, None, None]:
        basis, fit = ctx.basis, ctx.fit
        curvature = _curvature(basis, fit)
        adjoint = cholesky_solver(basis.factor(curvature))((incoming.unsqueeze(1) @ basis.transform)[:, 0])
        of_target = curvature * basis.expand(adjoint)
        if not ctx.needs_input_grad[0]:
            return None, of_target, None, None
        of_design = -of_target.unsqueeze(2) * basis.coefficients(fit.z).unsqueeze(1)
        if basis.p > 1:
            of_design -= (basis.scale * fit.slope).unsqueeze(2) * (basis.transform @ adjoint.unsqueeze(2)).mT
        return of_design, of_target, None, None


def _curvature(basis: Basis, fit: Fit) -> Tensor:
    curvature = vertex_curvature(basis, fit) if basis.p == 1 else fit.curvature
    return curvature.masked_fill(basis.exact.unsqueeze(1), 1.0)


def _refitted(basis: Basis, fit: Fit, design: Tensor, target: Tensor) -> Tensor:
    """By a change in the basis's coordinates, which are orthonormal at the answer."""
    known, columns = basis.coefficients(fit.z), design @ basis.transform
    first = (design @ known.unsqueeze(2))[..., 0] - target
    held, size = _curvature(basis, fit), first.detach().abs().amax(1, keepdim=True).clamp(min=TINY)
    # A row on the fit has no curvature of its own that could be differentiated.
    is_held = (first.detach().abs() <= _ON_THE_FIT * size) | basis.exact.unsqueeze(1) | (basis.p in (1, 2))
    if basis.p > 1:
        held = torch.where(
            basis.exact.unsqueeze(1), 1.0, (basis.p - 1) * _ON_THE_FIT ** (basis.p - 2) * torch.ones_like(held)
        )

    def linearised(change: Tensor) -> tuple[Tensor, Tensor]:
        errors = first + (columns @ change.unsqueeze(2))[..., 0]
        power = (errors / size).masked_fill(is_held, 1.0).abs().pow(basis.p - 2)
        slopes = torch.where(is_held, held * (errors - first.detach() * (basis.p == 1)), power * errors)
        curvature = torch.where(is_held, held, (basis.p - 1) * power)
        return (slopes.unsqueeze(1) @ columns)[:, 0], columns.mT @ (curvature.unsqueeze(2) * columns)

    # Near p = 1 the least error in the answer leaves a large residual, which the steps must not chase.
    start = torch.zeros_like(fit.z)
    left_over = linearised(start)[0].detach()

    def from_the_answer(change: Tensor) -> tuple[Tensor, Tensor]:
        residual, jacobian = linearised(change)
        return residual - left_over, jacobian

    change = newton_steps(from_the_answer, start, LINEAR if basis.p in (1, 2) else SMOOTH, _FLAT)
    return known + (basis.transform @ change.unsqueeze(2))[..., 0]
