import itertools

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.ellipsoid.problems import normal, uniform
from torchopt_lab import InputError, LimitWarning, Status
from torchopt_lab.modules import NNLS
from torchopt_lab.nnls import solve

TIME = torch.linspace(0, 1, 60, dtype=torch.float64)[:, None]
FAMILIES = {
    "uniform": uniform(0, 60, 25),
    "signed": normal(1, 60, 25),
    "wide": uniform(2, 10, 40),
    "wide and signed": normal(3, 15, 25),
    "duplicate and zero columns": uniform(4, 30, 8).repeat(1, 3) * (torch.arange(24) < 20),
    "duplicate and zero rows": uniform(5, 10, 6).repeat(3, 1) * (torch.arange(30) < 25)[:, None],
    "low rank": normal(6, 30, 4) @ normal(7, 4, 15),
    "blur": (-((TIME - TIME[::2].T) ** 2) / 0.01).exp(),
    "exponentials": (-TIME * torch.logspace(-1, 2, 30)).exp(),
    "one column": normal(8, 5, 1),
    "zero": torch.zeros(3, 2, dtype=torch.float64),
}


def targets(A, count=2):
    """Exact mixtures, noisy ones, pure noise and zero."""
    height, size = A.shape
    mixed = (uniform(10, count, size) * (uniform(11, count, size) < 0.4)) @ A.T
    noise = normal(12, count, height)
    return torch.cat([mixed, mixed + 0.01 * noise, noise, 0 * noise[:1]])


def scipy_fit(A, b):
    return torch.stack([A @ torch.from_numpy(scipy.optimize.nnls(A, row, maxiter=10_000)[0]) for row in b])


@pytest.fixture
def always_sparse(monkeypatch):
    monkeypatch.setattr(solve, "_SMALL_CELLS", 0)


@pytest.mark.parametrize("name", FAMILIES)
def test_scipy_agrees(name):
    A = FAMILIES[name]
    b = targets(A)
    result = NNLS().solve(A, b)
    assert (result.status == Status.OPTIMAL).all() and result.solution.min() >= 0
    assert_close(result.solution @ A.T, scipy_fit(A, b), atol=1e-6, rtol=0)
    assert_close(result.residual, (result.solution @ A.T - b).norm(dim=1))
    assert not result.solution[:, ~A.any(0)].any()


@pytest.mark.parametrize("name", ["duplicate and zero rows", "low rank"])
def test_large_batches_of_narrow_problems(name):
    A = FAMILIES[name]
    b = targets(A, 90)
    assert_close(NNLS()(A, b) @ A.T, scipy_fit(A, b))


def test_easy_and_hard_matrices_in_one_batch():
    A, b = torch.stack([uniform(0, 60, 30), FAMILIES["blur"], FAMILIES["exponentials"]]), uniform(1, 2, 3, 60)
    expected = torch.stack([scipy_fit(A[item], b[:, item]) for item in range(3)], 1)
    assert_close((A @ NNLS()(A, b)[..., None])[..., 0], expected)


@given(st.integers(0, 999), st.integers(1, 7), st.integers(1, 6), st.booleans())
@settings(max_examples=30)
def test_no_support_does_better(seed, height, size, whole):
    A, b = normal(seed, height, size), normal(seed + 1, height)
    A = A.round() if whole else A
    supports = (A.numpy() * mask for mask in itertools.product([0, 1], repeat=size))
    fits = ((part, np.linalg.lstsq(part, b.numpy(), rcond=None)[0]) for part in supports)
    best = min(np.linalg.norm(part @ x - b.numpy()) for part, x in fits if x.min() >= -1e-12)
    result = NNLS().solve(A, b)
    assert result.status == Status.OPTIMAL and result.residual.item() == pytest.approx(best, abs=1e-9)


def test_a_planted_solution_is_found():
    A, x = normal(0, 40, 12), uniform(1, 12) * (torch.arange(12) % 2)
    gradient = uniform(2, 12) * (x == 0)
    result = NNLS().solve(A, A @ x - torch.linalg.pinv(A.T) @ gradient)
    assert_close(result.solution, x, atol=1e-12, rtol=0)
    assert torch.equal(result.support, x > 0) and not result.degenerate
    exact, twice = NNLS().solve(A, A @ x), NNLS().solve(A.repeat(1, 2), A @ x)
    assert exact.degenerate and exact.unique and not twice.unique


@pytest.mark.parametrize("name", ["signed", "wide"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_units_only_rescale_the_answer(name, dtype):
    A = FAMILIES[name]
    b, units = targets(A)[2:6], torch.logspace(-21, 10, A.shape[1], dtype=torch.float64)
    result = NNLS().solve((A * units).to(dtype), (1e-9 * b).to(dtype))
    assert (result.status == Status.OPTIMAL).all()
    assert_close(result.solution * units * 1e9, NNLS()(A, b), atol=1e3 * torch.finfo(dtype).eps + 1e-10, rtol=0)


@pytest.mark.parametrize("name", ["uniform", "signed", "wide", "duplicate and zero columns"])
def test_sparse_matrices(always_sparse, name):
    A = FAMILIES[name] * (uniform(0, len(FAMILIES[name]), 1) < 0.9) * (FAMILIES[name].abs() > 0.5)
    b = targets(A)
    result = NNLS().solve(scipy.sparse.csc_array(A.numpy()), b)
    assert (result.status == Status.OPTIMAL).all()
    assert_close(result.solution @ A.T, scipy_fit(A, b), atol=1e-6, rtol=0)


@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_sparse_gradients_are_the_dense_ones_at_the_stored_entries(always_sparse, ridge):
    dense, b = normal(0, 20, 6) * (uniform(1, 20, 6) < 0.5), normal(2, 3, 20).requires_grad_()

    def gradients(A):
        result = NNLS(ridge).solve(A.requires_grad_(), b)
        return torch.autograd.grad(result.solution.square().sum() + result.objective.sum(), (A, b))

    (of_sparse, of_b), (of_dense, expected) = gradients(dense.to_sparse()), gradients(dense.clone())
    assert_close((of_sparse.to_dense(), of_b), (of_dense * (dense != 0), expected))


def test_an_undetermined_sparse_gradient_is_reported(always_sparse):
    b = uniform(0, 6).requires_grad_()
    x = NNLS()(uniform(1, 6, 1).repeat(1, 2).to_sparse(), b)
    with pytest.warns(LimitWarning, match="ridge"):
        assert torch.autograd.grad(x[0], b)[0].isfinite().all()


def test_the_objective_has_a_gradient():
    inputs = normal(0, 2, 7, 4), normal(1, 7), torch.tensor(0.4, dtype=torch.float64)
    leaves = [part.requires_grad_() for part in inputs]
    assert torch.autograd.gradcheck(lambda A, b, ridge: NNLS(ridge).solve(A, b).objective, leaves, fast_mode=True)


def test_nearly_parallel_columns_have_a_gradient():
    A = torch.tensor([[1.0, 1.0], [0.0, 1e-5]], dtype=torch.float64)
    b = A.sum(1).requires_grad_()
    assert_close(torch.autograd.grad(NNLS()(A, b)[0], b)[0], A.inverse()[0], rtol=1e-4, atol=0)


@pytest.mark.parametrize(("sparse", "block_size"), [(False, None), (True, 3), (False, 100)])
def test_si_nnls_converges_with_valid_bounds(always_sparse, sparse, block_size):
    A = uniform(0, 40, 12) * (uniform(1, 40, 12) < 0.2) * torch.logspace(-8, 8, 12) * (torch.arange(12) != 3)
    b = normal(2, 2, 40) + 0.5
    best = NNLS().solve(A, b).objective
    result = NNLS(method="si-nnls", block_size=block_size).solve(A.to_sparse() if sparse else A, b)
    assert (result.status == Status.OPTIMAL).all()
    assert_close(result.objective, best, rtol=1e-5, atol=0)
    assert all((record.bound <= best * (1 + 1e-12)).all() for record in result.history)


def test_si_nnls_meets_its_rate_and_restarts_beat_it():
    A, b, size, accuracy = uniform(0, 30, 8), uniform(1, 30), 8, 1e-3
    passes = round(2.5 * np.log(size) + 6 / accuracy**0.5)
    best = NNLS().solve(A, b).objective
    plain, restarted = (NNLS(method="si-nnls", restart=on, max_iter=passes).solve(A, b) for on in (False, True))
    assert plain.objective - best <= accuracy * (b @ b / 2 - best)
    assert restarted.kkt < plain.kkt


def test_limits_and_warm_starts():
    A = FAMILIES["blur"]
    b = targets(A)[2]
    early, best = NNLS(max_iter=1).solve(A, b), NNLS().solve(A, b)
    assert early.status == Status.LIMIT and early.solution.min() >= 0
    assert early.bound <= best.objective < early.objective
    for start in (best.solution, -1e300 * normal(0, 30)):
        assert_close(NNLS().solve(A, b, warm_start=start).objective, best.objective)


def test_refusals():
    A, b = normal(0, 5, 3), normal(1, 5)
    with pytest.raises(InputError, match="one entry per row of A"):
        NNLS()(A.T, b)
    with pytest.raises(InputError, match="negative entry"):
        NNLS(method="si-nnls")(A, b)
    with pytest.raises(InputError, match="warm_start"):
        NNLS().solve(A, b, warm_start=normal(0, 2, 3))
    with pytest.raises(InputError, match="block_size"):
        NNLS(block_size=4)
    with pytest.raises(InputError, match="too large"):
        NNLS()(torch.tensor([[1e-30]]), torch.tensor([1e30]))


@pytest.mark.parametrize("apart", [1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize("max_iter", [1, 2, None])
def test_columns_that_nearly_cancel_do_not_fool_the_bound(apart, max_iter):
    left, right, b = normal(0, 30, 5), normal(1, 30, 5), normal(2, 8, 30)
    # As `apart` falls, each pair of columns comes to span a whole line of `left` and a ray of `right`.
    best = (scipy_fit(torch.cat([left, -left, right], 1), b) - b).square().sum(1) / 2
    result = NNLS(max_iter=max_iter).solve(torch.cat([left, apart * right - left], 1), b)
    assert (result.bound <= best * (1 + 10 * apart + 1e-15 / apart)).all()
    if max_iter is None:
        assert_close(result.objective, best, rtol=10 * apart + 1e-14 / apart, atol=0)


@pytest.mark.parametrize(("A", "b"), [((10**7, 10**6), (10**7,)), ((100, 5), (10**11, 100))])
def test_a_problem_too_large_is_refused_unread(A, b):
    with pytest.raises(InputError, match="GB"):
        NNLS()(torch.ones(1).expand(A), torch.ones(1).expand(b))
