"""The way into and out of a solver that works in float64 on one batch dimension."""

from dataclasses import fields, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape, flat_batch
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.result import Result, Status, status_where

AnyResult = TypeVar("AnyResult", bound=Result[Any])


def read_matrix(name: str, value: Any) -> Tensor:
    """Finite dense matrices (..., rows, columns), none of them empty."""
    matrix = checks.real_tensor(name, value)
    if matrix.ndim < 2 or 0 in matrix.shape:
        raise InputError(
            f"{name} must have shape (..., rows, columns) and not be empty, but its shape is {tuple(matrix.shape)}. "
            f"Pass a single column as {name}[:, None]."
        )
    return matrix


def read_vector(name: str, value: Any, length: int, per: str, device: torch.device) -> Tensor:
    """Finite vectors (..., length), with one entry `per` something that the message names."""
    vector = checks.real_tensor(name, value, device=device)
    if vector.shape[-1:] != (length,):
        raise InputError(
            f"{name} must have shape (..., {length}), one entry per {per}, but its shape is {tuple(vector.shape)}. "
            "Batch dimensions come first."
        )
    if vector.device != device:
        raise InputError(f"{name} is on {vector.device}, but the matrix is on {device}. Move it with .to().")
    return vector


def read_start(value: Any, shape: torch.Size, length: int, per: str, device: torch.device) -> Tensor:
    """A warm start as float64 (B, length), cut from its graph."""
    start = read_vector("warm_start", value, length, per, device).detach()
    if batch_shape(warm_start=(start, 1), problem=(start.new_empty(shape), 0)) != shape:
        raise InputError(f"warm_start has shape {tuple(start.shape)}, but the batch has shape {tuple(shape)}.")
    return flat_batch(start.double(), shape, 1)


def flat_matrices(matrices: Tensor, shape: torch.Size) -> Tensor:
    """(B, m, n), or (1, m, n) if the whole batch shares one matrix, so that it is factored once."""
    shared = matrices.shape[:-2].numel() == 1
    return matrices.reshape(1, *matrices.shape[-2:]) if shared else flat_batch(matrices, shape, 2)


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
