"""The base of every public module, which settles how it meets `torch.func`, forward mode and `torch.compile`."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import wraps
from inspect import isfunction, signature
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torchopt_lab.core import operators, replicas, transforms
from torchopt_lab.core.memory import working_device, working_on
from torchopt_lab.core.nested import map_tensors
from torchopt_lab.core.result import Result
from torchopt_lab.core.tapes import Call

_DESCRIBING = ("arguments", "extra_repr")
_BATCHED = ("forward", "solve", "path")

nn.modules.module.register_module_module_registration_hook(replicas.on_registration)


class Layer(nn.Module):
    """Solvers branch on their data, so a transform sees each call of a public method as one opaque operation."""

    _own_dims: ClassVar[Mapping[str, int]] = {}
    """How many last dimensions belong to one problem, for each input and penalty that takes a batch."""
    _changes_state: ClassVar[Sequence[str]] = ("fit",)
    """The methods that no transform may call."""
    _calls_user_code = False
    """Whether it holds functions, which may have captured tensors."""
    _fitted_with_parameters: ClassVar[Sequence[str]] = ()
    """The buffers that mean nothing beside another fit's parameters. Under DDP, the others are each process's own."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A user's subclass keeps its own methods as they were written.
        if cls.__module__.startswith("torchopt_lab."):
            for name, method in list(vars(cls).items()):
                if isfunction(method) and not name.startswith("_") and name not in _DESCRIBING:
                    setattr(cls, name, _opaque(method))
                elif name == "__init__":
                    setattr(cls, name, _outside_inference_mode(method))

    def __init__(self) -> None:
        super().__init__()
        self._number = operators.enrol(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._number = operators.enrol(self)

    def _batch_dims(self) -> Mapping[str, int]:
        """`_own_dims`, unless it depends on the layer's settings."""
        return self._own_dims

    def _blank(self, *inputs: Any, **options: Any) -> Any:
        """Given `forward`'s arguments, an empty answer of the right shape. Without one, a compiled graph breaks."""
        return None

    def _call_by_names(self, names: Sequence[str], tracked: Sequence[bool]) -> Call:
        """`forward`, on tensors for the arguments of these names and then for the layer's own."""
        own: Any = next(
            kind
            for kind in type(self).__mro__
            if "forward" in vars(kind) and kind.__module__.startswith("torchopt_lab.")
        )

        def function(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
            held = dict(zip(names, tensors, strict=True))
            layer = _with_tensors(self, lambda name, tensor: held.pop(f".{name}", tensor))
            return _tensors_in(own.forward(layer, **held))

        return Call(type(self).__name__, function, [None] * len(names), tracked)


def _outside_inference_mode(constructor: Callable[..., None]) -> Callable[..., None]:
    """State made in inference mode could never be fitted or trained."""
    leaving = torch.inference_mode(False)(constructor)

    @wraps(constructor)
    def build(*arguments: Any, **options: Any) -> None:
        (leaving if torch.is_inference_mode_enabled() else constructor)(*arguments, **options)

    return build


def _opaque(method: Callable[..., Any]) -> Callable[..., Any]:
    names = list(signature(method).parameters)[1:]
    is_forward = method.__name__ == "forward"

    @wraps(method)
    def call(layer: Layer, *inputs: Any, **options: Any) -> Any:
        if torch.compiler.is_compiling():
            given = {name: own for name, own in (*zip(names, inputs), *options.items()) if own is not None}  # noqa: B905
            # The operator has a rule for `backward` alone.
            suits = is_forward and all(map(_is_dense, given.values())) and not transforms.compiling_a_transform()
            blank = layer._blank(**given) if suits else None
            if blank is not None:
                return _as_operator(layer, given, blank)
            # Not as a decorator, which would load the compiler on import.
            return torch.compiler.disable(call)(layer, *inputs, **options)
        has_tangents = transforms.in_forward_mode() and any(
            map(transforms.has_tangent, _all_tensors(layer, inputs, options))
        )
        if has_tangents or transforms.under_transform():
            return _transformed(method, layer, signature(method).bind(layer, *inputs, **options))
        places = (getattr(own, "device", None) for own in (*inputs, *options.values()))
        with working_on(next((own for own in places if isinstance(own, torch.device)), working_device())):
            return method(layer, *inputs, **options)

    return call


def _is_dense(value: object) -> bool:
    return isinstance(value, Tensor) and value.layout == torch.strided


def _as_operator(layer: Layer, given: dict[str, Tensor], blank: Any) -> Any:
    held = (
        *layer.named_parameters(),
        *layer.named_buffers(),
        *((name, getattr(layer, name, None)) for name in layer._own_dims),
    )
    tensors = given | {f".{name}": own for name, own in held if isinstance(own, Tensor)}
    tracked = [torch.is_grad_enabled() and own.requires_grad for own in tensors.values()]
    blanks = [blank] if isinstance(blank, Tensor) else list(blank)
    found = operators.solve(layer._number[0], " ".join(tensors), list(tensors.values()), blanks, tracked)
    return found[0] if isinstance(blank, Tensor) else type(blank)(*found[:-1])


def _transformed(method: Callable[..., Any], layer: Layer, bound: Any) -> Any:
    title = type(layer).__name__
    if method.__name__ in layer._changes_state:
        raise NotImplementedError(
            f"{title}.{method.__name__} changes the model, so torch.func and forward mode cannot call it. "
            "Call it beforehand."
        )
    arguments, found, answers = dict(list(bound.arguments.items())[1:]), list[tuple[str, Tensor]](), list[Any]()

    calls_user_code = layer._calls_user_code or any(map(callable, arguments.values()))

    def rebuilt(change: Callable[[str, Tensor], Tensor], own: Layer, given: dict[str, Any]) -> tuple[Any, Any]:
        return _with_tensors(own, change), {name: _changed(name, value, change) for name, value in given.items()}

    def taken_out(name: str, tensor: Tensor) -> Tensor:
        found.append((name, tensor))
        return tensor

    # A copy, since `functional_call` will have put the layer's own tensors back before the backward pass.
    copied, arguments = rebuilt(taken_out, layer, arguments)

    def function(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        waiting = iter(tensors)
        own, given = rebuilt(lambda *_: next(waiting), copied, arguments)
        again = type(bound)(bound.signature, {"self": own, **given})
        with transforms.Unwrapped(title) if calls_user_code else nullcontext():
            answer = method(*again.args, **again.kwargs)
        answers[:] = [replace(answer, history=()) if isinstance(answer, Result) else answer]
        return _tensors_in(answers[0])

    dims = layer._batch_dims()
    # A batch that is no dense tensor, or a warm start, could not be aligned with the mapped dimension.
    others = (name for name, own in arguments.items() if own is not None and not _is_dense(own))
    if method.__name__ not in _BATCHED or any(
        name not in dims or np.ndim(arguments[name]) > dims[name] for name in others
    ):
        dims = {}
    tracked = [own.requires_grad or transforms.is_wrapped(own) or transforms.has_tangent(own) for _, own in found]
    call = Call(title, function, [dims.get(name) for name, _ in found], tracked)
    outputs = iter(transforms.apply(call, [tensor for _, tensor in found]))
    return map_tensors(lambda _: next(outputs), answers[0])


def _changed(name: str, value: Any, change: Callable[[str, Tensor], Tensor]) -> Any:
    """Only a tensor that is the whole argument has its name, and so its batch dimensions."""
    if isinstance(value, nn.Module):
        return _with_tensors(value, lambda _, tensor: change("", tensor))
    own = name if isinstance(value, Tensor) else ""
    return map_tensors(lambda tensor: change(own, tensor) if _is_dense(tensor) else tensor, value)


def _with_tensors(module: Any, change: Callable[[str, Tensor], Tensor]) -> Any:
    """A shallow copy, with `change` applied to its parameters, buffers and other tensors, and to its parts'."""
    copied = copy.copy(module)
    for group in ("_parameters", "_buffers", "_modules"):
        vars(copied)[group] = {name: _changed(name, own, change) for name, own in vars(module)[group].items()}
    vars(copied).update({name: change(name, own) for name, own in vars(module).items() if _is_dense(own)})
    return copied


def _tensors_in(value: Any) -> list[Tensor]:
    found: list[Tensor] = []
    map_tensors(lambda tensor: found.append(tensor) or tensor, value)  # type: ignore[func-returns-value]
    return found


def _all_tensors(layer: Layer, inputs: Sequence[Any], options: Mapping[str, Any]) -> Iterator[Tensor]:
    yield from _tensors_in([*inputs, *options.values()])
    for module in layer.modules():
        held = (*module._parameters.values(), *module._buffers.values(), *vars(module).values())
        yield from (own for own in held if isinstance(own, Tensor))
