"""Low-rank matrices with a known answer, as in chapter 2 of Li's thesis."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.completion.observed import Observed
from torchopt_lab.completion.pattern import Pattern
from torchopt_lab.core import randomness

_BLOCK_CELLS = 2**22
"""The matrix is drawn a block at a time, so that it is never held whole."""


class Planted(NamedTuple):
    """The truth is `row_factors @ col_factors.T`; the entries are sorted by row."""

    rows: Tensor
    cols: Tensor
    values: Tensor
    row_factors: Tensor
    col_factors: Tensor
    features: Tensor | None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_factors), len(self.col_factors)

    def observed(self) -> Observed:
        return Observed.from_coo(self.rows, self.cols, self.values, self.shape)


def planted(
    n_rows: int,
    n_cols: int,
    rank: int,
    missing: float,
    *,
    n_features: int | None = None,
    noise: float = 0.0,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
) -> Planted:
    """Factors (and features B, with column factors BS) uniform on [0, 1]; each entry is missing independently."""
    generator = randomness.stream(seed, 2**32 - 1)  # Apart from the streams that a solver with this seed draws.
    like = torch.empty(0, dtype=dtype, device="cpu")
    row_factors = randomness.uniform(generator, (n_rows, rank), like)
    features = None if n_features is None else randomness.uniform(generator, (n_cols, n_features), like)
    weights = randomness.uniform(generator, (n_features or n_cols, rank), like)
    col_factors = weights if features is None else features @ weights
    parts = []
    for top in range(0, n_rows, max(_BLOCK_CELLS // n_cols, 1)):
        block = row_factors[top : top + max(_BLOCK_CELLS // n_cols, 1)]
        cells = len(block) * n_cols
        # The gaps between observed cells are geometric, so the cost follows the entries and not the cells.
        expected = cells * (1 - missing)
        places = generator.geometric(1 - missing, int(expected + 8 * expected**0.5) + 16).cumsum() - 1
        rows, cols = (torch.from_numpy(part).int() for part in np.divmod(places[places < cells], n_cols))
        values = Pattern.from_counts(rows.bincount(minlength=len(block)), cols, n_cols).products(block, col_factors)
        if noise:
            values = values + noise * randomness.normal(generator, (len(values),), like)
        parts.append((rows + top, cols, values))
    rows, cols, values = (torch.cat(part) for part in zip(*parts, strict=True))
    return Planted(rows, cols, values, row_factors, col_factors, features)
