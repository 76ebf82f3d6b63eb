"""SVM certificates against Clarabel, with every objective recomputed in long double."""

import clarabel
import numpy as np
import scipy.sparse
import torch

from tests.certificates.hostile import check_minimum, exactly, hostile_matrix, in_some_precision
from torchopt_lab import Status
from torchopt_lab.modules import SVM
from torchopt_lab.svm import auto, coordinates, dual_descent, problem


def objective(weight, bias, X, y, costs):
    return weight @ weight / 2 + costs @ np.maximum(1 - y * (X @ weight + bias), 0)


def reference(X, y, costs, fit_intercept):
    """The objective at Clarabel's answer, which it finds on centred columns of one size."""
    center = X.mean(0) * fit_intercept
    units = np.maximum(np.abs(X - center).max(0), costs.sum() ** -0.5)
    (count, width), identity = X.shape, np.eye(len(X))
    signed = y[:, None] * np.column_stack([(X - center) / units, np.full(count, fit_intercept)])
    constraints = -np.block([[signed, identity], [0 * signed, identity]])
    curvature = np.concatenate([units**-2 / costs.max(), np.zeros(count + 1)])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-14, 1e-10
    found = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix(np.diag(curvature).astype(float)),
        np.concatenate([np.zeros(width + 1), costs / costs.max()]).astype(float),
        scipy.sparse.csc_matrix(constraints.astype(float)),
        np.repeat([-1.0, 0.0], count),
        [clarabel.NonnegativeConeT(2 * count)],
        settings,
    ).solve()
    weight = np.nan_to_num(found.x[:width]) / units
    bias = np.nan_to_num(found.x[width]) * fit_intercept - center @ weight
    # A longer point clears the margin rows that rounding left just short.
    return min(objective(weight * more, bias * more, X, y, costs) for more in (1, 1 + 1e-9, 1 + 1e-6))


def check_random_problem(seed, method="newton", copies=1):
    """Checks one problem, alone or as a batch, and returns its status."""
    generator = np.random.default_rng(seed)
    count, width = generator.integers(4, 30), generator.integers(2, 9)
    X = hostile_matrix(generator, count, width)
    scores = (X - X.mean(0)) / (X.std(0) + 1e-300) @ generator.standard_normal(width)
    y = np.where(scores + generator.choice([0, 1]) * generator.standard_normal(count) > 0, 1.0, -1.0)
    y[scores.argsort()[[0, -1]]] = -1, 1
    weights = 10 ** generator.uniform(-3, 3, count) if generator.random() < 0.3 else np.ones(count)
    C, fit_intercept, tol = 10 ** generator.uniform(-4, 5), generator.random() < 0.7, generator.choice([1e-4, 1e-7])
    if method == "coordinate":
        X[generator.random(count) < 0.15] = 0
        X[: count // 4] = X[count - count // 4 :] if seed % 3 == 0 else X[: count // 4]
        y[1:] = -y[0] if seed % 5 == 0 else y[1:]
    X, y, weights = in_some_precision(seed, X, y, weights)

    layer = SVM(
        C, fit_intercept, method=method, tol=tol, max_iter=150, sample_size=3 if method == "stochastic" else None
    )
    result = layer.solve(X.to_sparse() if generator.random() < 0.2 else X, y.repeat(copies, 1), weights)
    X, y, costs = exactly(X), exactly(y), C * exactly(weights)
    weight, bias = (exactly(part[0]) for part in result.solution)
    achieved = objective(weight, bias, X, y, costs)
    # The objective is in float64 whatever the model's dtype, and rows well beyond the margin add nothing to it.
    errors = 8 * np.finfo(float).eps * (np.abs(X).max(0) @ np.abs(weight) + abs(bias) + 1)
    rounding = errors * costs[y * (X @ weight + bias) < 1 + errors].sum() + 1e-12 * achieved
    first = type(result)(**vars(result) | {name: getattr(result, name)[0] for name in ("objective", "bound", "status")})
    check_minimum(first, achieved, reference(X, y, costs, fit_intercept), tol, rounding)
    return Status(first.status.item())


def test_small_problems(seed):
    check_random_problem(seed, copies=1 + seed % 2)


def test_the_paths_of_large_problems(seed, monkeypatch):
    monkeypatch.setattr(coordinates, "_SMALL_CELLS", 0)
    monkeypatch.setattr(coordinates, "_DENSE_CELLS", 0)
    if seed % 2 == 0:  # Conjugate gradients.
        monkeypatch.setattr(problem, "MAX_DENSE_WIDTH", 0)
    check_random_problem(seed)


def test_coordinate_descent_with_empty_rows_duplicates_and_uneven_classes(seed, monkeypatch):
    monkeypatch.setattr(dual_descent, "_STEP_WORK", 2e4)
    check_random_problem(seed, "coordinate", copies=1 + seed % 2)


def test_the_change_from_coordinate_descent_to_newton(seed, monkeypatch):
    monkeypatch.setattr(dual_descent, "_STEP_WORK", 1e3)
    monkeypatch.setattr(auto, "first_method", lambda inputs: "coordinate")
    check_random_problem(seed, "auto", copies=1 + seed % 2)


def test_cutting_planes(seed):
    check_random_problem(seed, "exact" if seed % 4 else "stochastic")


def test_most_problems_are_proved():
    assert sum(check_random_problem(seed) == Status.OPTIMAL for seed in range(12)) >= 10


def test_a_tolerance_below_float32_does_not_leave_a_model_that_rounding_ruined():
    X = 1e6 * torch.randn(12, 4, generator=torch.Generator().manual_seed(0))
    assert SVM(1.0, tol=1e-9).solve(X, X[:, 0] > X[:, 1]).gap < 1e-3
