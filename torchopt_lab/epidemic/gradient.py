"""The gradient of a fit in its data, by the implicit function theorem at the minimum found.

At a minimum x of f(x, d) = |r(x, d)|^2, the gradient g(x, d) in x is zero. So dx/dd = -H^-1 dg/dd, with H the whole
Hessian in x and not its Gauss-Newton part. The simulator itself needs no rule: autograd follows its steps.
"""

from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.autograd import backward_rule
from torchopt_lab.epidemic.problem import UNKNOWNS, Loss, Targets

_FLAT_CURVATURE = 1e-10
"""Relative to the largest. The data do not determine x along flatter directions, which get no gradient."""


class _Minimum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, loss: Loss, unknowns: Tensor, *targets: Tensor) -> Tensor:
        ctx.loss = loss
        ctx.save_for_backward(unknowns, *targets)
        return unknowns.clone()

    @staticmethod
    @backward_rule
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        unknowns, *saved = ctx.saved_tensors
        targets = Targets(*(field.detach().requires_grad_() for field in saved))
        with torch.enable_grad():
            # Copy i yields row i of every region's Hessian, so one pass gives them all.
            copies = unknowns[:, None].repeat(1, UNKNOWNS, 1).requires_grad_()
            loss = ctx.loss.residuals(copies, targets).square().sum()
            (gradients,) = torch.autograd.grad(loss, copies, create_graph=True)
            (hessian,) = torch.autograd.grad(gradients.diagonal().sum(), copies, retain_graph=True)
            inverse = torch.linalg.pinv(hessian.permute(2, 0, 1), rtol=_FLAT_CURVATURE, hermitian=True)
            adjoint = -(inverse @ incoming.T[..., None])[..., 0].T
            return None, None, *torch.autograd.grad(gradients[:, 0], targets, adjoint, allow_unused=True)


def attach(loss: Loss, unknowns: Tensor, targets: Targets) -> Tensor:
    """`unknowns` (12, regions), as a function of the targets that they fit."""
    return _Minimum.apply(loss, unknowns, *targets)
