from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import torch


def call_layer(layer, *inputs):
    return layer(*inputs)


class Units(NamedTuple):
    """Powers of one factor: if the inputs are scaled by the first, the outputs must scale by the second."""

    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    build: Callable | None = None
    """factor -> the layer with its own constants in the new units, if it has any."""


@dataclass(frozen=True)
class Case:
    """One way of using a layer. List it in `CASES` in any file of `cases/`, and the whole contract applies to it."""

    name: str
    build: Callable
    """() -> a new module. Pass its penalties as float64 `nn.Parameter`s, so that their gradients are checked."""
    inputs: Callable
    """seed -> the float64 inputs of one small problem, with the same shapes for every seed."""
    reference: Callable
    """(layer, *inputs) -> what `call` should return, found by independent means."""
    call: Callable = call_layer
    """(layer, *inputs) -> a tensor or a tuple of them."""
    fit: Callable | None = None
    """(layer, *inputs), for a model that holds state."""
    smooth: tuple[int, ...] | None = None
    """The inputs in which the gradient is the true one; all by default."""
    batched: tuple[int, ...] | None = None
    """The inputs that take a leading batch dimension; all by default."""
    accuracy: float = 1e-6
    """The relative error allowed in float64."""
    single_accuracy: float = 2e-3
    """And in float32."""
    units: Units | None = None
    holes: bool = False
    """Whether NaN marks a missing value."""
    solve: Callable | None = None
    """(layer, *inputs, **options) -> the Result, if not from `fit` or the layer's own `solve`."""
    start: Callable | None = attrgetter("solution")
    """Result -> a `warm_start`; None if this method takes none."""

    def ready(self, inputs):
        layer = self.build().to(inputs[0].device)
        if self.fit is not None:
            self.fit(layer, *inputs)
        return layer

    def solver(self, layer):
        """What gives this layer's Result from the inputs; None for a layer that solves nothing."""
        if self.solve is not None:
            return partial(self.solve, layer)
        return getattr(layer, "solve", None) if self.fit is None else layer.fit

    def outputs(self, layer, inputs):
        return as_tuple(self.call(layer, *inputs))


def as_tuple(value):
    return tuple(value) if isinstance(value, tuple | list) else (value,)


def learnable(value):
    return torch.nn.Parameter(torch.as_tensor(value, dtype=torch.float64, device="cpu"))
