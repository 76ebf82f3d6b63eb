"""Every support is fitted in long double, on the entries themselves."""

from itertools import combinations

import numpy as np
import pytest

from tests.certificates.hostile import check_minimum, exactly, hostile_matrix, in_some_precision
from tests.subset.reference import penalised_error, precise_fit
from torchopt_lab import Status
from torchopt_lab.interpretable import problem
from torchopt_lab.modules import InterpretableCompletion, TwoSidedCompletion
from torchopt_lab.subset import factor, swaps

TOL = 1e-4


def holed(generator, signal):
    matrix = signal + generator.choice([0, 1e-5, 0.1, 1]) * generator.standard_normal(signal.shape)
    matrix = (matrix + generator.choice([0, 0, 1e3])) * 10 ** generator.uniform(-6, 6)
    matrix.flat[1:][generator.random(matrix.size - 1) < generator.uniform(0, 0.7)] = np.nan
    return matrix


def unit_columns(features):
    return features / (np.linalg.norm(features, axis=0) + 1e-300)


def check(result, matrix, achieved, best, rounding):
    assert result.status in (Status.OPTIMAL, Status.CONVERGED)
    # The gap of a perfect fit is relative to 1e-7 of what the empty support leaves.
    tol = TOL * max(1, 1e-7 * np.nansum(matrix**2) / (achieved or 1))
    check_minimum(result, achieved / matrix.size, best / matrix.size, tol, rounding / matrix.size)


def check_random_one_sided(seed, method="tree", width=6):
    generator = np.random.default_rng(seed)
    n_rows, n_cols, k = generator.choice([1, 3, 6]), generator.choice([4, 15]), generator.integers(1, width - 1)
    features = hostile_matrix(generator, n_cols, width)
    signal = generator.standard_normal((n_rows, width)) * (generator.random(width) < 0.5) @ unit_columns(features).T
    matrix, features = in_some_precision(seed, holed(generator, signal), features)
    ridge = generator.choice([1e-12, 1e-9, 1e-6, 1e-2, 1, 100]) * (features.square().mean(0).median().item() or 1)
    model = InterpretableCompletion(features, k, None if seed % 7 == 0 else ridge, method=method, tol=TOL)
    # The objective belongs to the coefficients in float64, in which each call of the model solves for them.
    result = model.fit(matrix.double())
    called = model.objective(matrix.double()).item()

    coefficients, features, matrix = map(exactly, (result.solution.rows, features, matrix))
    rows = [(features[~np.isnan(row)], row[~np.isnan(row)]) for row in matrix]
    achieved, rounding = sum(
        np.array(penalised_error(B[:, result.support.tolist()], a, u, 0, result.ridge, np.ones_like(a)))
        for (B, a), u in zip(rows, coefficients, strict=True)
    )
    best = min(
        sum(precise_fit(B[:, list(some)], a, result.ridge) for B, a in rows if len(a))
        for some in combinations(range(width), k)
    )
    check(result, matrix, achieved, best, rounding)
    if result.status == Status.OPTIMAL:
        assert called == pytest.approx(result.objective.item(), rel=1e-6, abs=1e-13 * float(np.nanmean(matrix**2)))
    return result


def check_random_two_sided(seed):
    generator = np.random.default_rng(seed)
    U, B = hostile_matrix(generator, generator.choice([2, 8]), 2), hostile_matrix(generator, 6, 3)
    signal = (
        unit_columns(U) @ (generator.standard_normal((2, 3)) * (generator.random((2, 3)) < 0.5)) @ unit_columns(B).T
    )
    matrix, U, B = in_some_precision(seed, holed(generator, signal), U, B)
    typical = (U.double().square().mean() * B.double().square().mean()).item()
    k, ridge = generator.integers(1, 5), generator.choice([0, 1e-12, 1e-6, 1e-2, 1]) * typical
    model = TwoSidedCompletion(U, B, k, ridge, tol=TOL)
    result = model.fit(matrix)

    matrix, U, B = map(exactly, (matrix, U, B))
    rows, cols = np.nonzero(~np.isnan(matrix))
    products, values = (U[rows, :, None] * B[cols, None]).reshape(-1, 6), matrix[rows, cols]
    chosen = products[:, [3 * a + b for a, b in result.support.tolist()]]
    achieved, rounding = penalised_error(chosen, values, exactly(model.weights), 0, ridge, np.ones_like(values))
    best = min(precise_fit(products[:, list(some)], values, ridge) for some in combinations(range(6), k))
    check(result, matrix, achieved, best, rounding)
    return result


@pytest.mark.parametrize("handicapped", [False, True])
def test_the_tree(seed, handicapped, monkeypatch):
    if handicapped:
        monkeypatch.setattr(swaps, "improve", lambda problem, rules, support, late=None: support)
        monkeypatch.setattr(problem, "_WIDEST_HELD", 0)
        monkeypatch.setattr(factor, "_LEAST_MANY", 1)
    check_random_one_sided(seed)


def test_cutting_planes(seed):
    check_random_one_sided(seed, "cutplanes", 4)


def test_two_sided(seed):
    check_random_two_sided(seed)


@pytest.mark.parametrize("check_random_problem", [check_random_one_sided, check_random_two_sided])
def test_most_are_proved(check_random_problem):
    assert sum(check_random_problem(seed).status == Status.OPTIMAL for seed in range(20)) >= 12
