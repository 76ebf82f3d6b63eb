import pytest
import torch

from tests.svm.problems import problem
from torchopt_lab.modules import SVM


def loss(X, y, C, **options):
    weight, bias = SVM(C, **options)(X, y)
    return weight @ torch.arange(len(weight)).to(weight).cos() + 0.7 * bias


def gradients(X, y, C, **options):
    leaves = X.clone().requires_grad_(), torch.tensor(C, dtype=torch.float64, requires_grad=True)
    return torch.autograd.grad(loss(leaves[0], y, leaves[1], **options), leaves)


def assert_matches_differences(X, y, C, step=1e-6, **options):
    by_X, by_C = gradients(X, y, C, **options)
    move = torch.randn(X.shape, dtype=X.dtype, generator=torch.Generator().manual_seed(0))
    ahead, behind = (loss(X + t * move, y, C * (1 + t), **options) for t in (step, -step))
    expected = ((ahead - behind) / (2 * step)).item()
    assert ((by_X * move).sum() + by_C * C).item() == pytest.approx(expected, rel=1e-4, abs=1e-7)


@pytest.mark.parametrize("kind", ["plain", "correlated", "separable", "wide"])
@pytest.mark.parametrize("C", [0.01, 1.0, 1000.0])
def test_gradients_match_differences(kind, C):
    for seed in range(2):
        assert_matches_differences(*problem(seed, kind, count=24), C, fit_intercept=seed == 0)


def test_a_free_intercept_follows_the_ends_of_its_interval():
    assert_matches_differences(problem(1, count=20, width=3)[0], torch.arange(20) % 2, 1e-3)


@pytest.mark.parametrize("method", ["newton", "exact", "stochastic"])
def test_the_backward_pass_finds_the_margin_rows_that_a_loose_solve_left_open(method):
    X, y = problem(0, count=9000, width=4)
    torch.testing.assert_close(gradients(X, y, 0.1, method=method, tol=1e-2), gradients(X, y, 0.1, tol=1e-12))


@pytest.mark.parametrize("shape", [(12, 3), (150, 30_000)])
def test_sparse_gradients_are_the_dense_ones_at_the_stored_entries(shape):
    X, y = problem(2, count=shape[0], width=shape[1])
    X = X * (X.abs() > (0.5 if shape[1] == 3 else 3))
    (by_entry, by_C), (by_X, expected) = gradients(X.to_sparse(), y, 0.02), gradients(X, y, 0.02)
    torch.testing.assert_close((by_entry.to_dense(), by_C), (by_X * (X != 0), expected))


def test_copies_of_a_margin_row_share_its_gradient_equally():
    X, y = problem(3, count=15, width=3)
    once, twice = gradients(X, y, 2.0)[0], gradients(X.repeat(2, 1), y.repeat(2), 1.0)[0]
    torch.testing.assert_close(twice, once.repeat(2, 1) / 2)


@pytest.mark.parametrize("kind", ["duplicates", "integers", "noise", "rare"])
def test_degenerate_problems_have_finite_gradients(kind):
    for seed in range(4):
        X, y = problem(seed, kind)
        assert all(part.isfinite().all() for part in gradients(X * (seed > 0), y, 10.0 ** (seed - 2)))


def test_the_margin_rows_are_found_where_the_best_weights_are_zero():
    X = problem(2, count=20, width=3)[0]
    for label in range(3):
        assert all(part.isfinite().all() for part in gradients(X, torch.arange(20) % 3 == label, 1.0))
