"""Independent answers: a damped Newton method in NumPy, by least squares on the rows, for every support."""

import numpy as np
from scipy.special import expit

from tests.subset import reference


def classification(seed, kind="plain", n_rows=60, width=7):
    X, y = reference.regression(seed, kind, n_rows, width)
    y = (y - y.mean()) / (y.std() or 1) + np.random.default_rng(seed).normal(size=len(y)) * (kind != "perfect")
    return X, 1.0 * (np.argsort(np.argsort(y)) >= (0.3 + 0.4 * (seed % 2)) * len(y))


def objective(X, y, weight, bias, ridge, weights=None):
    losses = np.logaddexp(0, (1 - 2 * y) * (X @ weight + bias))
    return (losses.sum() if weights is None else weights @ losses) + ridge * weight @ weight


def fit(X, y, support, ridge, intercept=True, weights=None):
    """The objective, the weights and the bias."""
    weights, columns = np.ones(len(y)) if weights is None else weights, X[:, list(support)]
    means = columns.mean(0) * intercept
    columns = (columns - means) * (np.ptp(columns, axis=0) > 0 if intercept else 1)
    scales = np.sqrt((columns**2).mean(0) + ridge) + 1e-300
    Z, roots = np.c_[columns / scales, np.full(len(y), 1.0 * intercept)], np.r_[np.sqrt(2 * ridge) / scales, 0]

    def value(w):
        return weights @ np.logaddexp(0, (1 - 2 * y) * (Z @ w)) + (roots * w) @ (roots * w) / 2

    w = np.zeros(Z.shape[1])
    for _ in range(100):
        root = np.sqrt(weights * expit(Z @ w) * expit(-Z @ w)) + 1e-30
        pull = weights * (2 * y - 1) * expit((1 - 2 * y) * (Z @ w))
        step = np.linalg.lstsq(np.vstack([Z * root[:, None], np.diag(roots)]), np.r_[pull / root, -roots * w], 1e-10)[0]
        before = value(w)
        w = next((w + step / 2**n for n in range(30) if value(w + step / 2**n) <= before * (1 + 1e-15)), w)
        if before - value(w) < 1e-14 * len(y):
            break
    weight = np.zeros(X.shape[1])
    weight[list(support)] = w[:-1] / scales
    return value(w), weight, w[-1] - means @ (w[:-1] / scales)
