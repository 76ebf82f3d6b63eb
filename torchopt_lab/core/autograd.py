"""What every custom backward rule shares."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.precision import full_precision
from torchopt_lab.core.transforms import in_forward_mode, is_traced

_THREADED_CELLS = 2**15
"""Below this size torch multiplies on one thread anyway."""


class Refit:
    """Set as `ctx.refit`, it gives a Function derivatives of every order, and so forward mode too.

    `function` finds the outputs again in plain torch, with the answer's discrete part held fixed. `inputs` are its
    arguments, which are the Function's first.
    """

    def __init__(self, function: Callable[..., Tensor | tuple[Tensor, ...]], inputs: tuple[Any, ...]) -> None:
        self.function, self.inputs = function, inputs
        self._versions = self._current_versions()

    def check_unchanged(self) -> None:
        if self._versions != self._current_versions():
            raise RuntimeError(
                "An input that the layer's derivative needs has been modified by an inplace operation. Pass a clone."
            )

    def _current_versions(self) -> list[int]:
        return [own._version for own in self.inputs if isinstance(own, Tensor) and not own.is_inference()]


def backward_rule(rule: Callable[..., Any]) -> Callable[..., Any]:
    """Marks the `backward` of an autograd Function, which runs in full precision and gives first derivatives only.

    Where more are asked for, the Function's `Refit` is differentiated instead, or they are refused.
    `once_differentiable` is not enough, since `autograd.functional.hessian` then silently reports zeros.
    """

    @wraps(rule)
    def guarded(ctx: Any, *gradients: Tensor) -> Any:
        with full_precision(gradients[0].device):
            if not torch.is_grad_enabled():
                return rule(ctx, *gradients)
            if not hasattr(ctx, "refit"):
                raise NotImplementedError(
                    "This layer has no second derivatives and no forward mode. Use backward without create_graph, "
                    "or torch.func's grad, jacrev and vmap."
                )
            return _through(ctx.refit, ctx.needs_input_grad, gradients)

    return guarded


def _through(refit: Refit, needed: Sequence[bool], gradients: Sequence[Tensor]) -> tuple[Tensor | None, ...]:
    refit.check_unchanged()
    # Views, so that an input which was computed from another is not counted twice.
    wanted = {place: own.view_as(own) for place, own in enumerate(refit.inputs) if needed[place]}
    found = refit.function(*(wanted.get(place, own) for place, own in enumerate(refit.inputs)))
    outputs = [found] if isinstance(found, Tensor) else found
    live = [pair for pair in zip(outputs, gradients, strict=True) if pair[0].requires_grad]
    if not live:
        return (None,) * len(needed)
    ends, seeds = zip(*live, strict=True)
    parts = torch.autograd.grad(ends, list(wanted.values()), seeds, create_graph=True, allow_unused=True)
    return tuple(map(dict(zip(wanted, parts, strict=True)).get, range(len(needed))))


class _Stationary(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, minimiser: Tensor) -> Tensor:
        ctx.passes = False
        return minimiser.clone()

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> Tensor | None:
        # A later pass through the graph of a derivative comes by here too.
        ctx.passes |= torch.is_grad_enabled()
        return incoming if ctx.passes else None


def stationary(minimiser: Tensor) -> Tensor:
    """For use in the objective that it minimises, to whose first derivative its change adds nothing."""
    return _Stationary.apply(minimiser) if minimiser.requires_grad else minimiser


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
    if is_traced() or in_forward_mode():
        with full_precision(left.device):
            return left @ right
    return _Product.apply(left, right)
