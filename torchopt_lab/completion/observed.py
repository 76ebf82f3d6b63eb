"""The known entries of a matrix."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchopt_lab.completion.pattern import Pattern
from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.launches import block_numbers
from torchopt_lab.core.sparse import is_sparse
from torchopt_lab.core.types import SciPySparse, TensorLike

MAX_SIZE = 2**31 - 2
"""Indices are int32, which bounds the rows, the columns and the entries."""

_LEAST_LINES, _DISTINCT_PAIRS = 5, 0.8
"""A table looks like lines of ratings if it has this many, and this share of its pairs of ids differ."""
_ORDER_CHECK_ENTRIES = 2**18
"""The order is checked piece by piece, so that it needs no copy of all the indices."""

Destination: TypeAlias = torch.device | torch.dtype | str | Tensor | int | None


class Observed:
    """The known entries of an n x m matrix. An observed zero is an entry; a missing value is not.

    Build one with `from_coo`, `from_dense` or `from_sparse`. Entries are kept sorted by row and then column, and a
    pair given more than once becomes one entry with the mean of its values. Gradients flow back to the values given.

    >>> observed = Observed.from_coo([0, 0, 1], [2, 0, 1], [5.0, 0.0, 3.0], shape=(2, 3))
    >>> observed.to_dense()
    tensor([[0., nan, 5.],
            [nan, 3., nan]])
    """

    def __init__(self, pattern: Pattern, values: Tensor) -> None:
        self._pattern, self._values = pattern, values

    @classmethod
    def from_coo(cls, rows: TensorLike, cols: TensorLike, values: TensorLike, shape: Sequence[int]) -> "Observed":
        """From three sequences of one length, in any order. Sorted input is fastest, and shares its values' memory."""
        n_rows, n_cols = _checked_shape(shape)
        values = checks.real_tensor("values", values, ndim=1)
        remedy = "Number the rows consecutively from 0."
        checks.check_memory(f"shape {n_rows, n_cols}", 32 * n_rows, remedy, values.device)
        rows = checks.index_tensor("rows", rows, n_rows, values.device)
        cols = checks.index_tensor("cols", cols, n_cols, values.device)
        checks.same_device(rows=rows, cols=cols, values=values)
        if not rows.shape == cols.shape == values.shape:
            shapes = ", ".join(str(tuple(part.shape)) for part in (rows, cols, values))
            raise InputError(f"rows, cols and values must have one length, but their shapes are {shapes}.")
        checks.whole_number("the number of entries", len(values), 0, MAX_SIZE)
        if _strictly_sorted(rows, cols, n_rows, n_cols):
            edges = torch.arange(n_rows + 1, dtype=rows.dtype, device=rows.device)
            sorted_keys = rows.contiguous()
        else:
            sorted_keys, values = _sort_and_merge(rows, cols, values, n_rows, n_cols)
            edges = torch.arange(n_rows + 1, dtype=sorted_keys.dtype, device=rows.device) * n_cols
            cols = sorted_keys % n_cols
        # Indices made under inference mode could not serve a later training step.
        with torch.inference_mode(False):
            offsets = torch.searchsorted(sorted_keys, edges, out_int32=True)
            return cls(Pattern(offsets, cols.to(torch.int32, copy=True), n_cols), values)

    @classmethod
    def from_dense(cls, matrix: TensorLike, mask: TensorLike | None = None) -> "Observed":
        """From a matrix with NaN where values are missing, or with a `mask` that is True where they are known."""
        matrix = checks.real_tensor("matrix", matrix, ndim=2, finite=False)
        _check_scan(matrix)
        known = ~matrix.isnan() if mask is None else checks.as_tensor("mask", mask, matrix.device)
        checks.same_device(matrix=matrix, mask=known)
        if known.shape != matrix.shape:
            raise InputError(f"mask has shape {tuple(known.shape)}, but matrix has shape {tuple(matrix.shape)}.")
        if known.dtype != torch.bool and not ((known == 0) | (known == 1)).all():
            raise InputError("mask must hold only True and False, or 1 and 0.")
        checks.check_finite("matrix", matrix.detach().masked_fill(known == 0, 0))
        rows, cols = known.nonzero().unbind(1)
        return cls.from_coo(rows, cols, matrix[rows, cols], matrix.shape)

    @classmethod
    def from_sparse(cls, matrix: Tensor | SciPySparse) -> "Observed":
        """From a torch or SciPy sparse matrix. Every stored entry is observed, zeros included.

        Entries stored twice are summed, since that is the matrix which those formats describe.
        """
        if isinstance(matrix, Tensor) and matrix.layout != torch.strided and matrix.sparse_dim() == matrix.ndim == 2:
            coo = (matrix if matrix.is_sparse else matrix.to_sparse_coo()).coalesce()
            return cls.from_coo(coo.indices()[0], coo.indices()[1], coo.values(), coo.shape)
        if hasattr(matrix, "tocsr") and getattr(matrix, "ndim", None) == 2:
            csr = matrix.tocsr(copy=True)
            csr.sum_duplicates()
            entries = csr.tocoo(copy=False)
            return cls.from_coo(entries.row, entries.col, entries.data, entries.shape)
        raise InputError(
            "matrix must be a two-dimensional torch or SciPy sparse matrix. For a dense one, use from_dense."
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self._pattern.n_rows, self._pattern.n_cols

    @property
    def rows(self) -> Tensor:
        return self._pattern.entry_rows().long()

    @property
    def cols(self) -> Tensor:
        return self._pattern.cols.long()

    @property
    def values(self) -> Tensor:
        return self._values

    @property
    def row_counts(self) -> Tensor:
        """How many entries each row has."""
        return self._pattern.row_counts.long()

    def with_values(self, values: TensorLike) -> "Observed":
        """Other values at the same places, in the order of `self.values`. The indices are shared, not rebuilt."""
        values = checks.real_tensor("values", values, ndim=1, device=self._pattern.device)
        checks.same_device(observed=self._values, values=values)
        if len(values) != self._pattern.size:
            raise InputError(f"values has {len(values)} entries, but {self._pattern.size} are observed.")
        return Observed(self._pattern, values)

    def take_rows(self, rows: TensorLike) -> "Observed":
        """The matrix made of these rows, in this order: a minibatch, for example."""
        rows = checks.index_tensor("rows", rows, self.shape[0], self._pattern.device)
        pattern, entries = self._pattern.take_rows(rows.flatten().to(self._pattern.device))
        return Observed(pattern, self._values.index_select(0, entries))

    def to(self, *args: Destination, **kwargs: Destination) -> "Observed":
        """On another device or in another floating-point dtype, with the arguments of `Tensor.to`."""
        values, pattern = self._values.to(*args, **kwargs), self._pattern  # type: ignore[call-overload, arg-type]
        if not values.is_floating_point():
            raise InputError(f"Observed values must stay floating-point, not {values.dtype}.")
        if values.device != pattern.device:
            pattern = Pattern(pattern.offsets.to(values.device), pattern.cols.to(values.device), pattern.n_cols)
        return Observed(pattern, values)

    def to_dense(self) -> Tensor:
        """The n x m matrix, with NaN where values are missing."""
        check_dense(self, 2 * self._values.element_size())
        return self._values.new_full(self.shape, math.nan).index_put((self.rows, self.cols), self._values)

    def _map_tensors(self, change: Callable[[Tensor], Tensor]) -> "Observed":
        pattern = self._pattern
        return Observed(Pattern(change(pattern.offsets), change(pattern.cols), pattern.n_cols), change(self._values))

    def __repr__(self) -> str:
        return f"Observed({self.shape[0]} x {self.shape[1]}, {self._pattern.size} entries, {self._values.dtype})"


def as_observed(observed: Any) -> Observed:
    """An `Observed` as it is, or one from a sparse matrix, or from dense rows (..., m) with NaN for missing values."""
    if isinstance(observed, Observed):
        return observed
    if hasattr(observed, "tocsr") or (isinstance(observed, Tensor) and observed.layout != torch.strided):
        return Observed.from_sparse(observed)
    matrix = checks.real_tensor("observed", observed, finite=False)
    if matrix.ndim == 0 or matrix.shape[-1] == 0:
        raise InputError(f"observed must have columns, but its shape is {tuple(matrix.shape)}.")
    _check_scan(matrix)
    checks.check_finite("observed", matrix.detach().nan_to_num(0.0, math.inf, -math.inf))
    return Observed.from_dense(matrix.reshape(-1, matrix.shape[-1]))


def with_columns(observed: Any, n_cols: int) -> Observed:
    """`as_observed`, for a model of this many columns."""
    observed = as_observed(observed)
    if observed.shape[1] != n_cols:
        hint = " Is it transposed?" if observed.shape[0] == n_cols else ""
        raise InputError(f"observed has {observed.shape[1]} columns, but the model has {n_cols}.{hint}")
    return observed


def warn_if_lines(observed: Any) -> None:
    """For a table of user, item and rating, perhaps with a time, which would be fitted as a matrix."""
    shape: Sequence[int] = getattr(observed, "shape", ())
    if isinstance(observed, Observed) or is_sparse(observed) or len(shape) != 2 or shape[1] not in (2, 3, 4):
        return
    remedy = "For lines of user, item and rating, use torchopt_lab.estimators.Recommender, or Observed.from_coo."
    try:
        table = checks.as_tensor("observed", observed).detach()
    except InputError as error:
        raise InputError(f"{error} {remedy}") from None
    ids = table[:, :2].double()
    if len(ids) < _LEAST_LINES or not (ids.frac() == 0).all() or ids.min() < 0:
        return
    # Users and items come back, but few pairs do.
    counts = [len(side.unique()) for side in ids.T]
    if max(counts) < len(ids) and len(ids.unique(dim=0)) > _DISTINCT_PAIRS * len(ids):
        message = f"observed is taken as a matrix of {shape[1]} columns, but its first two look like ids. {remedy}"
        warnings.warn(message, UserWarning, stacklevel=4)


def warn_if_batch(observed: Any) -> None:
    if len(shape := getattr(observed, "shape", ())) > 2 and math.prod(shape[:-2]) > 1:
        warnings.warn(
            f"observed has shape {tuple(shape)}, and all its rows are fitted as one matrix. To complete each matrix "
            "by itself, use LowRankCompletion. If they are one, reshape them to two dimensions.",
            UserWarning,
            stacklevel=4,
        )


def check_dense(observed: Observed, cell_bytes: int) -> None:
    n_rows, n_cols = observed.shape
    remedy = "Ask for single entries with predict, or for fewer rows with take_rows."
    checks.check_memory(f"A dense {n_rows:,} x {n_cols:,} matrix", cell_bytes * n_rows * n_cols, remedy)


def _check_scan(matrix: Tensor) -> None:
    """Finding a dense matrix's entries takes a copy of it and two masks."""
    size = (matrix.element_size() + 2) * matrix.numel()
    checks.check_memory(f"Reading a dense {tuple(matrix.shape)} matrix", size, "Use Observed.from_coo.", matrix.device)


def pattern_of(observed: Observed) -> Pattern:
    """The package's own access to the indices, which are no part of the public interface."""
    return observed._pattern


def _checked_shape(shape: Sequence[int]) -> tuple[int, int]:
    if not isinstance(shape, Sequence) or len(shape) != 2:
        raise InputError(f"shape must be a pair (rows, columns), not {shape!r}.")
    return checks.whole_number("shape[0]", shape[0], 0, MAX_SIZE), checks.whole_number(
        "shape[1]", shape[1], 1, MAX_SIZE
    )


def _key_type(n_rows: int, n_cols: int) -> torch.dtype:
    return torch.int32 if n_rows * n_cols <= MAX_SIZE else torch.int64


def _strictly_sorted(rows: Tensor, cols: Tensor, n_rows: int, n_cols: int) -> bool:
    key_type = _key_type(n_rows, n_cols)
    # In pieces, so that the keys stay in cache and unsorted input is found at once.
    length = block_numbers(rows.device, _ORDER_CHECK_ENTRIES)
    for start in range(0, len(rows) - 1, length):
        piece = slice(start, start + length + 1)
        if torch.add(cols[piece], rows[piece].to(key_type), alpha=n_cols).diff().min() <= 0:
            return False
    return True


def _sort_and_merge(rows: Tensor, cols: Tensor, values: Tensor, n_rows: int, n_cols: int) -> tuple[Tensor, Tensor]:
    """The distinct keys row * n_cols + col in order, and the mean value of each."""
    key_type = _key_type(n_rows, n_cols)
    keys, order = rows.to(key_type, copy=True).mul_(n_cols).add_(cols.to(key_type)).sort(stable=True)
    values = values.index_select(0, order)
    if keys.diff().min() > 0:
        return keys, values
    keys, group, repeats = keys.unique_consecutive(return_inverse=True, return_counts=True)
    totals = values.new_zeros(len(keys), dtype=torch.float64).index_add(0, group, values.double())
    return keys, (totals / repeats).to(values.dtype)
