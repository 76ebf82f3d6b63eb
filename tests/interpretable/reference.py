"""Independent answers, by dense solves for every support."""

from itertools import combinations

import numpy as np

from tests.subset import reference


def coefficients(matrix, features, ridge):
    known = ~np.isnan(matrix)
    grams = np.einsum("ij,ja,jb->iab", known, features, features) + ridge * np.eye(features.shape[1])
    return np.linalg.solve(grams, (np.nan_to_num(matrix) @ features)[..., None])[..., 0]


def objective(matrix, features, ridge):
    weights = coefficients(matrix, features, ridge)
    return (np.nansum((matrix - weights @ features.T) ** 2) + ridge * np.sum(weights**2)) / matrix.size


def best(matrix, features, k, ridge):
    candidates = combinations(range(features.shape[1]), min(k, features.shape[1]))
    return min((objective(matrix, features[:, list(support)], ridge), list(support)) for support in candidates)


def best_products(matrix, row_features, col_features, k, ridge):
    """The objective and L, from the design matrix of all products."""
    rows, cols = np.nonzero(~np.isnan(matrix))
    design = (row_features[rows, :, None] * col_features[cols, None]).reshape(len(rows), -1)
    value, weight, _ = reference.best(design, matrix[rows, cols], k, ridge, intercept=False)
    return value / matrix.size, weight.reshape(row_features.shape[1], -1)
