"""The tensors inside a state or a result: changing all of them, and stepping only some of a batch's items."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, cast

from torch import Tensor

Nested = TypeVar("Nested")


def map_tensors(change: Callable[..., Tensor], first: Nested, *others: Nested) -> Nested:
    """`change` on the matching tensors of dataclasses, tuples and lists of one layout. The rest is `first`'s."""
    value: Any = first
    if isinstance(value, Tensor):
        return cast(Nested, change(value, *others))
    if isinstance(value, tuple | list):
        parts = (map_tensors(change, *matching) for matching in zip(value, *others, strict=True))
        return cast(Nested, getattr(value, "_make", type(value))(parts))
    if hasattr(value, "_map_tensors"):
        return cast(Nested, value._map_tensors(change, *others))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value)]
        changed = {name: map_tensors(change, *(getattr(one, name) for one in (value, *others))) for name in names}
        return cast(Nested, dataclasses.replace(value, **changed))
    return first


def take_items(whole: Nested, items: Tensor, batch: int) -> Nested:
    """Some of `batch` items. Each tensor leads with the batch, or with equally many rows for each item."""
    return map_tensors(lambda tensor: _by_item(tensor, batch)[items].flatten(0, 1), whole)


def put_items(whole: Nested, items: Tensor, batch: int, part: Nested) -> Nested:
    """A copy of `whole` with what `take_items` took replaced by `part`, whose plain values it also takes."""

    def put(own: Tensor, tensor: Tensor) -> Tensor:
        return _by_item(tensor, batch).index_copy(0, items, _by_item(own, len(items))).flatten(0, 1)

    return map_tensors(put, part, whole)


def _by_item(tensor: Tensor, batch: int) -> Tensor:
    return tensor.unflatten(0, (batch, len(tensor) // batch))
