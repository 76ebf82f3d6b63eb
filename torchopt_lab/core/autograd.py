"""What every custom backward rule shares."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.precision import full_precision

_THREADED_CELLS = 2**15
"""Below this size torch multiplies on one thread anyway."""


def backward_rule(rule: Callable[..., Any]) -> Callable[..., Any]:
    """Marks the `backward` of an autograd Function: it runs in full precision and refuses second derivatives.

    `once_differentiable` is not enough, since `autograd.functional.hessian` then silently reports zeros.
    """

    @wraps(rule)
    def guarded(ctx: Any, *gradients: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise NotImplementedError("torchopt-lab layers have no second derivatives; do not pass create_graph=True.")
        with full_precision(gradients[0].device):
            return rule(ctx, *gradients)

    return guarded


def worth_halving(matrix: Tensor, dim: int) -> bool:
    """Whether to multiply a long, thin matrix as a batch of its two halves. Threads share one such product badly."""
    return matrix.ndim == 2 and matrix.numel() >= _THREADED_CELLS and matrix.shape[dim] % 2 == 0


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor) -> Tensor:
        ctx.save_for_backward(left, right)
        with full_precision(left.device):
            if right.shape[1:] == (1,) and worth_halving(left, 0):
                return left.unflatten(0, (2, -1)).bmm(right.expand(2, -1, -1)).view(-1, 1).clone()
            return left @ right

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, Tensor | None]:
        left, right = ctx.saved_tensors
        return (
            product(incoming, right.mT) if ctx.needs_input_grad[0] else None,
            product(left.mT, incoming) if ctx.needs_input_grad[1] else None,
        )


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` for matrices, in full precision even when `backward` is called under autocast."""
    return _Product.apply(left, right)
