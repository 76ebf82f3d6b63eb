"""Matrices that a few known features explain, as in chapter 3 of Li's thesis."""

import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.datasets.matrices import Planted, planted


def planted_features(
    n_rows: int, n_cols: int, n_features: int, k: int, missing: float, *, noise: float = 0.01, seed: int = 0
) -> tuple[Planted, Tensor]:
    """The data, whose `features` hide its k column factors among uniform ones, and where those are."""
    data, generator = planted(n_rows, n_cols, k, missing, noise=noise, seed=seed), randomness.stream(seed, 2**32 - 3)
    features = randomness.uniform(generator, (n_cols, n_features), data.values)
    support = randomness.subset(generator, n_features, k, torch.device("cpu"))
    features[:, support] = data.col_factors
    return data._replace(features=features), support
