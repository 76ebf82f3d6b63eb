"""Small problems for every module and method: (the module, its data, the plain layer's objective)."""

from functools import partial

import torch

from tests.completion import reference
from torchopt_lab import modules, trainers
from torchopt_lab.cutting import Domain
from torchopt_lab.datasets.knapsacks import published_instance
from torchopt_lab.datasets.regressions import planted

MATRIX, FEATURES, ROW_FEATURES = (
    reference.holed(0, 41, 12, noise=0.3),
    reference.normal(1, 12, 6),
    reference.normal(2, 41, 2),
)
X, Y, _ = planted(401, 14, 6, noise=2.0, correlation=0.8)
REWARDS, SCENARIOS = published_instance(301, 7)
DOMAIN = Domain(2, 1, integer_bounds=(-3, 3), continuous_bounds=(-5, 5))


def squared_error(z, theta, X, y):
    return (y - X[:, :2] @ z - X[:, 2] * theta) ** 2


def completion(method, rows=41):
    options = {"rank": 2, "method": method, "max_iter": 9}
    sides = {"features": FEATURES, "row_features": ROW_FEATURES[:rows] if method in ("bayes", "als") else None}
    matrix = MATRIX[:rows].abs() if method == "implicit" else MATRIX[:rows]
    plain = partial(modules.MatrixCompletion(12, **options, **sides).fit, matrix)
    return trainers.CompletionModule(**options), trainers.ObservedData(matrix, **sides), plain


def interpretable(method, rows=41):
    options = {"k": 3, "ridge": 0.1 if method == "tree" else 10.0, "method": method}
    plain = partial(modules.InterpretableCompletion(FEATURES, **options).fit, MATRIX[:rows])
    return trainers.InterpretableModule(**options), trainers.ObservedData(MATRIX[:rows], FEATURES), plain


def regression(method, rows=401):
    options = {"k": 6, "method": method} if method == "tree" else {"k": 2, "ridge": 1000.0, "method": method}
    plain = partial(modules.SparseRegression(**options).solve, X[:rows], Y[:rows])
    return trainers.SparseRegressionModule(**options), trainers.TensorData(X[:rows], Y[:rows]), plain


def logistic(method, rows=401):
    options, labels = {"k": 5, "method": method, "class_weight": "balanced"}, (Y[:2].mean() < Y)[:rows]
    plain = partial(modules.SparseLogisticRegression(**options).solve, X[:rows], labels)
    return trainers.SparseLogisticRegressionModule(**options), trainers.TensorData(X[:rows], labels), plain


def svm(method, rows=401):
    options, labels = (
        {"C": 0.05, "method": method, "tol": 1e-3 if method == "stochastic" else 1e-6},
        (Y[:2].mean() < Y)[:rows],
    )
    plain = partial(modules.SVM(**options).solve, X[:rows, :3], labels)
    return trainers.SVMModule(**options), trainers.TensorData(X[:rows, :3], labels), plain


def knapsack(method, rows=301):
    plain = partial(modules.StochasticKnapsack(80, 4, method=method).solve, REWARDS, SCENARIOS[:rows])
    return trainers.KnapsackModule(80, 4, REWARDS, method), trainers.TensorData(SCENARIOS[:rows]), plain


def engine(method, rows=401):
    data = X[:rows], Y[:rows] + 20 * torch.arange(rows).cos()
    plain = partial(modules.CuttingPlanes(squared_error, DOMAIN, method=method, tol=1e-6).solve, *data)
    return (
        trainers.CuttingPlanesModule(squared_error, DOMAIN, method=method, tol=1e-6),
        trainers.TensorData(*data),
        plain,
    )


METHODS = {
    completion: ["bayes", "als", "fastimpute", "projimpute", "implicit"],
    interpretable: ["tree", "cutplanes", "optcomplete"],
    regression: ["tree", "swaps", "strong", "exact", "stochastic"],
    logistic: ["tree", "swaps"],
    svm: ["auto", "newton", "coordinate", "exact", "stochastic"],
    knapsack: ["hybrid", "exact", "stochastic"],
    engine: ["hybrid", "exact"],
}
PROBLEMS = {
    f"{kind.__name__}-{method}": partial(kind, method) for kind, methods in METHODS.items() for method in methods
}
