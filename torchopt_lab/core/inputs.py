"""Reading the inputs that several layers take: matrices, labelled examples and warm starts."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape, flat_batch, penalty_dims
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.sparse import is_sparse
from torchopt_lab.core.types import MatrixLike, TensorLike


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


def read_matrix(name: str, value: MatrixLike, footprint: Footprint) -> Tensor:
    """Finite dense matrices (..., rows, columns), none of them empty. Their size is checked before they are read."""
    matrix = checks.as_tensor(name, value)
    if matrix.ndim < 2 or 0 in matrix.shape:
        raise InputError(
            f"{name} must have shape (..., rows, columns) and not be empty, but its shape is {tuple(matrix.shape)}. "
            f"Pass a single column as {name}[:, None]."
        )
    footprint.check(name, matrix.shape)
    return checks.real_tensor(name, matrix)


def as_vector(name: str, value: TensorLike, length: int, per: str, device: torch.device) -> Tensor:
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


def read_start(value: TensorLike, shape: torch.Size, length: int, per: str, device: torch.device) -> Tensor:
    """A warm start as float64 (B, length), cut from its graph."""
    start = checks.real_tensor("warm_start", as_vector("warm_start", value, length, per, device)).detach()
    if batch_shape(warm_start=(start, 1), problem=(start.new_empty(shape), 0)) != shape:
        raise InputError(f"warm_start has shape {tuple(start.shape)}, but the batch has shape {tuple(shape)}.")
    return flat_batch(start.double(), shape, 1)


def read_linear_start(value: object, shape: torch.Size, width: int, device: torch.device) -> LinearModel:
    """Likewise a linear model, as (B, width) and (B)."""
    if not isinstance(value, tuple) or len(value) != 2:
        raise InputError(f"warm_start must be a LinearModel, such as result.solution, not {type(value).__name__}.")
    weight, bias = (checks.as_tensor("warm_start", part, device) for part in value)
    if bias.shape != weight.shape[:-1]:
        raise InputError(
            f"warm_start must have a weight of shape (..., {width}) and a bias of shape (...), "
            f"not {tuple(weight.shape)} and {tuple(bias.shape)}."
        )
    return LinearModel(
        read_start(weight, shape, width, "column of X", device),
        read_start(bias[..., None], shape, 1, "model", device)[:, 0],
    )


class Examples(NamedTuple):
    """X (..., n, p), y (..., n) and their weights (..., n) as real tensors, and the batch that they broadcast to."""

    X: Tensor
    y: Tensor
    weights: Tensor | None
    shape: torch.Size


def read_examples(
    X: MatrixLike,
    y: TensorLike,
    sample_weight: TensorLike | None = None,
    *,
    check_size: Callable[[Tensor, torch.Size], None] | None = None,
    sparse: bool = False,
    by_rows: bool = False,
    scan: bool = True,
    shard: bool = False,
    targets: bool = False,
    **penalties: float | Tensor,
) -> Examples:
    """The one check of a supervised problem's data.

    Args:
        check_size: Given X and the batch's shape before any value is read, so that too large a job is refused at once.
        sparse: Whether X may be one sparse matrix, which then comes back as COO.
        by_rows: Whether it comes back as CSR instead, unless it needs a gradient.
        scan: Whether to look for NaN and infinity in X. A caller whose own sums would show them can save that pass.
        shard: Whether these are one process's rows, which may be none.
        targets: Whether y is (..., t, n), with several targets for each problem.
        **penalties: Those that are tensors join the batch.
    """
    stays_sparse = sparse and is_sparse(X)
    read_sparse = checks.sparse_rows if by_rows and not getattr(X, "requires_grad", False) else checks.sparse_matrix
    matrix = read_sparse("X", X) if stays_sparse else checks.as_tensor("X", X)
    if matrix.ndim < 2 or matrix.shape[-1] == 0 or (matrix.shape[-2] == 0 and not shard):
        raise InputError(
            f"X must have shape (..., n, p) with at least one row and column, not {tuple(matrix.shape)}. "
            "Pass a single column as X[:, None]."
        )
    count, device = matrix.shape[-2], matrix.device
    outcomes = as_vector("y", y, count, "row of X", device)
    if targets and (outcomes.ndim < 2 or outcomes.shape[-2] == 0):
        raise InputError(f"y must have shape (..., targets, {count}), not {tuple(outcomes.shape)}.")
    weights = None if sample_weight is None else as_vector("sample_weight", sample_weight, count, "row of X", device)
    shape = batch_shape(
        X=(matrix, 2), y=(outcomes, 1 + targets), sample_weight=(weights, 1), **penalty_dims(**penalties)
    )
    if check_size is not None:
        check_size(matrix, shape)
    if not stays_sparse:
        matrix = checks.real_tensor("X", matrix, finite=scan)
    outcomes = checks.real_tensor("y", outcomes)
    if weights is not None:
        weights = checks.real_tensor("sample_weight", weights)
        if (weights < 0).any():
            raise InputError(f"sample_weight must not be negative, but it holds {weights.min().item():g}.")
    return Examples(matrix, outcomes, weights, shape)


def flat_matrices(matrices: Tensor, shape: torch.Size) -> Tensor:
    """(B, m, n), or (1, m, n) if the whole batch shares one matrix, so that it is factored once."""
    shared = matrices.shape[:-2].numel() == 1
    return matrices.reshape(1, *matrices.shape[-2:]) if shared else flat_batch(matrices, shape, 2)
