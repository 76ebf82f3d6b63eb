"""A closure over parameters, seen as a function of one float64 vector."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.errors import InputError
from torchopt_lab.core.reduce import all_processes

Closure = Callable[[], Any]


class Sample(NamedTuple):
    point: Tensor
    value: float
    """Infinite where the loss or its gradient is not finite, so that every test rejects the point."""
    gradient: Tensor


class Parameters:
    def __init__(self, groups: list[dict[str, Any]]) -> None:
        self.tensors: list[Tensor] = [tensor for group in groups for tensor in group["params"] if tensor.requires_grad]
        self._sizes = [tensor.numel() for tensor in self.tensors]
        self.size = sum(self._sizes)
        if self.size == 0:
            raise InputError("INGD has nothing to change. Give it parameters with requires_grad=True.")
        if other := {tensor.dtype for tensor in self.tensors} - {torch.float32, torch.float64}:
            raise InputError(f"INGD needs float32 or float64 parameters, not {other.pop()}. Convert with .double().")
        if len({tensor.device for tensor in self.tensors}) > 1:
            raise InputError("INGD needs all parameters on one device. Move them with .to().")
        self.device = self.tensors[0].device
        self.rounding = max(torch.finfo(tensor.dtype).eps for tensor in self.tensors)

    def read(self) -> Tensor:
        return torch.cat([tensor.detach().reshape(-1) for tensor in self.tensors]).double()

    def write(self, point: Tensor) -> None:
        for tensor, part in zip(self.tensors, point.split(self._sizes), strict=True):
            tensor.detach().copy_(part.view(tensor.shape))

    def gradient(self) -> Tensor:
        if all(tensor.grad is None for tensor in self.tensors):
            raise InputError("The closure left no gradient on INGD's parameters. Call loss.backward() inside it.")
        parts = (torch.zeros_like(tensor) if tensor.grad is None else tensor.grad.to_dense() for tensor in self.tensors)
        return torch.cat([part.reshape(-1) for part in parts]).double()


class Oracle:
    def __init__(self, parameters: Parameters, closure: Closure, distributed: bool) -> None:
        if not callable(closure):
            raise InputError("INGD needs a closure that computes the loss, calls loss.backward() and returns the loss.")
        self.parameters, self._closure, self._distributed = parameters, closure, distributed

    def __call__(self, point: Tensor) -> Sample:
        """The sample at the nearest point that the parameters' dtype can hold."""
        self.parameters.write(point)
        for tensor in self.parameters.tensors:
            tensor.grad = None
        with torch.enable_grad():
            loss = self._closure()
        if not isinstance(loss, float) and not (isinstance(loss, Tensor) and loss.numel() == 1):
            found = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
            raise InputError(f"The closure must return the loss as one number, not {found}.")
        gradient = self.parameters.gradient()
        value = self.agreed(loss.item() if isinstance(loss, Tensor) else loss)
        finite = math.isfinite(value) and math.isfinite(gradient.norm())
        return Sample(self.parameters.read(), value if finite else math.inf, gradient)

    def agreed(self, value: float) -> float:
        """The mean over processes. DDP averages only the gradients, and all must take the same branches."""
        if not self._distributed:
            return value
        total = all_processes(torch.tensor(value, dtype=torch.float64, device=self.parameters.device))
        return total.item() / torch.distributed.get_world_size()
