"""How the operations of `tapes.py` meet `torch.func` and forward mode."""

import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

from torchopt_lab.core.tapes import Backward, Forward, Operation, out_of_reach

Dims = Sequence[int | None]

_ANY_TENSOR = torch.empty(0, device="cpu")


class _Probe(torch.autograd.Function):
    """Without a `setup_context`, it is refused under every transform of `torch.func`."""

    @staticmethod
    def forward(ctx: Any) -> None:
        return None


def under_transform() -> bool:
    try:
        _Probe.apply()
    except RuntimeError:
        return True
    return False


def is_traced() -> bool:
    """Whether a tensor may have no values to read."""
    return torch.compiler.is_compiling() or under_transform()


def in_forward_mode() -> bool:
    """Whether any tensor can have a tangent. Only then does unpacking one make a view."""
    return forward_ad.unpack_dual(_ANY_TENSOR).primal is not _ANY_TENSOR


def has_tangent(tensor: Tensor) -> bool:
    # Under vmap, unpacking a sparse tensor fails.
    if tensor.layout != torch.strided and under_transform():
        return False
    return forward_ad.unpack_dual(tensor).tangent is not None


def compiling_a_transform() -> bool:
    """The compiler cannot trace the probes above, and no public call tells it this."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_wrapped(tensor: Tensor) -> bool:
    """Whether it belongs to a transform, whose tensors have no storage."""
    try:
        tensor.data_ptr()
    except RuntimeError:
        return tensor.layout == torch.strided
    return False


class Unwrapped(TorchFunctionMode):
    """Refuses a transform's tensor that reaches an opaque call by another way than its inputs."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self._name = name

    def __torch_function__(self, function: Any, _: Any, arguments: Any = (), options: Any = None) -> Any:
        for given in (*arguments, *(options or {}).values()):
            if any(
                isinstance(own, Tensor) and is_wrapped(own)
                for own in (given if type(given) in (list, tuple) else [given])
            ):
                raise out_of_reach(self._name)
        return function(*arguments, **(options or {}))


def apply(operation: Operation, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    # A derivative may be taken inside a compiled function. Asking the compiler to stay out would load it.
    opaque = torch.compiler.disable(_Opaque.apply) if "torch._dynamo" in sys.modules else _Opaque.apply
    return opaque(operation, *tensors)


class _Opaque(torch.autograd.Function):
    @staticmethod
    def forward(operation: Operation, *tensors: Tensor) -> tuple[Tensor, ...]:
        # Copies, so that a later change in place cannot reach the tape.
        return tuple(own.detach().clone() for own in operation.evaluate([own.detach() for own in tensors]))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.operation, ctx.is_real = inputs[0], [own.is_floating_point() for own in output]
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*(own for own in output if not own.is_floating_point()))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        wanted = [place for place, needed in enumerate(ctx.needs_input_grad[1:]) if needed]
        given = {place: own for place, own in enumerate(cotangents) if own is not None}
        found = apply(Backward(ctx.operation, wanted, list(given)), [*ctx.saved_tensors, *given.values()])
        return None, *map(dict(zip(wanted, found, strict=True)).get, range(len(ctx.saved_tensors)))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        given = {place: own for place, own in enumerate(tangents) if own is not None}
        found = apply(Forward(ctx.operation, list(given)), [*ctx.saved_tensors, *given.values()])
        return tuple(own if is_real else None for own, is_real in zip(found, ctx.is_real, strict=True))

    @staticmethod
    def vmap(info: Any, in_dims: Dims, operation: Operation, *tensors: Tensor) -> tuple[tuple[Tensor, ...], int]:
        own_dims, dims = operation.call.own_dims, in_dims[1:]
        mapped = {place for place in range(len(own_dims)) if dims[place] is not None}
        # Each item has a derivative of its own, even in an input that they share.
        spread = mapped | operation.varied
        if mapped and all(own_dims[place] is not None for place in spread):
            return _as_one_batch(operation, tensors, dims, info.batch_size, spread), 0
        return _item_by_item(operation, tensors, dims, info.batch_size), 0


def _as_one_batch(
    operation: Operation, tensors: Sequence[Tensor], dims: Dims, size: int, spread: set[int]
) -> tuple[Tensor, ...]:
    """The mapped dimension becomes the first of the batch's, which are aligned at their ends."""
    batch_ranks = {
        place: max(tensors[place].ndim - (dims[place] is not None) - own, 0)
        for place, own in enumerate(operation.call.own_dims)
        if own is not None
    }

    def lacking(like: int | None) -> int:
        return 0 if like is None else max(batch_ranks.values()) - batch_ranks[like]

    def leading(place: int, tensor: Tensor) -> Tensor:
        if place < len(operation.call.inputs) and place not in spread:
            return tensor
        dim = dims[place]
        moved = tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
        return moved[(slice(None), *[None] * lacking(operation.inputs[place]))]

    found = apply(operation, [leading(place, tensor) for place, tensor in enumerate(tensors)])
    return tuple(own.flatten(0, lacking(like)) for own, like in zip(found, operation.outputs, strict=True))


def _item_by_item(operation: Operation, tensors: Sequence[Tensor], dims: Dims, size: int) -> tuple[Tensor, ...]:
    items = [
        apply(
            operation, [own if dim is None else own.select(dim, item) for own, dim in zip(tensors, dims, strict=True)]
        )
        for item in range(size)
    ]
    if len({tuple(own.shape for own in item) for item in items}) != 1:
        raise NotImplementedError(
            f"{operation.call.name} gives results of different shapes for the items of vmap. Call the layer itself."
        )
    return tuple(map(torch.stack, zip(*items, strict=True)))
