"""EASE (Steck, 2019): each column is regressed on all the others, and a row's scores are those regressions' values.

With P = (A'DA + ridge I)^-1 for the matrix A and row weights D, the regressions are B = I - P diag(1 / diag P), and the
scores are A B. Where rows are fewer than columns, Woodbury's identity gives the same scores from the inverse of
K = AA' + ridge D^-1. Either way only the scores of cells without an entry are meant.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.completion.pattern import Pattern
from torchopt_lab.core.sparse import csr_from_starts

LARGEST_SIDE = 8192
"""The inverse then takes 268 MB in float32. Beyond it, only so many of the most popular columns take part."""
_GRAM_ROWS = 512
"""The rows of a Gram matrix that one sparse product makes, which bounds its temporary."""
_PANEL, _MANY_ROWS = 64, 256
"""For many rows, B is read in panels of this width, each of which stays in the cache."""


class Entries(NamedTuple):
    """A sparse matrix."""

    pattern: Pattern
    values: Tensor

    def transposed(self) -> "Entries":
        pattern, order = self.pattern.transposed
        return Entries(pattern, self.values.index_select(0, order))

    def times(self, dense: Tensor) -> Tensor:
        if dense.shape[1] == 1:
            return self.csr().mv(dense[:, 0])[:, None]
        return self.pattern.row_sums(dense, self.values)

    def csr(self) -> Tensor:
        pattern = self.pattern
        return csr_from_starts(pattern.offsets, pattern.cols, self.values, (pattern.n_rows, pattern.n_cols))

    def dense_transposed(self) -> Tensor:
        pattern = self.pattern
        zeros = self.values.new_zeros(pattern.n_cols, pattern.n_rows)
        return zeros.index_put_((pattern.cols, pattern.entry_rows()), self.values)

    def first_columns(self, count: int) -> "Entries":
        if count >= self.pattern.n_cols:
            return self
        pattern, kept = self.pattern.take_entries(self.pattern.cols < count)
        return Entries(Pattern(pattern.offsets, pattern.cols, count), self.values[kept])


class Ease(NamedTuple):
    """Of a matrix whose columns come in falling order of popularity."""

    inverse: Tensor
    """B for the first columns; or K^-1."""
    column_scale: Tensor | None = None
    """With K^-1: 1 / (ridge diag P)."""
    row_ridge: Tensor | None = None
    """With K^-1: ridge D^-1."""

    @property
    def width(self) -> int:
        """How many columns it scores."""
        return len(self.inverse if self.column_scale is None else self.column_scale)

    def add_scores(
        self, scores: Tensor, weight: float, asked: Entries, by_column: Entries | None, known: Tensor | None
    ) -> None:
        """Adds `weight` times the scores of the `asked` rows.

        Args:
            scores: (rows, columns).
            weight: Their factor.
            asked: The rows' entries.
            by_column: With K^-1, the transpose of the matrix that was fitted.
            known: The rows' places in that matrix, if they are its own. That saves the product with K^-1.
        """
        if self.column_scale is None:
            asked, panel = asked.first_columns(self.width), _PANEL if len(scores) >= _MANY_ROWS else self.width
            for part, table in zip(scores[:, : self.width].split(panel, 1), self.inverse.split(panel, 1), strict=True):
                part.add_(asked.pattern.row_sums(table, asked.values), alpha=weight)
            return
        assert by_column is not None and self.row_ridge is not None
        if known is None:
            duals = self.inverse @ by_column.transposed().times(asked.dense_transposed())
        else:
            # K^-1 A a_i = e_i - ridge_i K^-1 e_i, and e_i adds only to the row's own entries.
            duals = (self.inverse[known] * -self.row_ridge[known, None]).T
        scores.addcmul_(by_column.times(duals).T, self.column_scale, value=weight)


class EaseProblem:
    """A Gram matrix, which serves every ridge."""

    def __init__(self, matrix: Entries, row_weights: Tensor, largest_side: int = LARGEST_SIDE) -> None:
        pattern = matrix.pattern
        self.by_rows = pattern.n_rows < pattern.n_cols and pattern.n_rows <= largest_side
        self.matrix, self.row_weights = matrix if self.by_rows else matrix.first_columns(largest_side), row_weights
        if self.by_rows:
            self.gram = _product(matrix, matrix.transposed())
        else:
            own, values = self.matrix
            weighted = Entries(own, values * row_weights.index_select(0, own.entry_rows()))
            self.gram = _product(self.matrix.transposed(), weighted)

    def solve(self, ridge: float, *, last: bool = False) -> Ease:
        """The `last` solve overwrites the Gram matrix, and so needs no second one."""
        matrix = self.gram if last else self.gram.clone()
        row_ridge = ridge / self.row_weights
        matrix.diagonal().add_(row_ridge if self.by_rows else ridge)
        inverse = _invert_(matrix)
        if not self.by_rows:
            return Ease(inverse.div_(-inverse.diagonal().clone()).fill_diagonal_(0.0))
        by_column, leverage = self.matrix.transposed(), inverse.new_zeros(self.matrix.pattern.n_cols)
        for rows, entries, block in self.matrix.pattern.blocks(_PANEL):
            solved = by_column.times(inverse[rows].T)[block.cols, block.entry_rows()]
            leverage.index_add_(0, block.cols, solved * self.matrix.values[entries])
        return Ease(inverse, 1 / (1 - leverage).clamp_(min=torch.finfo(inverse.dtype).eps), row_ridge)


def _product(left: Entries, right: Entries) -> Tensor:
    product, other = left.values.new_zeros(left.pattern.n_rows, right.pattern.n_cols), right.csr()
    for rows, entries, block in left.pattern.blocks(_GRAM_ROWS):
        if block.size:
            product[rows].addmm_(Entries(block, left.values[entries]).csr(), other)
    return product


def _invert_(symmetric: Tensor) -> Tensor:
    # Through the transpose, which is the layout that LAPACK can overwrite.
    own, failed = symmetric.T, symmetric.new_zeros((), dtype=torch.int32)
    torch.linalg.cholesky_ex(own, out=(own, failed))
    return torch.cholesky_inverse(own, out=own).T
