"""The base of every public module, which settles how it meets `torch.compile` and `vmap`."""

from collections.abc import Callable
from functools import wraps
from inspect import isfunction
from typing import Any

import torch
from torch import Tensor, nn


class Layer(nn.Module):
    """Its public methods run eagerly inside a compiled model, and refuse `vmap`: solvers branch on their data."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A user's subclass keeps its own methods as they were written.
        if cls.__module__.startswith("torchopt_lab."):
            for name, method in list(vars(cls).items()):
                if isfunction(method) and not name.startswith("_"):
                    setattr(cls, name, _untraced(method))
                elif name == "__init__":
                    # State made in inference mode could never be fitted or trained.
                    setattr(cls, name, torch.inference_mode(False)(method))


def _under_vmap(given: Any) -> bool:
    if isinstance(given, tuple):
        return any(map(_under_vmap, given))
    return isinstance(given, Tensor) and torch._C._functorch.is_batchedtensor(given)


def _untraced(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def call(layer: Layer, *inputs: Any, **options: Any) -> Any:
        # Not as a decorator, which would load the compiler on import.
        if torch.compiler.is_compiling():
            return torch.compiler.disable(call)(layer, *inputs, **options)
        if _under_vmap((*inputs, *options.values())):
            raise NotImplementedError(f"{type(layer).__name__} does not support vmap. Use batch dimensions.")
        return method(layer, *inputs, **options)

    return call
