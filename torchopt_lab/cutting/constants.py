"""Refusing the derivatives that the engine would otherwise drop without a word."""

from torch import Tensor
from torch.autograd import forward_ad

from torchopt_lab.core.errors import InputError


def refuse_tangent(what: str, tensor: Tensor) -> None:
    if forward_ad.unpack_dual(tensor).tangent is not None:
        raise NotImplementedError(
            f"{what} carries a forward-mode tangent, which the solver cannot follow. Detach the tensor that has it."
        )


def require_constant(what: str, tensor: Tensor) -> None:
    """For the numbers of a domain."""
    refuse_tangent(what, tensor)
    if tensor.requires_grad:
        raise InputError(
            f"{what} requires a gradient, but none reaches the numbers of a Domain. Detach it, or, to learn it, "
            "move the constraint into the objective as a penalty."
        )
