"""Seeded problems, and answers found without the package."""

import numpy as np
import scipy.sparse
import torch
from scipy.optimize import minimize
from sklearn.preprocessing import normalize
from sklearn.svm import SVC

KINDS = ("plain", "correlated", "separable", "duplicates", "integers", "noise", "rare", "wide")


def problem(seed, kind="plain", count=None, width=None):
    """X and labels -1/+1, with both classes."""
    generator = np.random.default_rng(seed)
    count = count or int(generator.integers(4, 40))
    width = width or (count + 9 if kind == "wide" else int(generator.integers(1, 9)))
    X = generator.standard_normal((count, width))
    if kind == "correlated":
        X = 0.05 * X + generator.standard_normal((count, 1))
    if kind == "integers":
        X = X.round()
    noise = {"separable": 0.0, "noise": 100.0}.get(kind, 0.7) * generator.standard_normal(count)
    scores = X @ generator.standard_normal(width) + noise
    y = np.where(scores > np.quantile(scores, 0.9 if kind == "rare" else generator.uniform(0.3, 0.7)), 1.0, -1.0)
    if kind == "duplicates":
        # Repeated rows, some with the other label, and repeated, constant and zero columns.
        X[count // 2 :] = X[: count - count // 2]
        X = np.column_stack([X, X[:, 0], np.full(count, 3.0), np.zeros(count)])
    return torch.from_numpy(X), torch.from_numpy(y)


def objective(model, X, y, costs):
    weight, bias = (torch.as_tensor(part).detach().double() for part in model)
    return (weight @ weight / 2 + (costs * (1 - y * (X.double() @ weight + bias)).relu()).sum()).item()


def libsvm_solution(X, y, C, sample_weight=None, class_weight=None):
    machine = SVC(kernel="linear", C=C, tol=1e-8, class_weight=class_weight, max_iter=10**6)
    machine.fit(X.numpy(), y.numpy(), None if sample_weight is None else sample_weight.numpy())
    return torch.tensor(machine.coef_[0]), torch.tensor(machine.intercept_[0])


def primal_solution(X, y, costs, fit_intercept):
    """The quadratic programme in the weights, the intercept and the rows' losses, by SLSQP."""
    count, width = X.shape
    signed = (y[:, None] * torch.cat([X, torch.full_like(X[:, :1], fit_intercept)], 1)).numpy()
    margins = np.hstack([signed, np.eye(count)])
    linear = np.concatenate([np.zeros(width + 1), np.broadcast_to(costs, count)])
    quadratic = np.arange(len(linear)) < width
    found = minimize(
        lambda z: (z @ (quadratic * z) / 2 + linear @ z, quadratic * z + linear),
        np.concatenate([np.zeros(width + 1), np.ones(count)]),
        jac=True,
        method="SLSQP",
        bounds=[(None, None)] * (width + 1) + [(0, None)] * count,
        constraints={"type": "ineq", "fun": lambda z: margins @ z - 1, "jac": lambda z: margins},
        options={"ftol": 1e-14, "maxiter": 300},
    ).x
    return torch.tensor(found[:width]), torch.tensor(found[width] * fit_intercept)


def documents(count=600, width=3000, classes=2, seed=0):
    """Sparse rows of length 1, like TF-IDF, in which each class has words of its own."""
    generator = np.random.default_rng(seed)
    y = generator.permutation(count) % classes
    words = np.column_stack([generator.zipf(1.3, (count, 8)) % width, 20 + y * 9 + generator.integers(0, 12, count)])
    X = scipy.sparse.csr_array((np.ones(words.size), (np.arange(count).repeat(9), words.ravel())), (count, width))
    return normalize(X), y
