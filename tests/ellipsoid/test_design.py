import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.ellipsoid.problems import normal, quadratic_grid
from torchopt_lab import InputError, Status
from torchopt_lab.modules import DOptimalDesign


def determinant(X, counts):
    return torch.det(X.T * counts @ X).item()


def test_cubic_regression():
    x = torch.cat([torch.linspace(-1, 1, 41, dtype=torch.float64), torch.tensor([-1.0, 1.0]).double() / 5**0.5])
    weights = DOptimalDesign()(x[:, None] ** torch.arange(4))
    assert weights[[0, 40, 41, 42]].tolist() == pytest.approx([0.25] * 4) and weights.count_nonzero() == 4


@pytest.mark.parametrize("method", ["working-set", "wolfe-atwood"])
def test_quadratic_model_on_a_square(method):
    result = DOptimalDesign(method=method).solve(quadratic_grid(2))
    corner, edge, centre = 0.1458, 0.0802, 0.0962
    assert result.solution.tolist() == pytest.approx([corner, edge] * 2 + [centre] + [edge, corner] * 2, abs=1e-4)
    assert result.status == Status.OPTIMAL and result.efficiency >= 1 - 1e-7


@pytest.mark.parametrize(
    ("factors", "runs", "best"), [(2, 6, 256), (2, 7, 960), (2, 9, 5184), (4, 20, math.exp(33.46))]
)
def test_known_exact_designs(factors, runs, best):
    X = quadratic_grid(factors)
    result = DOptimalDesign(runs).solve(X)
    found = determinant(X, result.solution)
    assert result.solution.sum() == runs and found >= best * (1 - 1e-9) and result.status == Status.CONVERGED
    ideal = determinant(X, runs * result.weights)
    assert result.efficiency.item() == pytest.approx((found / ideal) ** (1 / X.shape[1]))


@given(st.integers(0, 999), st.integers(3, 8), st.booleans())
@settings(max_examples=12)
def test_exchange_matches_enumeration(seed, runs, replicates):
    X = normal(seed, 8, 3)
    counts = DOptimalDesign(runs, replicates=replicates)(X)
    choices = (itertools.combinations_with_replacement if replicates else itertools.combinations)(range(8), runs)
    designs = X[torch.tensor(list(choices))]
    assert determinant(X, counts) == pytest.approx(torch.det(designs.mT @ designs).max().item())
    assert counts.sum() == runs and (replicates or counts.max() == 1)


def test_an_orthogonal_design_is_proved_optimal():
    X = torch.tensor([[1.0, *signs] for signs in itertools.product([-1.0, 1.0], repeat=7)])
    result = DOptimalDesign(8).solve(X)
    assert result.status == Status.OPTIMAL and determinant(X, result.solution) == pytest.approx(8**8)


def test_many_runs_approach_the_weights():
    assert DOptimalDesign(10**6, starts=3).solve(quadratic_grid(2)).status == Status.OPTIMAL


def test_no_time_still_gives_a_design_that_can_be_fitted():
    result = DOptimalDesign(15, time_limit=0).solve(quadratic_grid(4))
    assert result.status == Status.LIMIT and result.solution.sum() == 15 and result.efficiency > 0.1


@pytest.mark.parametrize("runs", [None, 5])
def test_the_objective_has_a_gradient(runs):
    X = normal(0, 9, 3).requires_grad_()
    assert torch.autograd.gradcheck(lambda X: DOptimalDesign(runs).solve(X).objective, X, fast_mode=True)


def test_a_warm_start_gives_the_same_weights():
    X = normal(0, 500, 3)
    weights = DOptimalDesign()(X)
    torch.testing.assert_close(DOptimalDesign().solve(X, warm_start=weights).solution, weights)


def test_impossible_run_counts_are_refused():
    with pytest.raises(InputError, match="at least 6"):
        DOptimalDesign(5)(quadratic_grid(2))
    with pytest.raises(InputError, match="only 9 candidates"):
        DOptimalDesign(10, replicates=False)(quadratic_grid(2))


def test_rounding_in_nearly_dependent_terms_counts_in_the_gap():
    X = torch.randn(2, 20, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    X[1, :, 2] = X[1, :, 0] + 1e-11 * X[1, :, 2]
    result = DOptimalDesign().solve(X)
    assert result.status.tolist() == [Status.OPTIMAL, Status.CONVERGED] and 1e-6 < result.gap[1] < 1e-2


@pytest.mark.parametrize("runs", [None, 10])
def test_candidates_too_many_are_refused_unread(runs):
    with pytest.raises(InputError, match="GB"):
        DOptimalDesign(runs)(torch.ones(1).expand(10**12, 3))
