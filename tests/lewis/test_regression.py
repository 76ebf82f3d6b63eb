import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.ellipsoid.problems import normal, uniform
from torchopt_lab import InputError, Status
from torchopt_lab.modules import LpRegression

X, Y = normal(0, 80, 3), normal(1, 80)
HARD = {
    "heavy tails": (X / normal(2, 80, 1), Y / normal(3, 80)),
    "mostly exact": (X, X.sum(1) + 50 * Y * (uniform(4, 80) < 0.2)),
    "dependent columns": (torch.cat([X, X, 0 * X, 0 * X + 0.1], 1), Y),
    "ties": (X.round(), Y.round()),
    "duplicate and zero rows": (torch.cat([X, X, 0 * X]), torch.cat([Y, Y, 0 * Y])),
}


def linear_program(X, y):
    design = np.c_[X.numpy(), np.ones(len(X))]
    return -scipy.optimize.linprog(y.numpy(), A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=(-1, 1)).fun


@pytest.mark.parametrize("name", HARD)
def test_l1_matches_a_linear_program(name):
    result = LpRegression(1).solve(*HARD[name])
    assert result.status == Status.OPTIMAL
    assert result.objective.item() == pytest.approx(linear_program(*HARD[name]), rel=1e-8)


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("p", [1.01, 1.5, 4, 200])
def test_no_local_search_beats_the_bound(name, p):
    X, y = HARD[name]
    result = LpRegression(p).solve(X, y)
    assert result.status == Status.OPTIMAL
    errors, size = result.solution.predict(X) - y, result.objective
    assert (errors / size).norm(p).item() == pytest.approx(1)
    nudges = torch.cat([X, X[:, :1] ** 0], 1) @ (normal(0, X.shape[1] + 1, 300) * torch.logspace(-7, -2, 300))
    assert ((errors[:, None] + nudges) / size).norm(p, 0).min() >= result.bound / size - 1e-13


@pytest.mark.parametrize("p", [1.5, 2, 8])
def test_cvxpy_agrees_and_every_bound_is_valid(p):
    cp = pytest.importorskip("cvxpy")
    best = cp.Problem(cp.Minimize(cp.pnorm(X.numpy() @ cp.Variable(3) - Y.numpy(), p))).solve(cp.CLARABEL)
    result = LpRegression(p, fit_intercept=False).solve(X, Y)
    assert result.objective.item() == pytest.approx(best, rel=1e-6) and result.solution.bias == 0
    assert max(record.bound for record in result.history) <= best * (1 + 1e-7)


@given(st.integers(0, 999), st.sampled_from([1, 1.3, 3]), st.integers(-100, 100))
@settings(max_examples=12)
def test_units_only_rescale_the_answer(seed, p, exponent):
    X, y, units = normal(seed, 21, 3), normal(seed + 1, 21), 10 ** (20 * normal(seed + 2, 3))
    model, rescaled = LpRegression(p)(X, y), LpRegression(p)(X * units, y * 10.0**exponent)
    assert_close(rescaled.weight * units / 10.0**exponent, model.weight)


@pytest.mark.parametrize("p", [1, 1.5, 4])
def test_exact_fits(p):
    for design, y in ((X, X.sum(1) + 3), (X[:2], Y[:2]), (X, 0 * Y), (X.float(), X.float().sum(1))):
        leaf = design.clone().requires_grad_()
        result = LpRegression(p).solve(leaf, y)
        assert result.status == Status.OPTIMAL
        assert_close(result.solution.predict(design), y)
        assert torch.autograd.grad(result.solution.weight.sum() + result.objective, leaf)[0].isfinite().all()


@pytest.mark.parametrize("p", [1, 1.5])
def test_gradients_of_the_model_and_the_objective(p):
    def outputs(X, y):
        result = LpRegression(p).solve(X, y)
        return *result.solution, result.objective

    assert torch.autograd.gradcheck(outputs, (X.clone().requires_grad_(), Y.clone().requires_grad_()), fast_mode=True)


def test_a_tied_median_has_a_modest_gradient():
    y = torch.tensor([0.0, 1.0, 2.0, 7.0], requires_grad=True)
    gradient = torch.autograd.grad(LpRegression(1)(torch.zeros(4, 1), y).bias, y)[0]
    assert gradient.sum().item() == pytest.approx(1) and gradient.min() >= 0


@pytest.mark.parametrize("p", [1, 4])
def test_a_sample_is_nearly_optimal_and_bounded_on_all_rows(p):
    X = normal(0, 4000, 4) / normal(1, 4000, 1)
    y = X.sum(1) + normal(2, 2, 4000)
    best, sampled = LpRegression(p).solve(X, y).objective, LpRegression(p, sample_size=400).solve(X, y)
    assert (sampled.status == Status.CONVERGED).all() and (sampled.sample_size < 470).all()
    assert ((0.5 * best < sampled.bound) & (sampled.bound <= best) & (sampled.objective < 1.05 * best)).all()


@pytest.mark.parametrize("p", [1, 3])
def test_limits_and_warm_starts(p):
    early, best = LpRegression(p, max_iter=1).solve(X, Y), LpRegression(p).solve(X, Y)
    assert early.status == Status.LIMIT and early.bound <= best.objective <= early.objective
    assert_close(LpRegression(p).solve(X, Y, warm_start=best.solution).objective, best.objective)


def test_refusals():
    with pytest.raises(InputError, match="not convex"):
        LpRegression(0.5)
    with pytest.raises(InputError, match="one entry per row of X"):
        LpRegression(1)(X, Y[:, None])


@pytest.mark.parametrize("far", [1e4, 1e9, 1e30])
def test_l1_does_not_depend_on_how_far_out_outliers_lie(far):
    y = torch.stack([Y.index_fill(0, torch.arange(3), size) for size in (20, far)]).requires_grad_()
    result = LpRegression(1).solve(X, y)
    gradient = torch.autograd.grad(result.solution.weight.sum(), y)[0]
    assert (result.status == Status.OPTIMAL).all()
    assert_close(*result.solution.weight)
    assert_close(*gradient, atol=1e-6, rtol=0)


def test_a_row_close_to_the_l1_fit_has_no_gradient():
    y = torch.tensor([-3.0, -1.0, 0.0, 1e-6, 2.0], dtype=torch.float64, requires_grad=True)
    gradient = torch.autograd.grad(LpRegression(1)(torch.zeros(5, 1).double(), y).bias, y)[0]
    assert gradient.tolist() == pytest.approx([0, 0, 1, 0, 0], abs=1e-6)


@pytest.mark.parametrize("p", [1, 2])
def test_float32_rounding_does_not_pass_for_a_proof(p):
    shifted, time = (1e6 + 10 * uniform(0, 80, 1)).float(), torch.linspace(0, 1, 200)
    offset = shifted, 1.2345 * (shifted[:, 0] - 1e6) + 1e-3 * Y.float()
    for design, y in (offset, (time[:, None] ** torch.arange(1, 14), (25 * time).sin())):
        result, best = LpRegression(p).solve(design, y), LpRegression(p).solve(design.double(), y.double())
        assert result.status == Status.CONVERGED and result.bound <= best.objective * (1 + 1e-6)


def test_rounding_in_nearly_dependent_columns_counts_in_the_gap():
    X = torch.randn(2, 30, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    X[1, :, 2] = X[1, :, 0] + 1e-10 * X[1, :, 2]
    result = LpRegression(1).solve(X[..., :3], X[..., 3])
    assert result.status.tolist() == [Status.OPTIMAL, Status.CONVERGED] and 1e-5 < result.gap[1] < 1e-3


@pytest.mark.parametrize(("rows", "items"), [(10**12, 1), (1000, 10**10)])
def test_a_problem_too_large_is_refused_unread(rows, items):
    with pytest.raises(InputError, match="GB"):
        LpRegression(1)(torch.ones(1).expand(rows, 5), torch.ones(1).expand(items, rows))
