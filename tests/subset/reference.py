"""Independent answers: least squares by SVD on the rows themselves, for every support."""

from itertools import combinations

import numpy as np

KINDS = ["plain", "correlated", "duplicates", "constant", "wide", "perfect", "scaled", "offset", "binary", "noise"]


def regression(seed, kind="plain", n_rows=25, width=8):
    generator = np.random.default_rng(seed)
    n_rows = 5 if kind == "wide" else n_rows
    X = generator.normal(size=(n_rows, width))
    if kind == "correlated":
        X = X[:, :2] @ generator.normal(size=(2, width)) + 10 ** generator.uniform(-3, -0.5) * X
    if kind == "binary":
        X = (X > 0.5).astype(float)
    y = X[:, :3] @ generator.normal(size=3) * (kind != "noise") + generator.normal(size=n_rows) * (kind != "perfect")
    if kind == "duplicates":
        X[:, 4], X[:, 5], X[:, 6] = X[:, 0], -2 * X[:, 1], X[:, 0] + X[:, 2]
    if kind == "constant":
        X[:, 3], X[:, 4] = 0.1, 0
    if kind == "scaled":
        X, y = X * 10.0 ** generator.integers(-6, 7, width), y * 10.0 ** generator.integers(-8, 9)
    if kind == "offset":
        X, y = X + 1e5, y + 1e6
    return X, y


def fit(X, y, support, ridge, intercept=True, weights=None):
    """The objective, the weights and the bias."""
    weights = np.ones(len(y)) if weights is None else weights
    columns, size = X[:, list(support)], len(support)
    means, mean = (np.average(part, axis=0, weights=weights) * intercept if part.size else 0 for part in (columns, y))
    centred = (columns - means) * (np.ptp(columns, axis=0) > 0 if intercept else 1)
    design = np.vstack([centred * np.sqrt(weights)[:, None], np.sqrt(ridge) * np.eye(size)])
    target = np.r_[(y - mean) * np.sqrt(weights), np.zeros(size)]
    norms = np.linalg.norm(design, axis=0) + 1e-300
    solution = np.linalg.lstsq(design / norms, target, rcond=1e-11)[0] / norms
    weight = np.zeros(X.shape[1])
    weight[list(support)] = solution
    return np.sum((target - design @ solution) ** 2), weight, mean - np.sum(means * solution)


def supports(width, k):
    return (support for size in range(min(k, width) + 1) for support in combinations(range(width), size))


def best(X, y, k, ridge, intercept=True, weights=None, allowed=None):
    k = min(k, X.shape[1])
    candidates = combinations(range(X.shape[1]), k) if allowed is None else filter(allowed, supports(X.shape[1], k))
    fits = (fit(X, y, support, ridge, intercept, weights) for support in candidates)
    return min(fits, key=lambda found: found[0], default=(np.inf, None, None))


def penalised_error(X, y, weight, bias, ridge, weights):
    """The objective of a point, in long double, and how far float64 could err in finding it from the residuals."""
    residual = y - X @ weight - bias
    noise = 8 * np.finfo(float).eps * (abs(y) + abs(X) @ abs(weight) + abs(bias))
    value = weights @ residual**2 + ridge * weight @ weight
    return value, weights @ (noise * (2 * abs(residual) + noise)) + 1e-14 * value


def precise_fit(X, y, ridge, intercept=False, weights=None):
    """The objective, at worst, of a float64 point that Gram-Schmidt finds in long double."""
    size, weights = X.shape[1], np.ones_like(y) if weights is None else weights
    table = np.column_stack([X, y])
    means = intercept * weights @ table / weights.sum()
    table = np.vstack([(table - means) * np.sqrt(weights)[:, None], np.sqrt(ridge) * np.eye(size, size + 1)])
    recipe, lengths = np.eye(size + 1, dtype=table.dtype), (table**2).sum(0)
    for column in range(size):
        if (length := table[:, column] @ table[:, column]) > 1e-24 * lengths[column]:
            shares = table[:, column] @ table[:, column + 1 :] / length
            for part in (table, recipe):
                part[:, column + 1 :] -= part[:, column, None] * shares
    weight = -recipe[:-1, -1].astype(float).astype(table.dtype)
    return sum(penalised_error(X, y, weight, float(means[-1] - means[:-1] @ weight), ridge, weights))
