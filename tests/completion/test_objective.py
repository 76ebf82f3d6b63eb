import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.completion import reference
from tests.pretend_cuda import pretend_cuda
from torchopt_lab import InputError, Observed
from torchopt_lab.completion import kernel, pattern, separable_objective
from torchopt_lab.modules import MatrixCompletion


@given(
    st.integers(0, 999), st.integers(1, 9), st.integers(1, 9), st.integers(1, 6), st.floats(0, 1), st.floats(0.01, 10)
)
def test_value_and_gradient_match_autograd_through_dense_solves(seed, n_rows, n_cols, rank, missing, ridge):
    matrix = reference.holed(seed, n_rows, n_cols, missing=missing).requires_grad_()
    weights, features = (
        reference.normal(seed, 3, rank).requires_grad_(),
        reference.normal(seed + 1, n_cols, 3).requires_grad_(),
    )
    ridge = torch.tensor(ridge, dtype=torch.float64, requires_grad=True)
    leaves = matrix, weights, features, ridge
    found, expected = (
        separable_objective(matrix, weights, ridge, features),
        reference.objective(matrix, features @ weights, ridge),
    )
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(torch.autograd.grad(found, leaves), torch.autograd.grad(expected, leaves))


@pytest.mark.parametrize("method", ["bayes", "als", "projimpute"])
def test_a_models_objective_passes_gradcheck(method):
    matrix = reference.holed(0).requires_grad_()
    row_features = None if method == "projimpute" else torch.nn.Parameter(reference.normal(2, 12, 2))
    model = MatrixCompletion(
        7, 2, torch.nn.Parameter(reference.normal(1, 7, 3)), method=method, row_features=row_features
    )
    result = model.fit(matrix)
    torch.testing.assert_close(result.objective, model.objective(matrix), rtol=1e-6, atol=0)
    assert torch.autograd.gradcheck(lambda matrix, *_: model.objective(matrix), (matrix, *model.parameters()))
    with pretend_cuda():
        model.to("cuda:0").objective(matrix.cuda()).backward()


def test_any_optimiser_can_fit_the_objective():
    truth = reference.holed(0, 60, 20, missing=0, noise=0).float()
    matrix = truth.masked_fill(reference.holed(1, 60, 20).isnan(), math.nan)
    model = MatrixCompletion(20, 3, method="als", ridge=1e-3)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(300):
        optimiser.zero_grad()
        model.objective(matrix).backward()
        optimiser.step()
    assert (model(matrix) - truth).abs().max() < 0.05


def test_nan_beneath_a_mask_reaches_neither_value_nor_gradient():
    matrix = reference.holed(0).requires_grad_()
    value = separable_objective(Observed.from_dense(matrix, ~matrix.isnan()), reference.normal(0, 7, 2), 1.0)
    value.backward()
    assert value.isfinite() and matrix.grad.isfinite().all()
    assert (matrix.grad[matrix.isnan()] == 0).all()


def test_block_sizes_change_only_rounding(monkeypatch):
    def evaluate():
        columns = reference.normal(0, 9, 3).requires_grad_()
        value = separable_objective(reference.holed(0, 700, 9), columns, 0.5)
        return value, *torch.autograd.grad(value, columns)

    expected = evaluate()
    for module in (kernel, pattern):
        monkeypatch.setattr(module, "BLOCK_ROWS", 70)
    torch.testing.assert_close(evaluate(), expected)


def test_singular_rows_without_a_ridge_stay_finite():
    columns = reference.normal(0, 7, 6).float().requires_grad_()
    value = separable_objective(reference.holed(0, missing=0.7).float(), columns, 0.0)
    value.backward()
    assert value < 1e-6 and columns.grad.isfinite().all()


@pytest.mark.parametrize(
    ("factors", "ridge", "message"),
    [(torch.ones(6, 2), 1.0, "6 rows"), (torch.ones(7, 2), -1.0, "ridge"), (torch.full((7, 2), math.nan), 1.0, "nan")],
)
def test_bad_arguments_are_named(factors, ridge, message):
    with pytest.raises(InputError, match=message):
        separable_objective(reference.holed(0), factors, ridge)
