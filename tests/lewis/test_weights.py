import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.ellipsoid.problems import normal, uniform
from torchopt_lab import InputError, Status
from torchopt_lab.lewis import momentum
from torchopt_lab.lewis.sampling import probabilities
from torchopt_lab.modules import LewisWeights

HARD = {
    "vandermonde": uniform(0, 100, 1) ** torch.arange(8),
    "nearly square": normal(1, 7, 6),
    "duplicated": normal(2, 8, 4).repeat(9, 1),
    "clustered": normal(3, 3, 4).repeat(20, 1) + 1e-4 * normal(4, 60, 4),
    "sparse": normal(5, 150, 5) * (uniform(6, 150, 5) < 0.15),
    "heavy tails": normal(7, 100, 4) / normal(8, 100, 1),
    "row scales": normal(9, 60, 4) * 10 ** (3 * normal(10, 60, 1)),
}


def assert_defining_equation(A, w, p):
    """In the form leverage(W^(1/2 - 1/p) A) = w, by Householder QR on the rows in order of size."""
    scaled = A * torch.where(w > 0, w ** (0.5 - 1 / p), 0.0)[:, None]
    order = scaled.norm(dim=1).argsort(descending=True)
    assert_close(torch.linalg.qr(scaled[order]).Q.square().sum(1), w[order], rtol=1e-6, atol=1e-9)
    assert w.sum().item() == pytest.approx(A.shape[1])


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("p", [0.3, 1, 2, 8, 64])
def test_hard_matrices(name, p):
    assert_defining_equation(HARD[name], LewisWeights(p)(HARD[name]), p)


@given(st.integers(0, 999), st.floats(0.1, 30), st.integers(1, 4), st.integers(0, 30))
@settings(max_examples=15)
def test_a_change_of_basis_changes_nothing(seed, p, size, extra):
    A = normal(seed, size + extra, size)
    w = LewisWeights(p)(A)
    assert_defining_equation(A, w, p)
    assert_close(LewisWeights(p)(A @ normal(seed + 1, size, size) * 1e-150), w)


@pytest.mark.parametrize("p", [0.5, 6])
def test_square_matrices_repeated_axes_and_zero_rows(p):
    assert_close(LewisWeights(p)(normal(0, 4, 4)), torch.ones(4).double())
    A = torch.tensor([[2.0, 0.0]] * 4 + [[0.0, 1.0], [0.0, 0.0]], requires_grad=True)
    w = LewisWeights(p)(A)
    assert w.tolist() == pytest.approx([0.25] * 4 + [1, 0])
    gradient = torch.autograd.grad(w[0], A)[0]
    assert gradient.isfinite().all() and gradient[0, 0] > 0 and not gradient[-1].any()


@pytest.mark.parametrize("p", [3, 6])
def test_cvxpy_agrees(p):
    cp = pytest.importorskip("cvxpy")
    A, M = normal(0, 20, 3).numpy(), cp.Variable((3, 3), symmetric=True)
    summands = cp.power(cp.sum(cp.multiply(A @ M, A), axis=1), p / 2)
    cp.Problem(cp.Maximize(cp.log_det(M)), [cp.sum(summands) <= 3]).solve(cp.CLARABEL)
    assert LewisWeights(p)(A).numpy() == pytest.approx(summands.value, abs=3e-4)


@pytest.mark.parametrize(
    ("method", "p"), [("cohen-peng", 0.7), ("cohen-peng", 3), ("parallel", 3), ("parallel", 6), ("sequential", 5)]
)
def test_published_methods_agree_within_their_error_bounds(method, p):
    A = normal(0, 2, 20, 3)
    A[0, 0] = 0
    truth = LewisWeights(p, tol=1e-12)(A)
    for max_iter, status in ((3, Status.LIMIT), (1000, Status.OPTIMAL)):
        result = LewisWeights(p, method=method, max_iter=max_iter).solve(A)
        assert (result.status == status).all()
        assert ((result.solution / truth).log().nan_to_num().abs().amax(1) <= result.error_bound + 1e-11).all()


def test_the_one_step_method_descends_but_slowly():
    A = normal(0, 20, 3)
    early, late = (LewisWeights(4, method="one-step", max_iter=steps).solve(A) for steps in (2, 200))
    assert late.status == Status.LIMIT and late.history[-1].error < early.history[-1].error
    assert LewisWeights(4, method="one-step", tol=1e-3).solve(A, warm_start=0.9 * LewisWeights(4)(A)).gap <= 1e-3


@pytest.mark.parametrize("p", [1, 5])
def test_the_fallback_converges(monkeypatch, p):
    monkeypatch.setattr(momentum, "_HEAD_START", 0.0)
    monkeypatch.setattr(momentum.Momentum, "_patience", 0)
    A = normal(0, 20, 3)
    assert_defining_equation(A, LewisWeights(p)(A), p)


@pytest.mark.parametrize("p", [0.5, 2, 32])
def test_gradients(p):
    def outputs(A):
        result = LewisWeights(p, tol=1e-11).solve(A)
        return result.solution, result.objective

    assert torch.autograd.gradcheck(outputs, normal(0, 12, 3).requires_grad_(), fast_mode=True)


@given(st.integers(0, 999), st.integers(1, 40))
def test_probabilities_are_capped_and_add_up_to_the_size(seed, size):
    weights = (3 * normal(seed, 1, 30)).exp()
    weights[0, :3] = 0
    chance = probabilities(weights, size)
    assert chance.sum().item() == pytest.approx(min(size, 27)) and chance.max() <= 1
    ratios = (chance / weights)[(chance < 1) & (weights > 0)]
    assert np.allclose(ratios, ratios[:1])


@pytest.mark.parametrize("p", [1, 4])
def test_a_sample_keeps_the_norms(p):
    A, x = normal(0, 2, 4000, 4) / normal(1, 2, 4000, 1), normal(2, 4, 50)
    sample = LewisWeights(p).sample(A, 400)
    assert ((sample.scale > 0).sum(1) - 400).abs().max() < 60
    assert_close((sample.apply(A) @ x).norm(p, 1), (A @ x).norm(p, 1), rtol=0.15, atol=0)


def test_refusals():
    for p, method in [(0, "momentum"), (-1, "momentum"), (np.inf, "momentum"), (4, "cohen-peng"), (2, "parallel")]:
        with pytest.raises(InputError, match=r"p (must be|[<>])"):
            LewisWeights(p, method=method)
    for A, cause in [(normal(0, 2, 3), "at least 3"), (normal(0, 9, 1).repeat(1, 2), "subspace"), ([[0.0]], "zero")]:
        with pytest.raises(InputError, match=cause):
            LewisWeights(1)(A)


def test_the_error_bound_holds_where_the_row_scaling_underflows():
    A = torch.eye(2, dtype=torch.float64)[[0] * 100 + [1]]
    result = LewisWeights(0.005, max_iter=30).solve(A)
    assert (result.solution * (A @ A.sum(0))).log().abs().max() <= result.error_bound


@pytest.mark.parametrize("p", [0.5, 3, 30])
def test_secant_steps_in_a_batch_of_unlike_items(p):
    A = normal(0, 4, 40, 3)
    A[1], A[2, :20], A[3, :30] = A[1] ** 5, 0, A[3, 0]
    together = LewisWeights(p).solve(A)
    assert (together.status == Status.OPTIMAL).all()
    for matrix, weights in zip(A, together.solution, strict=True):
        torch.testing.assert_close(weights, LewisWeights(p)(matrix), rtol=0, atol=1e-6)


def test_a_distant_warm_start_is_dropped():
    A, layer = normal(0, 2, 60, 4) ** 3, LewisWeights(300, max_iter=400)
    cold = layer.solve(A)
    warm = layer.solve(A, warm_start=cold.solution.flip(0))
    assert (warm.status == Status.OPTIMAL).all() and warm.iterations == cold.iterations
    assert LewisWeights(3).solve(A, warm_start=LewisWeights(3)(A)).iterations == 1


def test_rounding_in_nearly_dependent_columns_counts_in_the_gap():
    A = normal(0, 2, 20, 3)
    A[1, :, 2] = A[1, :, 0] + 1e-10 * A[1, :, 2]
    result = LewisWeights(1).solve(A)
    assert result.status.tolist() == [Status.OPTIMAL, Status.CONVERGED] and 1e-7 < result.gap[1] < 1e-3


def test_a_matrix_too_large_is_refused_unread():
    with pytest.raises(InputError, match="GB"):
        LewisWeights(1)(torch.ones(1, 1).expand(10**11, 100))
