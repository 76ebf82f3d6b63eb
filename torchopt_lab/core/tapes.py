"""A call of a layer, and its derivatives of any order, as operations on plain tensors.

A solver branches on its data, so no transform can run through it. But ordinary autograd can differentiate it. So the
call is made once on plain tensors, and its graph is kept as a *tape*, from which each derivative is read. The product
with a tangent is the derivative of the product with a cotangent, which is linear.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

Places = tuple[int | None, ...]


class Tape(NamedTuple):
    leaves: Sequence[Tensor]
    outputs: Sequence[Tensor]


class Operation:
    """Its first inputs are always those of the call."""

    call: "Call"
    inputs: Places
    outputs: Places
    """For each, the call's input whose shape it has, or None if it has an output's."""
    varied: frozenset[int]
    """The call's inputs in which a derivative is taken."""

    def __init__(self) -> None:
        self._tapes: dict[object, tuple[Sequence[Tensor], Tape]] = {}

    def evaluate(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        """Where nothing is differentiated again, a rule can take its faster path."""
        return self._run(tensors, keep_graph=False).outputs

    def tape(self, tensors: Sequence[Tensor]) -> Tape:
        key = tuple((own.data_ptr(), own.shape, own.stride()) for own in tensors)
        if key not in self._tapes:
            # The tensors are kept, so that no others can take their addresses.
            self._tapes[key] = [own.detach() for own in tensors], self._run(tensors, keep_graph=True)
        return self._tapes[key][1]

    def _run(self, tensors: Sequence[Tensor], *, keep_graph: bool) -> Tape:
        raise NotImplementedError


class Call(Operation):
    def __init__(
        self,
        name: str,
        function: Callable[[Sequence[Tensor]], Sequence[Tensor]],
        own_dims: Sequence[int | None],
        tracked: Sequence[bool],
    ) -> None:
        """`own_dims` counts each input's last dimensions, before which come the batch's; None allows no batch.

        Only the `tracked` inputs can be differentiated.
        """
        super().__init__()
        self.name, self._function, self.own_dims, self._tracked = name, function, own_dims, tracked
        self._records = any(tracked) or torch.is_grad_enabled()
        self.inputs, self.outputs, self.varied = tuple(range(len(own_dims))), (), frozenset()

    @property
    def call(self) -> "Call":  # type: ignore[override]
        return self

    def evaluate(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        outputs = self.tape(tensors).outputs if self._records else self._function(tensors)
        self.outputs = (None,) * len(outputs)
        return outputs

    def _run(self, tensors: Sequence[Tensor], *, keep_graph: bool) -> Tape:
        with _recording():
            leaves = [_leaf(own) if tracked else own for own, tracked in zip(tensors, self._tracked, strict=True)]
            outputs = self._function(leaves)
        if _reaches_other_leaves(outputs, leaves):
            raise out_of_reach(self.name)
        return Tape(leaves, outputs)


def out_of_reach(name: str) -> NotImplementedError:
    return NotImplementedError(
        f"{name} uses a tensor that torch.func and forward mode cannot follow: it is sparse, or a function has "
        "captured it. Make it a dense input, or a parameter of a module."
    )


class _Derivative(Operation):
    def __init__(self, inner: Operation, wanted: Sequence[int]) -> None:
        super().__init__()
        self.inner, self.wanted, self.call = inner, wanted, inner.call
        self.varied = inner.varied | {place for place in wanted if place < len(inner.call.inputs)}


class Backward(_Derivative):
    """From `inner`'s inputs and the cotangents of its `given` outputs, to the gradients of its `wanted` inputs."""

    def __init__(self, inner: Operation, wanted: Sequence[int], given: Sequence[int]) -> None:
        super().__init__(inner, wanted)
        self._given = given
        self.inputs = (*inner.inputs, *(inner.outputs[place] for place in given))
        self.outputs = tuple(inner.inputs[place] for place in wanted)

    def _run(self, tensors: Sequence[Tensor], *, keep_graph: bool) -> Tape:
        count = len(self.inner.inputs)
        leaves, outputs = self.inner.tape(tensors[:count])
        with _recording():
            cotangents = list(map(_leaf, tensors[count:]))
            given, wanted = [outputs[place] for place in self._given], [leaves[place] for place in self.wanted]
            return Tape([*leaves, *cotangents], _gradients(given, wanted, cotangents, keep_graph=keep_graph))


class Forward(_Derivative):
    """From `inner`'s inputs and the tangents of the `wanted` ones, to the tangents of its outputs."""

    def __init__(self, inner: Operation, wanted: Sequence[int]) -> None:
        super().__init__(inner, wanted)
        self.inputs, self.outputs = (*inner.inputs, *(inner.inputs[place] for place in wanted)), inner.outputs
        self._transposes: dict[int, Tape] = {}

    def _run(self, tensors: Sequence[Tensor], *, keep_graph: bool) -> Tape:
        count = len(self.inner.inputs)
        tape = self.inner.tape(tensors[:count])
        with _recording():
            if id(tape) not in self._transposes:
                cotangents = [_leaf(torch.zeros_like(own)) for own in tape.outputs]
                wanted = [tape.leaves[place] for place in self.wanted]
                self._transposes[id(tape)] = Tape(
                    cotangents, _gradients(tape.outputs, wanted, cotangents, keep_graph=True)
                )
            transpose, tangents = self._transposes[id(tape)], list(map(_leaf, tensors[count:]))
            found = _gradients(transpose.outputs, transpose.leaves, tangents, keep_graph=keep_graph)
            return Tape([*tape.leaves, *tangents], found)


@contextmanager
def _recording() -> Iterator[None]:
    """Leaving inference mode also switches autograd back on inside a compiled model's operator."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def _leaf(tensor: Tensor) -> Tensor:
    return (tensor.clone() if tensor.is_inference() else tensor).detach().requires_grad_(tensor.is_floating_point())


def _gradients(
    outputs: Sequence[Tensor], leaves: Sequence[Tensor], cotangents: Sequence[Tensor], *, keep_graph: bool
) -> list[Tensor]:
    """Zeros where there is no path."""
    pairs = [pair for pair in zip(outputs, cotangents, strict=True) if pair[0].requires_grad]
    live, found = [leaf for leaf in leaves if leaf.requires_grad], {}
    if pairs and live:
        ends, seeds = zip(*pairs, strict=True)
        gradients = torch.autograd.grad(
            ends, live, seeds, retain_graph=True, create_graph=keep_graph, allow_unused=True
        )
        found = {id(leaf): own for leaf, own in zip(live, gradients, strict=True) if own is not None}
    return [found[id(leaf)] if id(leaf) in found else torch.zeros_like(leaf) for leaf in leaves]


def _reaches_other_leaves(outputs: Sequence[Tensor], leaves: Sequence[Tensor]) -> bool:
    known, seen, waiting = set(map(id, leaves)), set(), [own.grad_fn for own in outputs]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            if hasattr(node, "variable") and id(node.variable) not in known and not is_scratch(node.variable):
                return True
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
    return False


def scratch_leaf(tensor: Tensor) -> Tensor:
    """A copy in which a layer differentiates for its own ends. Nobody wants its gradient."""
    leaf = tensor.detach().clone().requires_grad_()
    leaf.is_scratch = True  # type: ignore[attr-defined]
    return leaf


def is_scratch(tensor: Tensor) -> bool:
    return hasattr(tensor, "is_scratch")
