"""Checks of money and limits. All amounts are held in float64."""

import math
from typing import TypeAlias

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.types import TensorLike

Amounts: TypeAlias = TensorLike | float
LARGEST = 1e50
"""The pacer sums squares, which must not overflow."""


def refuse(wrong: Tensor, name: str, amounts: Tensor, rule: str) -> None:
    """Raises for the first place where `wrong` holds."""
    if wrong.any():
        place = wrong.nonzero()[0].tolist()
        raise InputError(f"{name}{place or ''} is {amounts.expand(wrong.shape)[tuple(place)].item():.10g}; {rule}.")


def read(name: str, value: Amounts, device: torch.device | None, *, finite: bool = True) -> Tensor:
    """Amounts that are not negative, in their own dtype. Plain numbers and integers become float64."""
    tensor = checks.real_tensor(name, checks.unrounded(name, value, device), finite=finite)
    refuse(~(tensor >= 0), name, tensor, "it must be zero or more")
    if tensor.dtype == torch.float64:
        refuse((tensor > LARGEST) & tensor.isfinite(), name, tensor, f"it must be below {LARGEST:g}. Use a larger unit")
    return tensor


def read_log(values: Amounts, rival_bids: Amounts, device: torch.device | None = None) -> tuple[Tensor, Tensor]:
    values = read("values", values, device)
    rival_bids = read("rival_bids", rival_bids, values.device)
    checks.same_device(values=values, rival_bids=rival_bids)
    shape = batch_shape(values=(values, 1), rival_bids=(rival_bids, 1))
    if values.shape[-1] != rival_bids.shape[-1] or values.shape[-1] == 0:
        raise InputError(
            "values and rival_bids must have the same rounds, at least one, along their last dimension; "
            f"their shapes are {tuple(values.shape)} and {tuple(rival_bids.shape)}."
        )
    return values.double().expand(*shape, -1), rival_bids.double().expand(*shape, -1)


def read_limits(ros: Amounts, budget: Amounts | None, device: torch.device | None) -> tuple[Tensor, Tensor]:
    """No budget is an infinite one."""
    ros = read("ros", ros, device).double()
    refuse(ros < 1e-30, "ros", ros, "the target return must be positive")
    return ros, read("budget", math.inf if budget is None else budget, ros.device, finite=False).double()


def read_mask(name: str, value: Amounts, shape: torch.Size, device: torch.device) -> Tensor:
    mask = checks.as_tensor(name, value, device)
    if mask.dtype != torch.bool:
        raise InputError(f"{name} must hold booleans, not {mask.dtype}.")
    return fitted(name, mask, shape)


def fitted(name: str, tensor: Tensor, shape: torch.Size) -> Tensor:
    try:
        return tensor.expand(shape)
    except RuntimeError:
        raise InputError(
            f"{name} has the shape {tuple(tensor.shape)}, but {tuple(shape)} is needed. "
            "Set campaigns= when making the bidder, or use replay() for many rounds."
        ) from None


def rounded_down(bids: Tensor, dtype: torch.dtype) -> Tensor:
    """Bids in a narrower dtype. Rounding one up could break a limit."""
    narrow = bids.to(dtype)
    return torch.where(narrow > bids, narrow.detach().nextafter(torch.zeros_like(narrow)), narrow)
