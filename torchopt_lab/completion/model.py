"""A completion model as tensors: what every method fits, and how rows are completed from it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.completion import kernel
from torchopt_lab.completion.gradient import RowFactors, SeparableObjective
from torchopt_lab.completion.pattern import Pattern
from torchopt_lab.core.autograd import product
from torchopt_lab.core.launches import block_numbers
from torchopt_lab.linalg.small_systems import triangle

_PAIR_NUMBERS = 2**20
"""The factors that are gathered at once: 4 MB in float32."""


class Factors(NamedTuple):
    """A completed matrix: `rows @ cols.T + row_bias[:, None] + col_bias`."""

    rows: Tensor
    cols: Tensor
    row_bias: Tensor
    col_bias: Tensor


@dataclass(frozen=True)
class ColumnModel:
    """Everything but the rows, which are solved for from their entries. Entry (i, j) is modelled as

        center + scale * (u_i . v_j + b_i + c_j)

    and row i's vector (u_i, b_i) is drawn towards its prior mean by `precision`. The biases b and c are optional.
    """

    columns: Tensor
    """(v_j, c_j) for each column."""
    biases: bool
    center: Tensor
    scale: Tensor
    precision: Tensor
    empty_row: Tensor
    """What a row with no entries gets on top of its prior mean."""
    covariance: Tensor | None = None
    """The posterior covariance of each column's vector, packed, with the batch last."""
    noise: Tensor | None = None
    """The noise variance of each column, before `scale`. `precision` is relative to its mean."""
    noise_freedom: Tensor | None = None
    """The degrees of freedom of the prior on each row's own noise level. Infinity makes all rows alike."""

    @property
    def design(self) -> Tensor:
        return kernel.with_ones(self.columns[:, :-1]) if self.biases else self.columns

    @property
    def offsets(self) -> Tensor:
        """What each column adds to every row, in the values' units."""
        own = self.columns[:, -1] if self.biases else self.columns.new_zeros(len(self.columns))
        return self.center + self.scale * own

    def rows(self, pattern: Pattern, values: Tensor, prior_mean: Tensor | None) -> Tensor:
        """(u_i, b_i) for each row."""
        solved = RowFactors.apply(*self._row_problem(pattern, values, prior_mean))
        return solved + (pattern.row_counts == 0)[:, None] * self.empty_row

    def objective(self, pattern: Pattern, values: Tensor, prior_mean: Tensor | None) -> Tensor:
        total = SeparableObjective.apply(*self._row_problem(pattern, values, prior_mean))
        if prior_mean is not None:
            total = total + (product(prior_mean, self.precision) * prior_mean).sum()
        if self.covariance is not None:
            total = total + (pattern.col_counts * self.column_weights * self.covariance[-1]).sum()
        return total / (max(pattern.n_rows, 1) * pattern.n_cols) * self.scale**2

    def dense(self, rows: Tensor) -> Tensor:
        return product(kernel.with_ones(rows * self.scale), torch.cat([self.design, self.offsets[:, None]], 1).T)

    def entries(self, rows: Tensor, row_index: Tensor, col_index: Tensor) -> Tensor:
        return self.offsets[col_index] + self.scale * pair_dots(rows, self.design, row_index, col_index)

    def factors(self, rows: Tensor) -> Factors:
        """The same matrix in the values' units, with the scale shared evenly between rows and columns."""
        rank, root = self.columns.shape[1] - self.biases, self.scale.sqrt()
        row_bias = rows[:, -1] * self.scale if self.biases else rows.new_zeros(len(rows))
        return Factors(rows[:, :rank] * root, self.columns[:, :rank] * root, row_bias, self.offsets)

    @property
    def column_weights(self) -> Tensor:
        """The inverse of each column's noise, relative to the mean noise."""
        assert self.noise is not None
        return self.noise.mean() / self.noise

    def _row_problem(
        self, pattern: Pattern, values: Tensor, prior_mean: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None, Pattern, Tensor | None]:
        """The arguments of the autograd functions."""
        design = self.design
        targets = (values - self.offsets.index_select(0, pattern.cols)) / self.scale
        shift = None if prior_mean is None else product(prior_mean, self.precision)
        if self.covariance is None:
            return design, targets, self.precision, shift, pattern, None
        width, weights = len(self.precision), self.column_weights
        with_offset = -pattern.row_sums((offset_covariance(self.covariance, width) * weights).T)
        return (
            design * weights.sqrt()[:, None],
            targets * weights.sqrt().index_select(0, pattern.cols),
            self.precision,
            with_offset if shift is None else shift + with_offset,
            pattern,
            design_covariance(self.covariance, width) * weights,
        )


def design_covariance(covariance: Tensor, width: int) -> Tensor:
    """Cov((v, 1)), from the packed covariance of (v, c)."""
    second = triangle(width, covariance.device)[1]
    return covariance * (second < width - 1)[:, None]


def offset_covariance(covariance: Tensor, width: int) -> Tensor:
    """Cov((v, 1), c) as (width, batch), from the packed covariance of (v, c)."""
    across = covariance.index_select(0, triangle(width, covariance.device)[2][-1])
    across[-1] = 0
    return across


def pair_dots(left: Tensor, right: Tensor, left_index: Tensor, right_index: Tensor) -> Tensor:
    step = max(block_numbers(left.device, _PAIR_NUMBERS) // max(left.shape[1], 1), 1)
    pieces = zip(left_index.split(step), right_index.split(step), strict=True)
    return torch.cat([(left.index_select(0, i) * right.index_select(0, j)).sum(1) for i, j in pieces])
