"""The operations of `tapes.py` as one node each in the graph of `torch.compile`.

An operator takes only tensors and plain values. So it finds its layer by a number, and its tape by a ticket.
"""

import itertools
import weakref
from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from torchopt_lab.core.tapes import Backward, Call


class Callee(Protocol):
    def _call_by_names(self, names: Sequence[str], tracked: Sequence[bool]) -> Call: ...


_numbers = itertools.count()
_layers: weakref.WeakValueDictionary[int, Callee] = weakref.WeakValueDictionary()
_calls: dict[int, tuple[Call, list[Tensor]]] = {}


def enrol(layer: Callee) -> tuple[Tensor]:
    """Its number: a tensor, so that layers share compiled code, in a tuple, so that it is taken for no input."""
    _layers[number := next(_numbers)] = layer
    return (torch.tensor(number, device="cpu"),)


@torch.library.custom_op("torchopt_lab::solve", mutates_args=())
def solve(layer: Tensor, names: str, inputs: list[Tensor], blanks: list[Tensor], tracked: list[bool]) -> list[Tensor]:
    """The layer's outputs, which are shaped like `blanks`, and then the ticket."""
    call, number = _layers[int(layer)]._call_by_names(names.split(), tracked), next(_numbers)
    records = any(tracked)
    ticket = torch.tensor(number, device="cpu")
    # Compiled code may write over its inputs once it has read them.
    own = [tensor.detach().clone() if records else tensor for tensor in inputs]
    outputs = [_copy(found, blank) for found, blank in zip(call.evaluate(own), blanks, strict=True)]
    if records:
        _calls[number] = call, own
        weakref.finalize(ticket.untyped_storage(), _calls.pop, number, None)
    return [*outputs, ticket]


@torch.library.custom_op("torchopt_lab::gradient", mutates_args=())
def _gradient(ticket: Tensor, cotangents: list[Tensor], inputs: list[Tensor], wanted: list[int]) -> list[Tensor]:
    call, own = _calls[int(ticket)]
    found = Backward(call, wanted, range(len(cotangents))).evaluate([*own, *cotangents])
    return [_copy(gradient, inputs[place]) for gradient, place in zip(found, wanted, strict=True)]


def _blank(like: Tensor) -> Tensor:
    return like.new_empty(like.shape)


def _copy(tensor: Tensor, like: Tensor) -> Tensor:
    return _blank(like).copy_(tensor.detach().view(like.shape))


def _remember(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.save_for_backward(output[-1], *inputs[2])


def _backward(ctx: Any, cotangents: list[Tensor]) -> tuple[Any, ...]:
    ticket, *inputs = ctx.saved_tensors
    wanted = [place for place, needed in enumerate(ctx.needs_input_grad[2]) if needed]
    found = dict(zip(wanted, _gradient(ticket, cotangents[:-1], inputs, wanted), strict=True))
    return None, None, [found.get(place) for place in range(len(inputs))], [None] * (len(cotangents) - 1), None


solve.register_fake(
    lambda layer, names, inputs, blanks, tracked: [
        *map(_blank, blanks),
        torch.empty((), dtype=torch.long, device="cpu"),
    ]
)
_gradient.register_fake(lambda ticket, cotangents, inputs, wanted: [_blank(inputs[place]) for place in wanted])
solve.register_autograd(_backward, setup_context=_remember)
