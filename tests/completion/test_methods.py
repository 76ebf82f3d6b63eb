import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.completion import reference
from torchopt_lab import InputError, Observed, Status, load, save
from torchopt_lab.completion.solve import METHODS
from torchopt_lab.completion.sphere import sample_shape
from torchopt_lab.datasets.matrices import planted
from torchopt_lab.modules import MatrixCompletion


def mape(model, data):
    truth = data.row_factors @ data.col_factors.T
    return ((model(data.observed()) - truth) / truth).abs().mean().item()


@pytest.mark.parametrize("n_features", [None, 20])
@pytest.mark.parametrize(
    ("method", "allowed"), [("bayes", 2e-3), ("als", 1e-3), ("fastimpute", 0.06), ("projimpute", 0.06)]
)
def test_planted_matrices_are_recovered(method, allowed, n_features):
    data = planted(2000, 200, 4, 0.8, n_features=n_features)
    model = MatrixCompletion(200, 4, data.features, method=method)
    model.fit(data.observed())
    assert mape(model, data) < allowed


@pytest.mark.parametrize("method", ["bayes", "als"])
def test_a_fit_begun_on_a_sample_serves_all_rows(method):
    data = planted(30_000, 60, 3, 0.7, noise=0.01)
    model = MatrixCompletion(60, 3, method=method)
    assert model.fit(data.observed()).status == Status.CONVERGED
    assert mape(model, data) < 0.01


def test_high_ranks_are_recovered_by_conjugate_gradients():
    data = planted(1500, 200, 24, 0.5)
    model = MatrixCompletion(200, 24, method="als")
    model.fit(data.observed())
    assert mape(model, data) < 1e-3


def test_a_decaying_angle_passes_the_published_error_floor():
    data = planted(1000, 200, 3, 0.8)
    fixed, decaying = (
        MatrixCompletion(200, 3, method="projimpute", max_iter=150, **options)
        for options in ({}, {"angle": 0.2, "angle_decay": 0.95})
    )
    for model in (fixed, decaying):
        model.fit(data.observed())
    assert mape(decaying, data) < mape(fixed, data) / 5


def test_fastimpute_samples_as_published():
    assert sample_shape(10**4, 1000, 500_000, 5, 100) == (int(10**4 * 5 * math.log(10**4) / (8 * 200 * 0.05)), 200)
    assert sample_shape(10**4, 1000, 500_000, 5, None) == (int(10**4 * 5 * math.log(10**4) / (4 * 1000 * 0.05)), 1000)


def test_als_on_a_full_matrix_soft_thresholds_its_singular_values():
    matrix, ridge = reference.normal(0, 30, 12), 2.0
    left, singular, right = np.linalg.svd(matrix.numpy(), full_matrices=False)
    model = MatrixCompletion(12, 3, method="als", ridge=ridge, tol=1e-14, max_iter=5000)
    model.fit(matrix)
    np.testing.assert_allclose(model(matrix).detach(), left[:, :3] * (singular[:3] - ridge) @ right[:3], atol=1e-4)


@given(st.integers(0, 999), st.sampled_from(["bayes", "als"]), st.booleans(), st.booleans(), st.integers(1, 4))
def test_sweeps_never_worsen_the_methods_own_loss(seed, method, features, row_features, rank):
    model = MatrixCompletion(
        15,
        rank,
        reference.normal(seed, 15, 4) if features else None,
        method=method,
        row_features=reference.normal(seed, 30, 2) if row_features else None,
        tol=0,
        max_iter=15,
    )
    losses = [record.objective.item() for record in model.fit(reference.holed(seed, 30, 15, noise=0.3)).history]
    assert all(later <= earlier + 1e-9 * abs(earlier) for earlier, later in pairwise(losses))


def test_intervals_cover_what_they_claim():
    truth = reference.holed(0, 600, 80, rank=3, missing=0, noise=0.5)
    hidden = reference.holed(1, 600, 80, missing=0.75).isnan()
    matrix, model = truth.masked_fill(hidden, math.nan), MatrixCompletion(80, 8)
    model.fit(matrix)
    places = hidden.nonzero().unbind(1)
    errors = (model.predict(matrix, *places) - truth[places]).abs()
    assert 0.88 < (errors < 1.645 * model.predict_std(matrix, *places)).double().mean() < 0.92


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_and_row_order_change_only_rounding(method, unit):
    matrix, order = reference.holed(0, 40, 15), torch.from_numpy(np.random.default_rng(0).permutation(40))
    plain, changed = (MatrixCompletion(15, 3, method=method, max_iter=15) for _ in range(2))
    plain.fit(matrix)
    changed.fit(matrix[order] * unit)
    torch.testing.assert_close(changed(matrix * unit) / unit, plain(matrix), rtol=0, atol=1e-5)


@pytest.mark.parametrize("method", ["bayes", "als"])
def test_new_rows_and_unobserved_columns_are_predicted(method):
    data = planted(900, 100, 3, 0.6, n_features=8)
    truth, matrix = data.row_factors @ data.col_factors.T, data.observed().to_dense()
    matrix[:, 90:] = math.nan
    model = MatrixCompletion(100, 3, data.features, method=method)
    assert model.fit(matrix[:800]).empty_cols.tolist() == list(range(90, 100))
    assert ((model(matrix[800:]) - truth[800:]) / truth[800:]).abs().mean() < 0.01


def test_cold_start_takes_empty_columns_as_typical_and_not_as_rare(tmp_path):
    generator = np.random.default_rng(0)
    seen = 10 ** generator.uniform(-2, 0, 80)
    seen[:5] = 0
    # The more often a column is observed, the higher its values.
    matrix = np.log(seen + 1e-9) + 0.1 * generator.standard_normal((300, 80))
    matrix[generator.random((300, 80)) >= seen] = math.nan
    rare, new = MatrixCompletion(80, 2), MatrixCompletion(80, 2, cold_start=True)
    for model in (rare, new):
        model.fit(matrix)
    assert rare(matrix)[:, :5].max() < -4
    assert (new(matrix)[:, :5].mean(0) - np.nanmean(matrix)).abs().max() < 0.1
    torch.testing.assert_close(new(matrix)[:, 5:], rare(matrix)[:, 5:])
    save(new, tmp_path / "model.pt")
    assert load(tmp_path / "model.pt").arguments()["cold_start"]


@pytest.mark.parametrize("method", ["bayes", "als"])
def test_row_features_predict_empty_rows(method):
    row_features = reference.normal(0, 400, 3)
    truth = row_features @ reference.normal(1, 3, 30)
    matrix = (truth + 0.1 * reference.normal(2, 400, 30)).masked_fill(
        reference.holed(3, 400, 30, missing=0.5).isnan(), math.nan
    )
    matrix[:20] = math.nan
    model = MatrixCompletion(30, 3, method=method, row_features=row_features)
    assert model.fit(matrix).empty_rows.tolist() == list(range(20))
    assert (model(matrix[:20], row_features=row_features[:20]) - truth[:20]).std() < 0.1


@pytest.mark.parametrize("method", ["bayes", "als"])
def test_a_warm_start_saves_sweeps(method):
    observed, model = planted(400, 100, 4, 0.8, noise=0.05).observed(), MatrixCompletion(100, 4, method=method)
    cold = model.fit(observed)
    warm = model.fit(observed, warm_start=cold.solution)
    assert warm.iterations <= cold.iterations
    assert warm.objective.item() == pytest.approx(cold.objective.item(), rel=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_the_results_factors_are_the_models_predictions(method):
    matrix, model = reference.holed(0, 30, 9), MatrixCompletion(9, 2, method=method)
    matrix[4] = math.nan
    rows, cols, row_bias, col_bias = model.fit(matrix).solution
    torch.testing.assert_close(rows @ cols.T + row_bias[:, None] + col_bias, model(matrix))


def heavy_row():
    matrix = reference.holed(0, 40, 300, missing=0.99)
    matrix[0] = 1.0
    return matrix


DEGENERATE = {
    "one entry": lambda: torch.tensor([[math.nan, 3.0], [math.nan, math.nan]]),
    "one cell": lambda: torch.tensor([[3.0]]),
    "one row": lambda: reference.holed(0, 1, 9),
    "one column": lambda: reference.holed(0, 9, 1),
    "zeros": lambda: reference.holed(0) * 0,
    "constant": lambda: reference.holed(0) * 0 + 7,
    "rank above the shape": lambda: reference.holed(0, 3, 4),
    "heavy row": heavy_row,
    "diagonal": lambda: torch.where(torch.eye(6) > 0, torch.arange(6.0), math.nan),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("kind", DEGENERATE)
def test_degenerate_matrices_get_sane_answers(kind, dtype, method):
    matrix = DEGENERATE[kind]().to(dtype)
    model = MatrixCompletion(matrix.shape[1], 5, method=method, max_iter=50)
    assert model.fit(matrix).status in (Status.CONVERGED, Status.LIMIT)
    completed, known = model(matrix), matrix[~matrix.isnan()]
    assert completed.isfinite().all()
    if method == "bayes":
        assert (completed - known.mean()).abs().max() <= 1.5 * (known.max() - known.min()) + 1e-3


def test_limits_are_reported():
    matrix = reference.holed(0, 40, 15)
    assert MatrixCompletion(15, max_iter=2).fit(matrix).status == Status.LIMIT
    result = MatrixCompletion(15, time_limit=0).fit(matrix)
    assert (result.status, result.iterations, result.bound, result.gap) == (Status.LIMIT, 1, None, None)


def one_entry(*shape):
    return Observed.from_coo([0], [0], [1.0], shape)


def test_memory_follows_the_entries():
    size, index = 200_000, torch.arange(0, 200_000, 50)
    observed = Observed.from_coo(index, index.flip(0), (index % 7).float(), (size, size))
    model = MatrixCompletion(size, 2, max_iter=2)
    model.fit(observed)
    assert model.predict(observed, index[:5], index[:5]).isfinite().all()


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: MatrixCompletion(7, 0), "rank"),
        (lambda: MatrixCompletion(7, 2.5), "rank"),
        (lambda: MatrixCompletion(10**8, 1000), "GB"),
        (lambda: MatrixCompletion(7).fit(torch.ones(1, 1).expand(10**13, 7)), "GB"),
        (lambda: MatrixCompletion(2, 1000).fit(one_entry(10**6, 2)), "GB"),
        (lambda: MatrixCompletion(2, 1, torch.ones(2, 10**6)).fit(one_entry(2, 2)), "GB"),
        (lambda: MatrixCompletion(10**6, 1)(one_entry(10**6, 10**6)), "GB.*predict"),
        (lambda: one_entry(10**6, 10**6).to_dense(), "GB"),
        (lambda: MatrixCompletion(7, method="als", cold_start=True), "cold_start"),
        (lambda: MatrixCompletion(7, method="svd"), "method"),
        (lambda: MatrixCompletion(7, ridge=1.0), "learns its own"),
        (lambda: MatrixCompletion(7, features=torch.ones(6, 2)), "features"),
        (lambda: MatrixCompletion(7, method="fastimpute", row_features=torch.ones(12, 1)), "row_features"),
        (lambda: MatrixCompletion(12).fit(reference.holed(0)), "transposed"),
        (lambda: MatrixCompletion(7).fit(reference.holed(0, missing=1)), "no entries"),
        (lambda: MatrixCompletion(7).predict(reference.holed(0), [12], [0]), "rows holds the index 12"),
        (lambda: MatrixCompletion(7, method="als").predict_std(reference.holed(0), [0], [0]), "bayes"),
        (lambda: MatrixCompletion(7, row_features=torch.ones(3, 1))(reference.holed(0)), "Pass row_features"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(InputError, match=message):
        action()


@pytest.mark.parametrize(("method", "shape"), [("bayes", (1, 60)), ("bayes", (200, 1)), ("als", ())])
def test_large_offsets_do_not_hide_the_factors(method, shape):
    truth = reference.holed(0, 200, 60, rank=3, missing=0, noise=0) + 1000 * (
        reference.normal(1, *shape) if shape else 1
    )
    matrix = (truth + 0.1 * reference.normal(2, 200, 60)).masked_fill(
        reference.holed(3, 200, 60, missing=0.6).isnan(), math.nan
    )
    model = MatrixCompletion(60, 6, method=method)
    model.fit(matrix)
    assert (model(matrix) - truth).square().mean().sqrt() < 0.1


def test_the_default_ridge_of_als_does_not_overfit_few_noisy_entries():
    truth = reference.holed(0, 150, 150, missing=0, noise=0)
    matrix = (truth + reference.normal(1, 150, 150)).masked_fill(
        reference.holed(2, 150, 150, missing=0.9).isnan(), math.nan
    )
    model = MatrixCompletion(150, method="als", biases=True)
    model.fit(matrix)
    assert (model(matrix) - truth).std() < 0.7 * truth.std()
