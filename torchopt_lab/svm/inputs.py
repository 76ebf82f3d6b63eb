"""Checking the data of a layer or a trainer, and turning labels and weights into signs and costs."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import flat_batch
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.inputs import read_examples
from torchopt_lab.core.processes import ALONE, Processes
from torchopt_lab.core.reduce import Reduce, one_process, together
from torchopt_lab.core.rows import Rows
from torchopt_lab.core.types import MatrixLike, TensorLike
from torchopt_lab.svm.blocks import StreamedMatrix

ClassWeight: TypeAlias = str | Mapping[int, float] | Mapping[float, float] | None
CheckedClassWeight: TypeAlias = str | tuple[float, float] | None
"""None, 'balanced', or the weights of the negative and the positive class."""

_BYTES_PER_ROW = 100
"""About a dozen float64 vectors for each problem, with an entry for each row or each column."""
_LABELS_SHOWN = 6
"""Enough to recognise a wrong column in a message."""


class Inputs(NamedTuple):
    """One process's rows of a batch of two-class problems."""

    X: Tensor | StreamedMatrix
    """Dense (batch, n, p); or (n, p), dense, COO or streamed, if all items share it."""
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


def class_weights(value: ClassWeight) -> CheckedClassWeight:
    if value is None or (isinstance(value, str) and value == "balanced"):
        return value
    if not isinstance(value, Mapping) or not (set(value) <= {-1, 1} or set(value) <= {0, 1}):
        raise InputError(f"class_weight must be 'balanced' or map the labels -1/+1 or 0/1 to weights, not {value!r}.")
    weights = {label: checks.real_number(f"class_weight[{label!r}]", weight) for label, weight in value.items()}
    return weights.get(-1, weights.get(0, 1.0)), weights.get(1, 1.0)


def read_inputs(
    X: MatrixLike, y: TensorLike, sample_weight: TensorLike | None, C: Tensor | float, class_weight: CheckedClassWeight
) -> Inputs:
    """A layer's arguments."""
    matrix, labels, weights, shape = read_examples(X, y, sample_weight, check_size=_check_size, sparse=True)
    signs = flat_batch(_signs(labels.detach()), shape, 1)
    costs = _costs(signs, weights, shape, C, class_weight)
    flat = matrix if matrix.ndim == 2 else flat_batch(matrix, shape, 2)
    return Inputs(flat, signs, costs, shape, matrix.dtype, signs.shape[1])


def read_shard(
    rows: Rows, X: Tensor | StreamedMatrix, positive: Tensor, C: float, class_weight: CheckedClassWeight
) -> Inputs:
    """A trainer's checked `rows` of (X, y) or (X, y, weights), with the boolean labels (batch, n) of its problems."""
    signs, shape = _signs(positive), positive.shape[:1]
    weights = rows.tensors[2] if len(rows.tensors) == 3 else None
    costs = _costs(signs, weights, shape, C, class_weight, rows.reduce)
    dtype = rows.tensors[0].dtype if rows.tensors[0].is_floating_point() else torch.float64
    return Inputs(X, signs, costs, shape, dtype, rows.total, rows.processes, rows.first)


def _check_size(X: Tensor, shape: torch.Size) -> None:
    (count, width), batch = X.shape[-2:], shape.numel()
    copy = 16 * X._nnz() * (2 + batch) if X.is_sparse else 8 * count * width * (1 if X.ndim == 2 else batch)
    checks.check_memory(
        f"SVM on {batch:,} problem(s) of {count:,} rows and {width:,} columns",
        copy + _BYTES_PER_ROW * batch * (count + width),
        "Solve fewer problems at once, drop unused columns, or keep a mostly zero X sparse.",
    )


def _signs(y: Tensor) -> Tensor:
    positive = y == 1
    if y.dtype != torch.bool and not ((positive | (y == -1)).all(-1) | (positive | (y == 0)).all(-1)).all():
        found = y.unique().tolist()
        listing = ", ".join(f"{label:g}" for label in found[:_LABELS_SHOWN])
        more = ", ..." if len(found) > _LABELS_SHOWN else ""
        raise InputError(
            f"y must hold the labels -1/+1, 0/1 or False/True, but it holds {listing}{more}. "
            "For one class against the rest, pass y == label."
        )
    return positive.double() * 2 - 1


def _costs(
    signs: Tensor,
    weights: Tensor | None,
    shape: torch.Size,
    C: Tensor | float,
    class_weight: CheckedClassWeight,
    reduce: Reduce = one_process,
) -> Tensor:
    """C times each row's weight and its class's. Balancing gives each class half of the total weight."""
    costs = torch.ones_like(signs) if weights is None else flat_batch(weights.double(), shape, 1)
    positive = signs > 0
    own_totals = ((costs * members).sum(1, keepdim=True) for members in (~positive, positive))
    of_negatives, of_positives = together(reduce, *own_totals)
    lacking = torch.minimum(of_negatives, of_positives)[:, 0] == 0
    if lacking.any():
        item = f" in batch item {lacking.view(shape).nonzero()[0].tolist()}" if shape else ""
        among = "" if weights is None else " among the rows of positive sample_weight"
        raise InputError(f"y holds only one class{item}{among}. An SVM needs rows of both.")
    if class_weight == "balanced":
        costs = costs * (of_negatives + of_positives) / (2 * torch.where(positive, of_positives, of_negatives))
    elif isinstance(class_weight, tuple):
        costs = torch.where(positive, costs * class_weight[1], costs * class_weight[0])
    return costs * checks.penalty("C", C, allow_zero=False)
