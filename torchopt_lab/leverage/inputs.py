"""Checked inputs for a solver that works in float64 on one batch dimension."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape, flat_batch
from torchopt_lab.core.errors import InputError


class Footprint(NamedTuple):
    """How many float64 numbers a solver holds at its peak, for each cell and each row of a matrix."""

    per_cell: int
    per_row: int
    per_gram_cell: int = 6

    def check(self, name: str, shape: Sequence[int]) -> None:
        *batch, rows, columns = shape
        numbers = rows * (self.per_cell * columns + self.per_row) + self.per_gram_cell * min(rows, columns) ** 2
        what = f"Solving for {name} of shape {tuple(shape)}"
        checks.check_memory(what, 8 * math.prod(batch) * numbers, "Use fewer rows, or solve fewer items at once.")


def read_matrix(name: str, value: Any, footprint: Footprint) -> Tensor:
    """Finite dense matrices (..., rows, columns), none of them empty. Their size is checked before they are read."""
    matrix = checks.as_tensor(name, value)
    if matrix.ndim < 2 or 0 in matrix.shape:
        raise InputError(
            f"{name} must have shape (..., rows, columns) and not be empty, but its shape is {tuple(matrix.shape)}. "
            f"Pass a single column as {name}[:, None]."
        )
    footprint.check(name, matrix.shape)
    return checks.real_tensor(name, matrix)


def as_vector(name: str, value: Any, length: int, per: str, device: torch.device) -> Tensor:
    """Vectors (..., length), with one entry `per` something that the message names. Their values are not yet read."""
    vector = checks.as_tensor(name, value, device)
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
    start = checks.real_tensor("warm_start", as_vector("warm_start", value, length, per, device)).detach()
    if batch_shape(warm_start=(start, 1), problem=(start.new_empty(shape), 0)) != shape:
        raise InputError(f"warm_start has shape {tuple(start.shape)}, but the batch has shape {tuple(shape)}.")
    return flat_batch(start.double(), shape, 1)


def flat_matrices(matrices: Tensor, shape: torch.Size) -> Tensor:
    """(B, m, n), or (1, m, n) if the whole batch shares one matrix, so that it is factored once."""
    shared = matrices.shape[:-2].numel() == 1
    return matrices.reshape(1, *matrices.shape[-2:]) if shared else flat_batch(matrices, shape, 2)
