"""Leading batch dimensions, which broadcast between a layer's inputs."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError


def batch_shape(**inputs: tuple[Tensor | None, int]) -> torch.Size:
    """The batch shape of inputs given as `name=(tensor, how many last dimensions are its own)`."""
    leading = {}
    for name, (tensor, own) in inputs.items():
        if tensor is None:
            continue
        if tensor.ndim < own:
            raise InputError(f"{name} must have at least {own} dimension(s), but its shape is {tuple(tensor.shape)}.")
        leading[name] = tuple(tensor.shape[: tensor.ndim - own])
    try:
        # NumPy's rule, since torch's own loads sympy, which takes a second.
        shape = torch.Size(np.broadcast_shapes(*leading.values()))
    except ValueError:
        found = ", ".join(f"{name} has {shape}" for name, shape in leading.items())
        raise InputError(f"The batch dimensions do not broadcast: {found}.") from None
    if 0 in shape:
        raise InputError(f"The batch is empty: its shape is {tuple(shape)}.")
    return shape


def flat_batch(tensor: Tensor, shape: torch.Size, own: int) -> Tensor:
    """The tensor with one batch dimension. An input that all items share is not copied."""
    tail = tensor.shape[tensor.ndim - own :]
    return tensor.expand(shape + tail).reshape(shape.numel(), *tail)


def check_batch_memory(shape: torch.Size, inputs: Iterable[tuple[Tensor, int]], each: int) -> None:
    """For inputs as `batch_shape` takes them, and `each` more bytes a problem. A shared input counts once."""
    count = math.prod(shape)
    needed = count * each
    for tensor, own in inputs:
        if tensor.layout == torch.strided:
            copies = 1 if math.prod(tensor.shape[:-own]) == 1 else count
            needed += copies * math.prod(tensor.shape[-own:]) * tensor.element_size()
    remedy = "Solve fewer problems at once, or use fewer rows."
    checks.check_memory(f"Holding the data and the answers of {count:,} problem(s)", needed, remedy)


def penalty_dims(**penalties: float | Tensor) -> dict[str, tuple[Tensor, int]]:
    """Those that are tensors, as `batch_shape` takes them."""
    return {name: (value, 0) for name, value in penalties.items() if isinstance(value, Tensor)}


def flat_penalty(value: float | Tensor, shape: torch.Size, device: torch.device) -> Tensor:
    """In float64: a scalar if all items share it, or else (B)."""
    tensor = torch.as_tensor(value, dtype=torch.float64, device=device)
    return tensor.reshape(()) if tensor.numel() == 1 else flat_batch(tensor, shape, 0)
