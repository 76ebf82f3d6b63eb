"""From the end of a solve to its `Result`: the gap, the status, the common fields and the batch's shape."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget
from torchopt_lab.core.nested import map_tensors
from torchopt_lab.core.result import Record, Result, Status, status_where

AnyResult = TypeVar("AnyResult", bound=Result[Any])


def build_result(kind: type[AnyResult], budget: Budget, history: Sequence[Record] = (), **answer: Any) -> AnyResult:
    """The one place where a result is made. `answer` holds its other fields.

    A solve that keeps no history may pass `iterations` among them.
    """
    answer.setdefault("iterations", history[-1].iteration if history else 0)
    return kind(seconds=budget.seconds, history=tuple(history), interrupted=budget.interrupted, **answer)


def relative_gap(objective: float, bound: float, negligible: float) -> float:
    """Of a minimum, relative to the objective or to `negligible` if that is larger."""
    if bound >= objective:
        return 0.0
    size = max(abs(objective), negligible)
    return (objective - bound) / size if 0 < size < math.inf else math.inf


def graded(gap: Tensor, tol: float, finished: Tensor) -> Tensor:
    """OPTIMAL where the returned point's gap proves it; else CONVERGED where the method ended by itself, or LIMIT."""
    return status_where(finished, Status.CONVERGED, gap).masked_fill(gap <= tol, int(Status.OPTIMAL))


def in_dtype(result: AnyResult, dtype: torch.dtype) -> AnyResult:
    """With its solution, objective, bound and gap rounded to the dtype of the user's data."""
    parts = {name: getattr(result, name) for name in ("solution", "objective", "bound", "gap")}
    return replace(result, **{name: map_tensors(lambda tensor: tensor.to(dtype), part) for name, part in parts.items()})


def unflatten(result: AnyResult, shape: torch.Size) -> AnyResult:
    """The result with the one batch dimension of every tensor in it, and in its history, restored to `shape`."""
    if len(shape) == 1:
        return result
    return map_tensors(lambda flat: flat.reshape(*shape, *flat.shape[1:]) if shape else flat[0], result)
