"""From the rows of a regression to its `Problem`. After this one pass, their number no longer matters."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.reduce import one_process
from torchopt_lab.core.rows import Rows, Sample
from torchopt_lab.subset import dependence
from torchopt_lab.subset.problem import LEAST_RIDGE, DenseGram, FactoredGram, Problem
from torchopt_lab.subset.sums import centered_table, summed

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
_MEAN_ROUNDING = 256 * torch.finfo(torch.float64).eps
"""The relative error allowed for in a column's mean."""


@dataclass(frozen=True)
class Moments:
    """The weighted means of [X, 0, y] (zero without an intercept), and the Gram matrix about them."""

    means: Tensor
    gram: DenseGram | FactoredGram
    weight: Tensor
    n_rows: int

    @classmethod
    def of(cls, rows: Rows, width: int, *, centered: bool, sample: Sample | None = None) -> "Moments":
        """`rows` holds X, y and, optionally, their weights. A sample is scaled up to stand for all of them."""
        n_rows = rows.total if sample is None else sample.size
        factor = rows.total / n_rows
        alone = rows.reduce is one_process
        check_size(n_rows, width, alone=alone)
        if alone and _wide(n_rows, width):
            whole = next(iter(rows.chunks(rows.own, sample)))
            weight, means, table = centered_table(whole, centered, factor)
            table *= ~_constant(torch.linalg.vector_norm(table, dim=0).square(), means, weight)
            return cls(means, FactoredGram(table.T.contiguous()), weight, n_rows)
        weight, means, gram = summed(rows, width, centered, sample)
        varies = ~_constant(gram.diagonal(), means, weight)
        gram.mul_(varies).mul_(varies[:, None])
        return cls(means, DenseGram(gram[..., None]), weight, n_rows)

    def problem(self, ridge: float, *, check: bool = True) -> Problem:
        """Without `check`, near dependence is not looked for, so the problem must not be used for a proof."""
        diagonal = self.gram.diagonal()[0]
        squares, total = diagonal[:-2], diagonal[-1].item()
        # A column of zeros needs a positive pivot too, and gets no weight whatever its ridge.
        least = torch.where(squares > 0, LEAST_RIDGE * squares, 1.0 if ridge == 0 else 0.0)
        suspect = check and (ridge < _SAFE_RIDGE * least * (squares > 0)).any()
        raised = least.clamp(min=ridge)
        return Problem(
            lambda _: [self.gram],
            raised,
            total,
            rank=self.n_rows,
            allowance=self._allowance(ridge) if suspect else 0.0,
            weight_allowance=_SHRINKAGE_MARGIN * (raised - ridge) + _GRAM_ROUNDING * squares,
        )

    def _allowance(self, ridge: float) -> float:
        squares = self.gram.diagonal()[0]
        if len(squares) > _LARGEST_CHECKED:
            return 1.0
        scale = torch.where(squares > 0, squares, 1.0).rsqrt()
        scaled = self.gram.rows(torch.arange(len(squares), device=squares.device))[0] * scale * scale[:, None]
        affordable = len(squares) - 2 <= max(_ALWAYS_DENSE, self.n_rows)
        return dependence.allowance(scaled, ridge * scale[:-2].square(), decompose=affordable)


def _wide(n_rows: int, width: int) -> bool:
    return width > _LARGEST_DENSE or width > max(2 * n_rows, _ALWAYS_DENSE)


def check_size(n_rows: int, width: int, per_row: int = 0, *, alone: bool = True) -> None:
    """Refuses X if its moments, and `per_row` more float64 numbers for each row, would not fit in memory."""
    numbers = (3 * n_rows + 16) * width if alone and _wide(n_rows, width) else 4 * width**2
    checks.check_memory(f"X of {n_rows:,} x {width:,}", 8 * (numbers + per_row * n_rows), "Use fewer rows or columns.")


def _constant(squares: Tensor, means: Tensor, weight: Tensor) -> Tensor:
    """Columns that vary only by the rounding of their mean."""
    return squares <= weight * (_MEAN_ROUNDING * means).square()
