"""Two-sided completion: a sparse regression on the products of a row feature and a column feature.

The Gram matrix of the products factors into sums over each row's columns, so their design matrix is never formed.
"""

from collections.abc import Sequence

from torch import Tensor

from torchopt_lab.completion import kernel
from torchopt_lab.completion.pattern import Pattern
from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.linalg.small_systems import triangle
from torchopt_lab.subset.moments import Moments
from torchopt_lab.subset.problem import DenseGram

_MAX_PRODUCTS = 10_000


def check_size(row_shape: Sequence[int], col_shape: Sequence[int]) -> None:
    """A fit holds the Gram matrix, the products of each column's features, and those of a block of rows."""
    (n_rows, p), (n_cols, q) = row_shape, col_shape
    if p * q > _MAX_PRODUCTS:
        raise InputError(f"The features make {p * q:,} products; the limit is {_MAX_PRODUCTS:,}. Leave some out.")
    height = min(n_rows, kernel.block_height(max(p, q, 1)))
    size = 16 * (p * q) ** 2 + 8 * n_cols * q**2 + 8 * height * (p**2 + q**2) + 16 * n_rows * p
    checks.check_memory(f"Pairing {n_rows:,} x {p:,} with {n_cols:,} x {q:,} features", size, "Leave some out.")


def product_moments(pattern: Pattern, values: Tensor, row_features: Tensor, col_features: Tensor) -> Moments:
    """Product a * q + b joins row feature a and column feature b of q. The values count as divided by sqrt(nm)."""
    (n_rows, p), (n_cols, q), device = row_features.shape, col_features.shape, values.device
    table = kernel.packed_products(col_features).T.contiguous()
    packed, overlaps = table.new_zeros(p * (p + 1) // 2, table.shape[1]), table.new_zeros(p, q)
    total = table.new_zeros(())
    for rows, entries, block in pattern.blocks(kernel.block_height(max(p, q))):
        own = values[entries].double() / (n_rows * n_cols) ** 0.5
        packed.addmm_(kernel.packed_products(row_features[rows]), block.row_sums(table))
        overlaps.addmm_(row_features[rows].T, block.row_sums(col_features, own))
        total += own.square().sum()
    gram = table.new_zeros(p * q + 2, p * q + 2)
    for a, places in enumerate(triangle(p, device)[2].unbind()):
        gram[a * q : (a + 1) * q, :-2] = packed[places][:, triangle(q, device)[2]].transpose(0, 1).flatten(1)
    gram[-1, :-2] = gram[:-2, -1] = overlaps.flatten()
    gram[-1, -1] = total
    return Moments(gram.new_zeros(len(gram)), DenseGram(gram[..., None]), total.new_tensor(pattern.size), pattern.size)
