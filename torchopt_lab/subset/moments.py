"""From the rows of a regression to its `Problem`. After this one pass, their number no longer matters."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.reduce import one_process
from torchopt_lab.core.rows import Rows, Sample
from torchopt_lab.subset import dependence
from torchopt_lab.subset.problem import LEAST_RIDGE, DenseGram, FactoredGram, GramBatch, Problem
from torchopt_lab.subset.shared import SharedGram
from torchopt_lab.subset.sparse import SparseGram, rows_of
from torchopt_lab.subset.sums import centered_table, is_constant, summed

_ALWAYS_DENSE = 1500
"""Up to this many columns the Gram matrix is formed whatever the rows: it takes 18 MB."""
_LARGEST_DENSE = 8000
"""Beyond this many, where it would take over 512 MB, its entries are computed on demand."""
_LARGEST_CHECKED = 4500
"""The check for near dependence needs the whole matrix, and cubic time. With more columns, it is assumed."""
_SAFE_RIDGE = 1e4
"""A ridge of this many times the least one on every column needs no such check."""
_SHRINKAGE_MARGIN = 10
"""Weights found under a raised ridge are smaller than those that it hides, so its cost is counted this many times."""
_GRAM_ROUNDING = 4 * torch.finfo(torch.float64).eps
"""The relative error allowed for in a column's squared length."""
_SPARSE_WORK = 2e10
"""A sparse X is summed as dense rows if n p^2 is no more than this."""


@dataclass(frozen=True)
class Moments:
    """The weighted means of [X, 0, y] (zero without an intercept), and the Gram matrix about them."""

    means: Tensor
    gram: GramBatch
    weight: Tensor
    n_rows: int

    @classmethod
    def of(cls, rows: Rows, width: int, *, centered: bool, sample: Sample | None = None) -> "Moments":
        """`rows` holds X, y and, optionally, their weights. A sample is scaled up to stand for all of them."""
        X, y, *given = rows.tensors
        if y.ndim == 2:
            joined = (
                torch.cat([X.double(), y.double().to_sparse()], 1).coalesce() if X.is_sparse else torch.cat([X, y], 1)
            )
            own = cls.of(
                rows_of([joined, y.new_zeros(len(y)), *given]), joined.shape[1], centered=centered, sample=sample
            )
            gram = SharedGram(own.gram, width, torch.arange(width, joined.shape[1], device=X.device))
            return replace(own, means=torch.cat([own.means[:width], own.means[-1:], own.means[width:-2]]), gram=gram)
        n_rows = rows.total if sample is None else sample.size
        factor, alone, is_sparse = rows.total / n_rows, rows.reduce is one_process, X.is_sparse and sample is None
        check_size(n_rows, width, alone=alone, is_sparse=is_sparse)
        if is_sparse and _stays_sparse(n_rows, width):
            weights = given[0].double() if given else torch.ones_like(y, dtype=torch.float64)
            on_demand = SparseGram(X, y, weights, centered=centered)
            return cls(on_demand.means, on_demand, on_demand.weight, n_rows)
        if alone and _wide(n_rows, width):
            whole = next(iter(rows.chunks(rows.own, sample)))
            weight, means, table = centered_table(whole, centered, factor)
            table *= ~is_constant(torch.linalg.vector_norm(table, dim=0).square(), means, weight)
            return cls(means, FactoredGram(table.T.contiguous()), weight, n_rows)
        weight, means, products = summed(rows, width, centered, sample)
        varies = ~is_constant(products.diagonal(), means, weight)
        products.mul_(varies).mul_(varies[:, None])
        return cls(means, DenseGram(products[..., None]), weight, n_rows)

    def batches(self, numbers: int) -> Iterable[GramBatch]:
        return self.gram.batches(numbers) if isinstance(self.gram, SharedGram) else [self.gram]

    def problem(self, ridge: float, *, check: bool = True) -> Problem:
        """Without `check`, near dependence is not looked for, so the problem must not be used for a proof."""
        diagonal = self.gram.diagonal()
        squares, total = diagonal[0, :-2], diagonal[:, -1].sum().item()
        raised = raised_ridge(squares, ridge)
        return Problem(
            self.batches,
            raised,
            total,
            self.gram.n_regressions,
            rank=self.n_rows,
            allowance=self._allowance(ridge) if check and is_suspect(squares, ridge) else 0.0,
            weight_allowance=weight_allowance(squares, raised, ridge),
        )

    def _allowance(self, ridge: float) -> float:
        size, largest = self.gram.diagonal().shape[1], 0.0
        if size > _LARGEST_CHECKED:
            return 1.0
        affordable = size - 2 <= max(_ALWAYS_DENSE, self.n_rows)
        for grams in self.batches(size**2):
            for squares, gram in zip(
                grams.diagonal(), grams.rows(torch.arange(size, device=self.means.device)), strict=True
            ):
                scale = torch.where(squares > 0, squares, 1.0).rsqrt()
                ridges = ridge * scale[:-2].square()
                largest = max(
                    largest, dependence.allowance(gram * scale * scale[:, None], ridges, decompose=affordable)
                )
        return largest


def raised_ridge(squares: Tensor, ridge: float | Tensor) -> Tensor:
    """For each column. One of zeros needs a positive pivot too, and gets no weight whatever its ridge."""
    ridge = torch.as_tensor(ridge, dtype=squares.dtype, device=squares.device)
    return torch.where(squares > 0, LEAST_RIDGE * squares, (ridge == 0).to(ridge)).maximum(ridge)


def is_suspect(squares: Tensor, ridge: float | Tensor) -> Tensor:
    """Whether the ridge is too weak to rule out trouble from nearly dependent columns."""
    return (ridge < _SAFE_RIDGE * LEAST_RIDGE * squares).any(-1)


def weight_allowance(squares: Tensor, raised: Tensor, ridge: float | Tensor) -> Tensor:
    return _SHRINKAGE_MARGIN * (raised - ridge) + _GRAM_ROUNDING * squares


def _stays_sparse(n_rows: int, width: int) -> bool:
    return n_rows * width**2 > _SPARSE_WORK or width > _ALWAYS_DENSE


def _wide(n_rows: int, width: int) -> bool:
    return width > _LARGEST_DENSE or width > max(2 * n_rows, _ALWAYS_DENSE)


def check_size(n_rows: int, width: int, per_row: int = 0, *, alone: bool = True, is_sparse: bool = False) -> None:
    """Refuses X if its moments, and `per_row` more float64 numbers for each row, would not fit in memory."""
    numbers = (3 * n_rows + 16) * width if alone and _wide(n_rows, width) else 4 * width**2
    if is_sparse and _stays_sparse(n_rows, width):
        numbers = 4 * (per_row + 4) * width
    checks.check_memory(f"X of {n_rows:,} x {width:,}", 8 * (numbers + per_row * n_rows), "Use fewer rows or columns.")
