"""Every support is fitted in long double, on the rows themselves."""

from itertools import combinations

import numpy as np
import pytest

from tests.certificates.hostile import check_minimum, exactly, hostile_matrix, in_some_precision
from tests.subset.reference import penalised_error, precise_fit
from torchopt_lab import Status
from torchopt_lab.modules import SparseRegression
from torchopt_lab.subset import moments, swaps

TOL = 1e-4


def check_random_problem(seed, method, width):
    generator = np.random.default_rng(seed)
    n_rows, k = generator.choice([4, 12, 40]), generator.integers(1, width - 1)
    X = hostile_matrix(generator, n_rows, width)
    standard = (X - X.mean(0)) / (X.std(0) + 1e-300)
    y = standard @ (generator.standard_normal(width) * (generator.random(width) < 0.5))
    y = y + generator.choice([0, 1e-5, 0.1, 1]) * generator.standard_normal(n_rows) + generator.choice([0, 0, 1e3])
    weights = 10 ** generator.uniform(-3, 3, n_rows) if generator.random() < 0.3 else np.ones(n_rows)
    X, y, weights = in_some_precision(seed, X, y * 10 ** generator.uniform(-6, 6), weights)
    ridges = [1e-12, 1e-6, 1e-2, 1, 100] + [0, 0] * (method != "exact")
    ridge, intercept = generator.choice(ridges) * (X.var(0).median().item() or 1), generator.random() < 0.7
    result = SparseRegression(k, ridge, intercept, method=method, tol=TOL).solve(X, y, weights)

    weight, bias = map(exactly, result.solution)
    assert np.count_nonzero(weight) <= k and result.status in (Status.OPTIMAL, Status.CONVERGED)
    X, y, weights = map(exactly, (X, y, weights))
    achieved, rounding = penalised_error(X, y, weight, bias, ridge, weights)
    best = min(precise_fit(X[:, list(some)], y, ridge, intercept, weights) for some in combinations(range(width), k))
    # The gap of a perfect fit is relative to 1e-7 of what the empty support leaves.
    negligible = 1e-7 * precise_fit(X[:, :0], y, ridge, intercept, weights)
    check_minimum(result, achieved, best, TOL * max(1, negligible / (achieved or 1)), rounding)
    return result


@pytest.mark.parametrize("handicap", ["as is", "no swaps", "columns on demand"])
def test_the_tree(seed, handicap, monkeypatch):
    if handicap != "as is":
        monkeypatch.setattr(swaps, "improve", lambda problem, rules, support, late: support)
    if handicap == "columns on demand":
        monkeypatch.setattr(moments, "_LARGEST_DENSE", 0)
    check_random_problem(seed, "tree", 7)


@pytest.mark.parametrize("method", ["strong", "exact"])
def test_cutting_planes(seed, method):
    check_random_problem(seed, method, 5)


@pytest.mark.parametrize("found", [328, 2024, 2057, 2933, 3535, 3791])
def test_supports_worse_conditioned_than_all_the_columns_get_a_true_bound(found):
    check_random_problem(found, "tree", 7)


def test_most_are_proved():
    assert sum(check_random_problem(seed, "tree", 5).status == Status.OPTIMAL for seed in range(20)) >= 14
