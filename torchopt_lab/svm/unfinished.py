"""Stepping only the batch items that still need it, which also keeps each answer independent of the others."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchopt_lab.svm.rows import Rows


def advance_unfinished(advance: Callable[[Rows, Any], Any], rows: Rows, state: Any, unfinished: Tensor) -> Any:
    """`state` is a dataclass whose tensors all lead with the batch dimension."""
    index = unfinished.nonzero()[:, 0]
    if len(index) == len(unfinished):
        return advance(rows, state)
    if not len(index):
        return state
    whole = {name: value for name, value in vars(state).items() if isinstance(value, Tensor)}
    part = advance(rows.of_items(index), replace(state, **{name: value[index] for name, value in whole.items()}))
    return replace(part, **{name: value.index_copy(0, index, getattr(part, name)) for name, value in whole.items()})
