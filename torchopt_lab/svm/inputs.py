"""Checking the data of a layer or a trainer, and turning labels and weights into signs and costs."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import flat_batch, flat_penalty
from torchopt_lab.core.inputs import read_examples
from torchopt_lab.core.labels import CheckedClassWeight, row_weights, signs_of
from torchopt_lab.core.processes import ALONE, Processes
from torchopt_lab.core.rows import Rows
from torchopt_lab.core.sparse import is_sparse
from torchopt_lab.core.types import MatrixLike, TensorLike
from torchopt_lab.svm.blocks import StreamedMatrix

_BYTES_PER_ROW = 100
"""About a dozen float64 vectors for each problem, with an entry for each row or each column."""


class Inputs(NamedTuple):
    """One process's rows of a batch of two-class problems."""

    X: Tensor | StreamedMatrix
    """Dense (m, n, p), each matrix shared by equally many consecutive items; or (n, p), also sparse or streamed."""
    signs: Tensor
    costs: Tensor
    """(batch, n) in float64, differentiable in C and the sample weights."""
    shape: torch.Size
    """The batch's, before it was flattened."""
    dtype: torch.dtype
    """The model is rounded to this, or to float32 if that is wider."""
    total_rows: int
    """Of all processes."""
    processes: Processes = ALONE
    first_row: int = 0

    @property
    def is_whole(self) -> bool:
        """Whether all the rows are in this process's memory."""
        return self.processes.size == 1 and isinstance(self.X, Tensor)


def read_inputs(
    X: MatrixLike, y: TensorLike, sample_weight: TensorLike | None, C: Tensor | float, class_weight: CheckedClassWeight
) -> Inputs:
    """A layer's arguments."""
    C = checks.penalty("C", C, allow_zero=False, per_item=True)
    matrix, labels, weights, shape = read_examples(
        X, y, sample_weight, check_size=check_size, sparse=True, by_rows=True, C=C
    )
    signs = flat_batch(signs_of(labels.detach()), shape, 1)
    costs = row_weights(signs, weights, shape, class_weight) * flat_penalty(C, shape, signs.device)[..., None]
    return Inputs(distinct_matrices(matrix, shape), signs, costs, shape, matrix.dtype, signs.shape[1])


def distinct_matrices(X: Tensor, shape: torch.Size) -> Tensor:
    """As `Inputs` holds them. A matrix is not repeated along the batch's last dimensions."""
    while X.ndim > 2 and X.shape[-3] == 1:
        X, shape = X.squeeze(-3), shape[:-1]
    return X if X.ndim == 2 else flat_batch(X, shape, 2)


def read_shard(
    rows: Rows, X: Tensor | StreamedMatrix, positive: Tensor, C: float, class_weight: CheckedClassWeight
) -> Inputs:
    """A trainer's checked `rows` of (X, y) or (X, y, weights), with the boolean labels (batch, n) of its problems."""
    signs, shape = signs_of(positive), positive.shape[:1]
    weights = rows.tensors[2] if len(rows.tensors) == 3 else None
    costs = row_weights(signs, weights, shape, class_weight, rows.reduce) * C
    dtype = rows.tensors[0].dtype if rows.tensors[0].is_floating_point() else torch.float64
    return Inputs(X, signs, costs, shape, dtype, rows.total, rows.processes, rows.first)


def check_size(X: Tensor, shape: torch.Size) -> None:
    (count, width), batch = X.shape[-2:], shape.numel()
    copy = 48 * X._nnz() if is_sparse(X) else 8 * count * width * (1 if X.ndim == 2 else batch)
    checks.check_memory(
        f"SVM on {batch:,} problem(s) of {count:,} rows and {width:,} columns",
        copy + _BYTES_PER_ROW * batch * (count + width),
        "Solve fewer problems at once, drop unused columns, or keep a mostly zero X sparse.",
        X.device,
    )
