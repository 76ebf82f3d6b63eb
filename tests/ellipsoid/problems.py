import itertools

import numpy as np
import torch


def normal(seed, *shape):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def uniform(seed, *shape):
    return torch.from_numpy(np.random.default_rng(seed).random(shape))


def quadratic_grid(factors):
    """The full quadratic model on the 3^factors grid."""
    grid = torch.tensor(list(itertools.product([-1.0, 0.0, 1.0], repeat=factors)), dtype=torch.float64)
    return torch.cat([grid[:, :1] ** 0, grid, *(grid[:, i : i + 1] * grid[:, i:] for i in range(factors))], 1)


def multiplicative_weights(X):
    """Optimal weights by Titterington's iteration, which shares nothing with the package's methods."""
    X = X.numpy()
    weights = np.full(len(X), 1 / len(X))
    for _ in range(100_000):
        scores = np.einsum("ij,ij->i", X @ np.linalg.inv(X.T * weights @ X), X) / X.shape[1]
        if scores.max() < 1 + 1e-11:
            return weights
        weights *= scores
    raise AssertionError("no convergence")
