"""A solver's state as tensors and plain values, which a checkpoint can load without running any code."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchopt_lab.core.errors import InputError
from torchopt_lab.core.result import Record

Kind = TypeVar("Kind", bound=type)

_KINDS: dict[str, tuple[type, Mapping[str, str | None]]] = {"Record": (Record, {})}


def checkpointed(
    formerly: str | None = None, renamed: Mapping[str, str | None] | None = None
) -> Callable[[Kind], Kind]:
    """Marks a dataclass or named tuple that checkpoints hold. Its name and its fields' are part of their format.

    Args:
        formerly: The class's name in older checkpoints.
        renamed: Each field's name in older checkpoints, and its name now, or None if it is gone. An old name must
            not be used again.
    """

    def register(kind: Kind) -> Kind:
        for name in (kind.__name__, formerly or kind.__name__):
            _KINDS[name] = kind, renamed or {}
        return kind

    return register


def serialise(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().cpu().clone()
    if dataclasses.is_dataclass(value) or hasattr(value, "_asdict"):
        if (kind := type(value).__name__) not in _KINDS:
            raise TypeError(f"{kind} is part of a solver's state, so it must be marked `checkpointed`.")
        fields = value._asdict() if isinstance(value, tuple) else vars(value)  # type: ignore[attr-defined]
        return {"kind": kind, "fields": {name: serialise(part) for name, part in fields.items()}}
    return value.item() if hasattr(value, "item") else value


def deserialise(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return value.to(device)
    if not isinstance(value, dict):
        return value
    if value["kind"] not in _KINDS:
        raise InputError("The checkpoint holds the state of another kind of solver. Give one from this config.")
    kind, renamed = _KINDS[value["kind"]]
    fields = {renamed.get(name, name): part for name, part in value["fields"].items()}
    return kind(**{name: deserialise(part, device) for name, part in fields.items() if name is not None})
