"""Regressions with a known support, as in chapter 4 of Li's thesis."""

import torch
from torch import Tensor

from torchopt_lab.core import randomness


def planted(
    n_rows: int, n_cols: int, k: int, *, noise: float = 0.1, correlation: float = 0.0, seed: int = 0
) -> tuple[Tensor, Tensor, Tensor]:
    """X, y and the true weights, in float64. Columns i and j are standard normal, with `correlation`^|i - j|."""
    generator = randomness.stream(seed, 2**32 - 1)
    X = torch.from_numpy(generator.standard_normal((n_rows, n_cols)))
    for column in range(1, n_cols if correlation else 0):
        X[:, column] = correlation * X[:, column - 1] + (1 - correlation**2) ** 0.5 * X[:, column]
    weight = X.new_zeros(n_cols)
    weight[randomness.subset(generator, n_cols, k, X.device)] = randomness.normal(generator, (k,), X)
    return X, X @ weight + noise * randomness.normal(generator, (n_rows,), X), weight
