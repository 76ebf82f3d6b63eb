import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.ellipsoid.problems import normal, uniform
from torchopt_lab import InputError, LimitWarning, Status
from torchopt_lab.core import checks
from torchopt_lab.ellipsoid import working_set
from torchopt_lab.modules import CoveringEllipsoid

PICKS = np.random.default_rng(0).integers(30, size=12_000)
CLOUDS = {
    "gaussian": lambda: normal(0, 12_000, 6),
    "many rows": lambda: normal(0, 100_000, 3),
    "many rows, one far out": lambda: normal(0, 100_000, 2).index_fill(0, torch.tensor(1), 1000.0),
    "many rows, one off the plane": lambda: (
        normal(0, 100_000, 2).index_fill(1, torch.tensor(1), 0).index_fill(0, torch.tensor(1), 1)
    ),
    "lognormal": lambda: normal(1, 12_000, 5).exp(),
    "cauchy": lambda: normal(2, 3000, 5) / normal(3, 3000, 1),
    "duplicates": lambda: normal(4, 30, 3)[PICKS],
    "clusters": lambda: normal(4, 30, 3)[PICKS] + 1e-3 * normal(5, 12_000, 3),
    "sphere": lambda: torch.nn.functional.normalize(normal(6, 1000, 3)),
    "zero rows": lambda: normal(7, 500, 3) * (uniform(8, 500, 1) < 0.05),
    "far away": lambda: normal(9, 300, 3) + 1e6,
    "mixed units": lambda: normal(10, 300, 3) * torch.tensor([1e-100, 1, 1e80], dtype=torch.float64),
    "a line": lambda: normal(11, 200, 1),
    "a simplex": lambda: normal(12, 4, 3),
}


def assert_certified(result, X, centered=False, tol=1e-7):
    """Checks both sides of the certificate from the returned ellipsoid and weights alone."""
    X, size = X.double(), X.shape[1]
    (center, shape), weights = (part.double() for part in result.solution), result.weights.double()
    assert ((X - center) @ shape * (X - center)).sum(1).max() <= 1
    assert weights.min() >= 0 and weights.sum().item() == pytest.approx(1)
    offsets = X if centered else X - weights @ X
    bound = torch.logdet(size * offsets.T * weights @ offsets)
    assert (-torch.logdet(shape) - bound) / size <= math.log1p(tol) + 1e-12
    assert_close(result.objective, -torch.logdet(shape), atol=1e-5, rtol=0)
    assert_close(result.bound, bound, atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", CLOUDS)
def test_the_default_covers_and_proves(name):
    X = CLOUDS[name]()
    result = CoveringEllipsoid().solve(X)
    assert result.status == Status.OPTIMAL
    assert_certified(result, X)


@given(st.integers(0, 999), st.integers(1, 5), st.integers(2, 250), st.booleans())
@settings(max_examples=15)
def test_affine_maps_carry_the_ellipsoid_along(seed, size, extra, centered):
    X, T = normal(seed, size + extra, size), normal(seed + 1, size, size) + 4 * torch.eye(size)
    shift = 0 if centered else normal(seed + 2, size)
    result = CoveringEllipsoid(centered).solve(X)
    assert_certified(result, X, centered)
    assert (result.weights @ result.solution.score(X)).item() == pytest.approx(1)
    assert_close(CoveringEllipsoid(centered)(X @ T + shift).score(X @ T + shift), result.solution.score(X))


def test_cvxpy_agrees():
    cp = pytest.importorskip("cvxpy")
    X, shape = normal(0, 60, 3), cp.Variable((3, 3), symmetric=True)
    covers = cp.sum(cp.multiply(X.numpy() @ shape, X.numpy()), axis=1) <= 1
    value = cp.Problem(cp.Minimize(-cp.log_det(shape)), [covers]).solve(cp.CLARABEL)
    assert CoveringEllipsoid(centered=True).solve(X).objective.item() == pytest.approx(value, abs=1e-6)


def test_the_counterexample_to_the_final_gap_theorem():
    X = torch.tensor([[1.0, 1.0]] * 500 + [[-1.0, 1.0]] * 500 + [[30.0, 0.0], [0.0, 1.2]], dtype=torch.float64)
    best = CoveringEllipsoid(centered=True).solve(X)
    sampled = CoveringEllipsoid(centered=True, method="sampled", threshold=0.002).solve(X)
    assert_certified(best, X, centered=True)
    assert (sampled.sample_size, sampled.outside, sampled.status) == (1001, 1, Status.CONVERGED)
    lost, promised = (best.bound - sampled.bound).item(), -2 * math.log(1 - 0.002)
    assert lost == pytest.approx(0.3635, abs=1e-3) and lost > 50 * promised
    assert_certified(sampled, X, centered=True, tol=sampled.gap)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "wolfe-atwood"},
        {"method": "sampled"},
        {"method": "sampled", "threshold": 0.3},
        {"method": "sampled", "threshold": 0.3, "scores": "sketched"},
    ],
    ids=str,
)
def test_published_methods_agree_on_a_batch(options):
    X = normal(0, 2, 400, 3) / normal(1, 2, 400, 1)
    result = CoveringEllipsoid(**options).solve(X)
    assert (result.status == Status.OPTIMAL).all() and (result.solution.score(X) <= 1).all()
    assert_close(result.objective, CoveringEllipsoid().solve(X).objective, atol=1e-6, rtol=0)


def test_a_singular_sample_gets_rows_that_span():
    X = torch.cat([normal(0, 30, 2) * torch.tensor([1.0, 0.0]), torch.tensor([[0.0, 1.0]]).expand(300, 2)])
    assert_certified(CoveringEllipsoid(True, method="sampled", fraction=0.01).solve(X), X, centered=True)


def test_large_working_sets_use_wolfe_atwood(monkeypatch):
    monkeypatch.setattr(working_set, "_NEWTON_ROWS", 0)
    X = normal(0, 2000, 3)
    assert_certified(CoveringEllipsoid().solve(X), X)


def test_batch_items_with_different_working_sets():
    X = torch.stack([normal(0, 600, 3), normal(1, 600, 3).exp(), normal(2, 600, 3).sign()])
    result = CoveringEllipsoid().solve(X)
    assert_close(result.solution.shape, torch.stack([CoveringEllipsoid()(item).shape for item in X]))
    assert result.degenerate.tolist() == [False, False, True]


def test_single_precision_still_covers():
    X = (normal(0, 2000, 8) + 20).float()
    result = CoveringEllipsoid().solve(X)
    offsets = X - result.solution.center
    assert result.status == Status.OPTIMAL and (offsets @ result.solution.shape * offsets).sum(1).max() <= 1
    thin = CoveringEllipsoid().solve(X[:, :2] @ torch.tensor([[1.0, 1.0], [0.0, 0.01]]))
    assert thin.status == Status.CONVERGED and thin.gap > 1e-4


def test_a_limit_gives_a_cover_and_a_warm_start_the_same_optimum():
    X = normal(0, 3000, 6)
    early = CoveringEllipsoid(max_iter=1).solve(X)
    assert early.status == Status.LIMIT
    assert_certified(early, X, tol=early.gap)
    with pytest.warns(LimitWarning):
        CoveringEllipsoid(time_limit=0)(X)
    assert_certified(CoveringEllipsoid().solve(X, warm_start=early.solution), X)


@pytest.mark.parametrize("options", [{}, {"method": "sampled", "fraction": 0.03, "tol": 1e-12}], ids=str)
def test_gradients_beyond_the_working_set(options):
    def outputs(X):
        result = CoveringEllipsoid(**options).solve(X)
        return *result.solution, result.objective, result.weights

    assert torch.autograd.gradcheck(outputs, normal(3, 150, 2).requires_grad_(), fast_mode=True)


def test_duplicates_share_the_gradient_of_their_point():
    X = normal(0, 12, 2).requires_grad_()
    once, twice = (torch.autograd.grad(CoveringEllipsoid()(X.repeat(n, 1)).shape.sum(), X)[0] for n in (1, 2))
    assert_close(twice, once)


def test_axes_and_volume_of_a_box():
    ellipsoid = CoveringEllipsoid()(torch.tensor([[0, 0], [2, 0], [0, 6], [2, 6]], dtype=torch.float64))
    lengths, directions = ellipsoid.axes()
    assert lengths.tolist() == pytest.approx([3 * 2**0.5, 2**0.5])
    assert directions.flatten().tolist() == pytest.approx([0, 1, 1, 0])
    assert ellipsoid.log_volume().item() == pytest.approx(math.log(6 * math.pi))


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (normal(0, 3, 3), "need at least 4"),
        (normal(0, 50, 2) @ normal(1, 2, 3) + 5, "subspace: column 0, column 1, column 2 are"),
        ((normal(0, 50, 2) @ normal(1, 2, 3) + 500).float(), "subspace"),
        (torch.cat([normal(0, 50, 1), normal(0, 50, 1) * 0 + 0.1], 1), "column 1 is constant"),
        (torch.stack([normal(0, 9, 2), normal(0, 9, 1).expand(9, 2)]), "batch item 1"),
        (normal(0, 9, 2).float() * 1e-30, "Rescale"),
        (normal(0, 9, 2).float() @ torch.tensor([[1, 1], [0, 1e-4]]), r"X.double\(\)"),
        (normal(0, 9, 2) * math.nan, "nan"),
        (normal(0, 9), "rows, columns"),
    ],
)
def test_bad_points_are_refused_with_the_cause(X, message):
    with pytest.raises(InputError, match=message):
        CoveringEllipsoid()(X)


@pytest.mark.parametrize(
    "options", [{"fraction": 0.1}, {"method": "sampled", "fraction": 2}, {"method": "sampled", "threshold": 1}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=list(options)[-1]):
        CoveringEllipsoid(**options)


def test_the_objective_is_that_of_the_rounded_shape():
    result = CoveringEllipsoid().solve(torch.linspace(0, 1, 50)[:, None] ** torch.arange(1, 5))
    assert result.objective.item() == pytest.approx(-result.solution.shape.double().logdet().item(), abs=1e-9)


@pytest.mark.parametrize("shape", [(10**12, 3), (10**6 + 1, 10**6), (10**10, 50, 3)])
def test_points_too_many_are_refused_unread(shape):
    with pytest.raises(InputError, match="GB"):
        CoveringEllipsoid()(torch.ones(1).expand(shape))


def test_working_sets_too_large_are_refused(monkeypatch):
    monkeypatch.setattr(checks, "machine_memory", lambda: 10**6)
    with pytest.raises(InputError, match="working rows"):
        CoveringEllipsoid()(torch.randn(10, 200, 3, generator=torch.Generator().manual_seed(0)))
