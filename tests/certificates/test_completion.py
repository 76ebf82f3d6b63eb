"""Completion proves nothing, so this looks for NaN, and for an objective that is not that of the answer."""

import numpy as np
import pytest
import torch

from tests.certificates.hostile import exactly, hostile_matrix, in_some_precision
from torchopt_lab import Status
from torchopt_lab.completion.solve import METHODS
from torchopt_lab.modules import MatrixCompletion


def check_random_problem(seed, method):
    generator = np.random.default_rng(seed)
    n_rows, n_cols, rank = generator.choice([3, 25]), generator.choice([4, 12]), generator.choice([1, 3, 6, 22])
    matrix = hostile_matrix(generator, n_rows, n_cols)
    if generator.random() < 0.5:
        matrix = hostile_matrix(generator, n_rows, 2) @ hostile_matrix(generator, n_cols, 2).T / 1e4
    matrix.flat[1:][generator.random(matrix.size - 1) < generator.uniform(0, 0.8)] = np.nan
    sides = hostile_matrix(generator, n_cols, 3), hostile_matrix(generator, n_rows, 2)
    matrix, features, row_features = in_some_precision(seed, matrix, *sides)
    options = {"features": features} if generator.random() < 0.4 else {}
    if method in ("bayes", "als") and generator.random() < 0.3:
        options["row_features"] = row_features
    if method == "bayes":
        options["noise"] = str(generator.choice(["shared", "per_column"]))
    elif generator.random() < 0.6:
        options["ridge"] = generator.choice([0, 1e-6, 1e-2, 1])
    if method == "als":
        options["biases"] = generator.random() < 0.5
    model = MatrixCompletion(n_cols, rank, method=method, max_iter=4 if rank > 20 else 25, **options)
    result = model.fit(matrix)

    assert result.status in (Status.CONVERGED, Status.LIMIT), "no answer"
    completed, objective = model(matrix), result.objective.item()
    assert all(part.isfinite().all() for part in (completed, result.objective, *result.solution)), "not finite"
    if method == "bayes":
        assert model.predict_std(matrix, torch.arange(n_rows)[:, None], torch.arange(n_cols)).isfinite().all(), "std"
    rows, cols, row_bias, col_bias = map(exactly, result.solution)
    values, eps = exactly(matrix), torch.finfo(matrix.dtype).eps
    error = np.nansum((values - rows @ cols.T - row_bias[:, None] - col_bias) ** 2) / values.size
    size = np.nansum(values**2) / values.size
    slack = 1e-3 * objective + 100 * eps * size
    if options.get("noise") != "per_column":
        assert error <= objective + slack, "the answer's error alone is above the objective"
    assert abs(model.objective(matrix).item() - objective) <= slack, "the model has another objective"
    if "ridge" in options and "row_features" not in options:
        # The rows' biases are penalised in units of the values' spread, and the published methods keep |S| = 1.
        scale = model.scale.item()
        penalty = ((rows**2).sum(1) + row_bias**2 / scale)[~np.isnan(values).all(1)].sum() / values.size
        penalty *= options["ridge"] * (1 if method == "als" else scale)
        assert abs(error + penalty - objective) <= slack, "the objective is not that of the answer"
    return result


@pytest.mark.parametrize("method", METHODS)
def test_the_answer_is_finite_and_has_its_objective(seed, method):
    check_random_problem(seed, method)


@pytest.mark.parametrize("found", [4, 53, 99, 185, 327])
def test_als_reports_the_models_objective_under_nearly_dependent_features(found):
    check_random_problem(found, "als")
