import math
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.completion.reference import holed, normal
from tests.interpretable import reference
from tests.subset.test_regression import handicap  # noqa: F401
from torchopt_lab import InputError, Status, load
from torchopt_lab.datasets.features import planted_features
from torchopt_lab.interpretable import problem as rated_rows
from torchopt_lab.interpretable.published import sample_shape
from torchopt_lab.modules import InterpretableCompletion, TwoSidedCompletion

SEEDS, RIDGES = st.integers(0, 10**6), st.sampled_from([1e-3, 0.1, 10, 1000])
KINDS = st.sampled_from(["plain", "correlated", "degenerate", "binary"])


def problem(seed, kind, n_rows, width):
    features = normal(seed, 10, width).numpy()
    if kind == "correlated":
        features = features[:, :1] + 0.1 * features
    if kind == "degenerate":
        features[:, 1], features[:, 2], features[:, 3] = features[:, 0], 0, 1
    if kind == "binary":
        features = (features > 0.3).astype(float)
    return holed(seed + 1, n_rows, 10, missing=0.4, noise=0.5).numpy(), features


def check(model, result, matrix, optimum, *, finished):
    assert result.objective.item() == pytest.approx(model.objective(matrix).item(), rel=1e-7)
    assert result.bound is None or result.bound <= optimum * (1 + 1e-8)
    assert result.status != Status.OPTIMAL or result.objective <= optimum * (1 + 1.01e-4)
    assert result.status == Status.OPTIMAL or not finished


@pytest.mark.parametrize("held", [True, False])
@settings(max_examples=12)
@given(SEEDS, KINDS, st.sampled_from([3, 12, 140]), st.integers(0, 7), RIDGES, st.sampled_from([None, None, 1]))
def test_the_tree_agrees_with_enumeration(handicap, monkeypatch, held, seed, kind, n_rows, k, ridge, max_iter):  # noqa: F811
    monkeypatch.setattr(rated_rows, "_WIDEST_HELD", 80 * held)
    monkeypatch.setattr("torchopt_lab.completion.pattern.BLOCK_ROWS", 64 if seed % 2 else 8192)
    if handicap == "no relaxation":
        monkeypatch.setattr("torchopt_lab.subset.perspective._STRONG_WORK", 0)
    matrix, features = problem(seed, kind, n_rows, 6)
    model = InterpretableCompletion(features, k, ridge, max_iter=max_iter)
    result = model.fit(matrix)
    assert len(result.support) == min(k, 6)
    assert result.objective.item() == pytest.approx(
        reference.objective(matrix, features[:, result.support.tolist()], ridge)
    )
    check(model, result, matrix, reference.best(matrix, features, k, ridge)[0], finished=max_iter is None)


@pytest.mark.parametrize("method", ["cutplanes", "optcomplete"])
@given(SEEDS, KINDS, st.integers(1, 3), RIDGES)
def test_the_published_methods_agree_with_enumeration(method, seed, kind, k, ridge):
    matrix, features = problem(seed, kind, 4, 5)
    model, optimum = (
        InterpretableCompletion(features, k, ridge, method=method),
        reference.best(matrix, features, k, ridge)[0],
    )
    result = model.fit(matrix)
    check(model, result, matrix, optimum, finished=method == "cutplanes")
    if method == "optcomplete":
        assert result.status == Status.CONVERGED and result.bound is None
        assert sample_shape(4, 10, np.isfinite(matrix).sum(), k) != (4, 10) or result.objective <= optimum * 1.001


@pytest.mark.parametrize("method", ["tree", "cutplanes", "optcomplete"])
def test_planted_features_are_found_and_predict_unobserved_columns(method):
    data, support = planted_features(1500, 200, 12, 3, 0.8)
    matrix, truth = data.observed().to_dense(), data.row_factors @ data.col_factors.T
    matrix[:, :10] = math.nan
    model = InterpretableCompletion(data.features, 3, 0.1, method=method)
    result = model.fit(matrix[:1400])
    assert result.support.tolist() == support.tolist() and result.empty_cols.tolist() == list(range(10))
    assert result.status == (Status.CONVERGED if method == "optcomplete" else Status.OPTIMAL)
    assert (model(matrix[1400:]) - truth[1400:]).abs().mean() < 0.01
    assert (model.coefficients(matrix) - data.row_factors).abs().mean() < 0.02
    torch.testing.assert_close(result.solution.rows, model.coefficients(matrix[:1400]))


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
@pytest.mark.parametrize("noise", [0.3, 3.0])
def test_the_chosen_ridge_is_near_the_best_one(noise, unit):
    features = normal(0, 60, 6)
    matrix = normal(1, 400, 2) @ features[:, :2].T + noise * normal(2, 400, 60)
    matrix = matrix.masked_fill(holed(3, 400, 60, missing=0.8).isnan(), math.nan)
    result = InterpretableCompletion(features * unit, 2).fit(matrix)
    assert result.support.tolist() == [0, 1]
    assert 1 / 4 < result.ridge / (noise * unit) ** 2 < 8


def test_contributions_are_what_dropping_each_feature_costs():
    matrix, features = problem(0, "plain", 12, 5)
    result = InterpretableCompletion(features, 3, 0.5).fit(matrix)
    support = result.support.tolist()
    without = [reference.objective(matrix, features[:, [j for j in support if j != left]], 0.5) for left in support]
    np.testing.assert_allclose(result.contributions + result.objective, without)


@given(SEEDS, KINDS, st.integers(0, 9), st.sampled_from([0, 1e-3, 1, 100]))
def test_two_sided_agrees_with_enumeration(seed, kind, k, ridge):
    matrix, col_features = problem(seed, kind, 9, 4)
    row_features = normal(seed + 2, 9, 2).numpy()
    model = TwoSidedCompletion(row_features, col_features, k, ridge)
    result = model.fit(matrix)
    check(
        model, result, matrix, reference.best_products(matrix, row_features, col_features, k, ridge)[0], finished=True
    )


def test_two_sided_predicts_new_rows_from_their_features():
    U, B = normal(0, 300, 6), normal(1, 50, 7)
    truth = 2 * U[:, 1, None] * B[:, 5] - U[:, 4, None] * B[:, 0]
    matrix = (truth + 0.1 * normal(2, 300, 50)).masked_fill(holed(3, 300, 50, missing=0.9).isnan(), math.nan)
    model = TwoSidedCompletion(U[:200], B, 2)
    assert model.fit(matrix[:200], warm_start=[[0, 0]]).support.tolist() == [[1, 5], [4, 0]]
    assert (model(matrix[200:] * math.nan, row_features=U[200:]) - truth[200:]).std() < 0.03


@pytest.mark.parametrize("name", ["interpretable", "two-sided"])
def test_models_of_format_1_still_predict(name):
    model = load(Path(__file__).parent.parent / f"fixtures/{name}-v1.pt")
    torch.testing.assert_close(model(model.metadata["matrix"]), model.metadata["expected"])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda matrix, B: InterpretableCompletion(B, -1), "k must"),
        (lambda matrix, B: InterpretableCompletion(B, 1, 0.0), "ridge"),
        (lambda matrix, B: InterpretableCompletion(np.where(B > 1, np.nan, B), 1), "nan"),
        (lambda matrix, B: InterpretableCompletion(B[1:], 1).fit(matrix), "10 columns, but the model has 9"),
        (lambda matrix, B: InterpretableCompletion(B, 1).fit(matrix * np.nan), "no entries"),
        (lambda matrix, B: InterpretableCompletion(B, 1)(matrix), "fit first"),
        (lambda matrix, B: TwoSidedCompletion(B, B, 1).fit(matrix), "row_features needs one row for each row"),
        (lambda matrix, B: TwoSidedCompletion(np.ones((2, 200)), np.ones((2, 200)), 1), "limit"),
        (lambda matrix, B: TwoSidedCompletion(np.ones((2, 1)), torch.ones(1, 1).expand(10**6, 10**4), 1), "GB"),
        (lambda matrix, B: InterpretableCompletion(torch.ones(1, 1).expand(10**7, 10**6), 1), "GB"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(InputError, match=message):
        action(*problem(0, "plain", 12, 5))
