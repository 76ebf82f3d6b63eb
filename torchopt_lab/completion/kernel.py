"""Ridge regressions for all rows at once.

Row i needs the Gram matrix V_i'V_i of the columns it observes. Each column's products v_r v_s go in a table, so that
all the Gram matrices are one sparse sum over that table.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchopt_lab.completion.pattern import BLOCK_ROWS, DEVICE_BLOCK_ROWS, Block, Pattern
from torchopt_lab.core.launches import block_numbers, by_device, is_host
from torchopt_lab.linalg.small_systems import solve_positive_, triangle, unpack

_VECTOR_WIDTH = 16
"""The sparse sum is up to twice as fast on whole SIMD registers."""
_BLOCK_NUMBERS = 2**21
"""In the systems of one block of rows: 8 MB in float32."""


def block_height(width: int, device: torch.device) -> int:
    """How many `width` x `width` systems to hold at once. On a CPU they stay in cache."""
    most = by_device(device, BLOCK_ROWS, DEVICE_BLOCK_ROWS)
    return max(64, min(most, block_numbers(device, _BLOCK_NUMBERS) // width**2))


def system_blocks(pattern: Pattern, width: int) -> Iterable[Block]:
    """Blocks whose rows' systems are held at once."""
    return pattern.blocks(min(pattern.block_rows, block_height(width, pattern.device)))


def table_height(pattern: Pattern, width: int) -> int:
    """Of stripes for which a table of each row's products is held."""
    return max(pattern.least_stripe_height, min(pattern.block_rows, block_height(width, pattern.device)))


def packed_products(design: Tensor) -> Tensor:
    """The outer product of each row of `design` with itself, packed, with the batch last."""
    first, second, _ = triangle(design.shape[1], design.device)
    columns = design.T.contiguous() if is_host(design.device) else design.T
    return columns.index_select(0, first).mul_(columns.index_select(0, second))


def as_table(packed: Tensor) -> Tensor:
    """Batch-last numbers as a table for `Pattern.row_sums`, on a CPU padded with zeros."""
    if not is_host(packed.device):
        return packed.T.contiguous()
    width, count = packed.shape
    table = packed.new_zeros(count, -(-width // _VECTOR_WIDTH) * _VECTOR_WIDTH)
    table[:, :width] = packed.T
    return table


def gram_table(design: Tensor, covariance: Tensor | None = None) -> Tensor:
    """The table whose sums are Gram matrices; with a packed `covariance` of each row, their expected values."""
    products = packed_products(design.detach())
    return as_table(products if covariance is None else products.add_(covariance))


def batch_last(sums: Tensor) -> Tensor:
    """The transpose of sums over a padded table."""
    if not is_host(sums.device):
        return sums.T
    # As a three-dimensional copy, since torch's own path for transposes uses one thread.
    count, width = sums.shape
    pieces = sums.view(count, width // _VECTOR_WIDTH, _VECTOR_WIDTH).permute(1, 2, 0)
    return pieces.contiguous().view(width, count)


def systems(grams: Tensor, precision: Tensor) -> Tensor:
    """Sums over a `gram_table` as (k, k, batch) matrices, each with `precision` added."""
    return unpack(batch_last(grams), len(precision)).add_(precision[..., None])


def solve_grams(grams: Tensor, precision: Tensor, rhs: Tensor) -> Tensor:
    """Solves (G_i + precision) x_i = rhs_i, for Gram matrices G_i that are already summed."""
    height = block_height(len(precision), rhs.device)
    if len(rhs) <= height and not is_host(rhs.device):
        return solve_positive_(systems(grams, precision), rhs.T).T.contiguous()
    solution = torch.empty_like(rhs)
    for start in range(0, len(rhs), height):
        rows = slice(start, start + height)
        right = rhs[rows].T.clone(memory_format=torch.contiguous_format)
        solution[rows] = solve_positive_(systems(grams[rows], precision), right).T
    return solution


def solve_rows(pattern: Pattern, table: Tensor, precision: Tensor, rhs: Tensor) -> Tensor:
    """Solves (G_i + precision) x_i = rhs_i, with G_i the sum of a `gram_table` over the columns of row i."""
    solution = torch.empty_like(rhs)
    for rows, _, block in system_blocks(pattern, len(precision)):
        solution[rows] = solve_grams(block.row_sums(table), precision, rhs[rows])
    return solution


def column_grams(pattern: Pattern, design: Tensor) -> Tensor:
    """For each column, the Gram matrix of the rows of `design` that observe it, as `solve_grams` takes them."""
    stripes = pattern.blocks(table_height(pattern, design.shape[1]))
    sums = (stripe.col_sums(gram_table(design[rows])) for rows, _, stripe in stripes)
    total = next(sums)
    for part in sums:
        total += part
    return total


def squared_residual(pattern: Pattern, left: Tensor, right: Tensor, values: Tensor) -> Tensor:
    """|values - left right'|^2 over the pattern, in float64. Expanding the square would lose half the digits."""
    total = values.new_zeros((), dtype=torch.float64)
    for rows, entries, block in pattern.blocks(pattern.block_rows):
        total += block.products(left[rows], right, values[entries]).square_().sum()
    return total


def with_ones(factors: Tensor) -> Tensor:
    """`factors` and a last column of ones, which multiplies the other side's bias."""
    return torch.cat([factors, factors.new_ones(len(factors), 1)], 1)
