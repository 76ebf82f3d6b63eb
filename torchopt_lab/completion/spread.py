"""Predictive standard deviations of the Bayesian model, each row's scaled by that row's own spread.

A new entry's variance is the noise, plus what is unknown about its row and its column. Some rows are steadier than
others, so row i multiplies it by a factor t_i with a scaled inverse chi-squared prior of mean 1. Its posterior mean is

    (nu + chi_i) / (nu + d_i),

where chi_i is the row's squared residual in units of the noise, and d_i the count of its entries less their leverage.
The fit estimates nu from how much chi_i / d_i varies beyond chance, so rows that are alike are left alike.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchopt_lab.completion import kernel
from torchopt_lab.completion.model import ColumnModel, design_covariance, pair_dots
from torchopt_lab.completion.pattern import Block, Pattern
from torchopt_lab.core.reduce import Reduce
from torchopt_lab.linalg.small_systems import invert_positive_, pack, triangle

_UNDERSTATED = 5
"""The factors absorb part of a wild row's noise. On held-out ratings, a prior this many times weaker is likelier."""
_LEAST_FREEDOM = 3.0
"""One residual must not set its row's spread."""


def deviations(
    model: ColumnModel, pattern: Pattern, values: Tensor, rows: Tensor, row_index: Tensor, col_index: Tensor
) -> Tensor:
    assert model.noise is not None and model.noise_freedom is not None
    variance, of_columns, prior = model.noise[col_index], _column_terms(model), 1 / model.noise_freedom
    row_index, order = row_index.sort()
    for block, of_rows in _row_terms(model, pattern, rows):
        span = block.rows
        low, high = torch.searchsorted(row_index, row_index.new_tensor([span.start, span.stop])).tolist()
        asked, own = order[low:high], row_index[low:high] - span.start
        chi, freedom = _evidence(model, block, values, rows, of_rows, of_columns)
        unknown = pair_dots(of_rows, of_columns, own, col_index[asked]).relu()
        variance[asked] = (variance[asked] + unknown) * ((1 + prior * chi) / (1 + prior * freedom))[own]
    return model.scale * variance.sqrt()


def estimated_freedom(model: ColumnModel, pattern: Pattern, values: Tensor, rows: Tensor, reduce: Reduce) -> Tensor:
    """nu, by moments: E chi^2 = d (d + 2) E t^2, and t has the variance 2 / (nu - 2)."""
    of_columns, sums = _column_terms(model), values.new_zeros(3, dtype=torch.float64)
    for block, of_rows in _row_terms(model, pattern, rows):
        chi, freedom = (part.double() for part in _evidence(model, block, values, rows, of_rows, of_columns))
        # Each row counts about once, however long it is.
        weight = 1 / (freedom + 2)
        sums += torch.stack([chi * weight, (chi * weight) ** 2, freedom * weight]).sum(1)
    first, second, count = reduce(sums)
    variance = (second * count / first**2 - 1).nan_to_num(0.0, 0.0).clamp(min=0)
    return ((2 + 2 / variance) / _UNDERSTATED).clamp(min=_LEAST_FREEDOM).to(values.dtype)


def _column_terms(model: ColumnModel) -> Tensor:
    """For each column, a vector whose product with a row's `_row_terms` is the variance of the model's entry."""
    assert model.covariance is not None
    first, second, _ = triangle(len(model.precision), model.covariance.device)
    twice_off_diagonal = (2 - (first == second).to(model.covariance.dtype))[:, None]
    return (torch.cat([_design_moments(model), model.covariance]) * twice_off_diagonal.repeat(2, 1)).T.contiguous()


def _design_moments(model: ColumnModel) -> Tensor:
    assert model.covariance is not None
    return kernel.packed_products(model.design) + design_covariance(model.covariance, len(model.precision))


def _row_terms(model: ColumnModel, pattern: Pattern, rows: Tensor) -> Iterator[tuple[Block, Tensor]]:
    """Block by block: each row's posterior covariance and the products of its mean, packed."""
    assert model.noise is not None
    table = kernel.as_table(_design_moments(model) * model.column_weights)
    for block in kernel.system_blocks(pattern, len(model.precision)):
        inverse = kernel.systems(block.pattern.row_sums(table), model.precision)
        invert_positive_(inverse)
        own = kernel.packed_products(kernel.with_ones(rows[block.rows, :-1]))
        yield block, torch.cat([pack(inverse) * model.noise.mean(), own]).T.contiguous()


def _evidence(
    model: ColumnModel, block: Block, values: Tensor, rows: Tensor, of_rows: Tensor, of_columns: Tensor
) -> tuple[Tensor, Tensor]:
    """chi and d for the block's rows."""
    assert model.noise is not None
    own, precisions = block.pattern, (1 / model.noise).index_select(0, block.pattern.cols)
    targets = (values[block.entries] - model.offsets.index_select(0, own.cols)) / model.scale
    squares = own.products(rows[block.rows], model.design, targets).square_()
    chi = own.row_sums(torch.ones_like(model.noise)[:, None], squares * precisions)[:, 0]
    leverage = (own.row_sums(of_columns, precisions) * of_rows).sum(1)
    return chi, (own.row_counts - leverage).clamp(min=0)
