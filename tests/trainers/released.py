"""The runs whose checkpoints are kept in tests/fixtures: name -> () -> (the module, its data). Never change one."""

from functools import partial
from pathlib import Path

import numpy as np
import torch

from torchopt_lab import trainers
from torchopt_lab.cutting import Domain

FIXTURES = Path(__file__).parent.parent / "fixtures"
INPUTS = torch.load(FIXTURES / "checkpoint-inputs.pt", weights_only=True)
X, Y = INPUTS["X"], INPUTS["y"]
TABLE, RATINGS, FILMS = (str(FIXTURES / f"checkpoint-{name}.csv") for name in ("table", "ratings", "films"))


def completion(method):
    row_features = INPUTS["row_features"] if method in ("bayes", "als") else None
    data = trainers.ObservedData(INPUTS["matrix"], INPUTS["features"], row_features=row_features)
    return trainers.CompletionModule(rank=2, method=method, max_iter=9), data


def interpretable(method):
    module = trainers.InterpretableModule(k=3, ridge=0.1 if method == "tree" else 10.0, method=method)
    return module, trainers.ObservedData(INPUTS["matrix"], INPUTS["features"])


def regression(method):
    options = {"k": 6} if method == "tree" else {"k": 2, "ridge": 1000.0}
    return trainers.SparseRegressionModule(method=method, **options), trainers.TensorData(X, Y)


def logistic(method):
    module = trainers.SparseLogisticRegressionModule(k=3, method=method)
    return module, trainers.TensorData(INPUTS["hard_X"], INPUTS["hard_y"] > 0)


def svm(method):
    module = trainers.SVMModule(C=0.05, method=method, tol=1e-3 if method == "stochastic" else 1e-6)
    return module, trainers.TensorData(X[:, :3], Y[:2].mean() < Y)


def wide_svm(method):
    data = trainers.TensorData(INPUTS["hard_X"][:12] + 3, INPUTS["hard_y"][:12] > 0, 1 + X[:12, 0].abs())
    return trainers.SVMModule(C=0.5, method=method, class_weight="balanced", tol=1e-6), data


def knapsack(method):
    return trainers.KnapsackModule(80, 4, INPUTS["rewards"], method), trainers.TensorData(INPUTS["scenarios"])


def squared_error(z, theta, X, y):
    return (y - X[:, :2] @ z - X[:, 2] * theta) ** 2


def engine(method):
    domain = Domain(2, 1, integer_bounds=(-3, 3), continuous_bounds=(-5, 5))
    data = trainers.TensorData(X, Y + 20 * torch.arange(len(Y)).cos())
    return trainers.CuttingPlanesModule(squared_error, domain, method=method, tol=1e-6), data


def constrained_engine():
    domain = Domain(2, 1, integer_bounds=(-3, 3), continuous_bounds=(-5, 5), constraints=_within_a_ball)
    data = trainers.TensorData(X, 3 * X[:, :3].sum(1))
    return trainers.CuttingPlanesModule(squared_error, domain, method="exact", tol=1e-6), data


def _within_a_ball(z, theta):
    return z.square().sum() + theta.square().sum() - 10


def streamed(module, kind, target):
    """Writes its file to the working directory."""
    np.save("rows.npy", torch.column_stack([X[:120, :5] * 3 + 7, target[:120].double()]).numpy())
    return module, kind("rows.npy", "6", stream=True, chunk_rows=50)


METHODS = {
    completion: ["bayes", "als", "fastimpute", "projimpute"],
    interpretable: ["tree", "cutplanes", "optcomplete"],
    regression: ["tree", "swaps", "strong", "exact", "stochastic"],
    logistic: ["tree", "swaps"],
    svm: ["newton", "exact", "stochastic"],
    wide_svm: ["newton", "exact"],
    knapsack: ["hybrid", "exact", "stochastic"],
    engine: ["hybrid", "exact", "stochastic"],
}
RUNS = {f"{kind.__name__}-{name}": partial(kind, name) for kind, names in METHODS.items() for name in names} | {
    "completion-implicit": lambda: (
        trainers.CompletionModule(rank=2, method="implicit", ridge=2.0, max_iter=9),
        trainers.ObservedData(INPUTS["matrix"].abs(), INPUTS["features"]),
    ),
    "engine-constrained": constrained_engine,
    "regression-deep": lambda: (
        trainers.SparseRegressionModule(k=10, ridge=0.1),
        trainers.TensorData(INPUTS["hard_X"], INPUTS["hard_y"]),
    ),
    "regression-file": lambda: (
        trainers.SparseRegressionModule(k=3, ridge=20.0, method="strong"),
        trainers.RegressionData(TABLE, "price", ["grade"]),
    ),
    "regression-made_up": lambda: (trainers.SparseRegressionModule(k=5), trainers.RegressionData()),
    "regression-streamed": lambda: streamed(trainers.SparseRegressionModule(k=2), trainers.RegressionData, Y),
    "svm-file": lambda: (trainers.SVMModule(tol=1e-6), trainers.ClassificationData(TABLE, "grade", ["price"])),
    "svm-streamed": lambda: streamed(trainers.SVMModule(tol=1e-6), trainers.ClassificationData, Y > 0),
    "completion-file": lambda: (trainers.CompletionModule(rank=2, max_iter=9), trainers.RatingsData(RATINGS, FILMS)),
    "interpretable-file": lambda: (trainers.InterpretableModule(k=2), trainers.RatingsData(RATINGS, FILMS)),
}
