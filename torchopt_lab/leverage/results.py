"""The status and the shape of a result that was found on one batch dimension."""

from dataclasses import fields, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchopt_lab.core.result import Result, Status, status_where

AnyResult = TypeVar("AnyResult", bound=Result[Any])


def graded(gap: Tensor, tol: float, finished: Tensor) -> Tensor:
    """OPTIMAL where the returned point's gap proves it; else CONVERGED where the method ended by itself, or LIMIT."""
    return status_where(finished, Status.CONVERGED, gap).masked_fill(gap <= tol, int(Status.OPTIMAL))


def unflatten(result: AnyResult, shape: torch.Size) -> AnyResult:
    """The result with the batch dimension of every tensor in it restored to `shape`."""

    def restore(value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.reshape(*shape, *value.shape[1:]) if shape else value[0]
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(restore, value))
        return value

    return replace(result, **{field.name: restore(getattr(result, field.name)) for field in fields(result)})
