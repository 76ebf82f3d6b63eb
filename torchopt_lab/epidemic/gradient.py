"""The gradient of a fit in its data, by the implicit function theorem at the minimum found."""

from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.autograd import backward_rule
from torchopt_lab.epidemic.loss import UNKNOWNS, Loss, Targets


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
        targets = Targets(*(part.detach().requires_grad_() for part in saved))
        with torch.enable_grad():
            # Copy i yields row i of every region's Hessian, so one pass gives them all.
            copies = unknowns[:, None].repeat(1, UNKNOWNS, 1).requires_grad_()
            (slopes,) = torch.autograd.grad(
                ctx.loss.residuals(copies, targets).square().sum(), copies, create_graph=True
            )
            (hessian,) = torch.autograd.grad(slopes.diagonal().sum(), copies, retain_graph=True)
            inverse = torch.linalg.pinv(hessian.permute(2, 0, 1), rtol=1e-10, hermitian=True)
            direction = -(inverse @ incoming.T[..., None])[..., 0].T
            return None, None, *torch.autograd.grad(slopes[:, 0], targets, direction, allow_unused=True)


def attach(loss: Loss, unknowns: Tensor, targets: Targets) -> Tensor:
    """`unknowns` (12, regions), as a function of the targets that they fit."""
    return _Minimum.apply(loss, unknowns, *targets)
