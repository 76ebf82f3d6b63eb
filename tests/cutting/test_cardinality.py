"""At most k nonzero variables, and the swaps that find them early, against enumeration."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.optimize import milp

from tests.cutting.problems import grid, regression
from torchopt_lab import InputError, Status
from torchopt_lab.cutting import Domain
from torchopt_lab.cutting.region import Region
from torchopt_lab.modules import CuttingPlanes


def variance(z, weights, returns):
    return (returns @ weights).square()


def squares(z, theta, X, y):
    return (X @ torch.cat([z, theta]) - y).square()


def factor_returns(seed, assets):
    generator = np.random.default_rng(seed)
    common = generator.normal(size=(100, 3)) @ generator.normal([[1], [0], [0]], 0.5, (3, assets))
    return torch.from_numpy(0.01 * (common + generator.normal(size=(100, assets)) * generator.uniform(0.5, 2, assets)))


def least_variance(returns, held):
    """On its own support, the optimum is the unconstrained one, and is positive."""
    covariance, best = (returns.T @ returns / len(returns)).numpy(), math.inf
    for count in range(1, held + 1):
        supports = np.array(list(itertools.combinations(range(len(covariance)), count)))
        blocks = covariance[supports[:, :, None], supports[:, None]]
        weights = np.linalg.solve(blocks, np.ones((*supports.shape, 1)))[..., 0]
        best = min(best, (1 / weights[(weights > 0).all(1)].sum(1)).min(initial=math.inf))
    return best


def portfolio(assets, held, most=1):
    return Domain(0, assets, continuous_bounds=(0, most), A_eq=np.ones(assets), b_eq=[1], cardinality=held)


def linked_portfolio(assets, held):
    """With exactly `held` switches on, so that the search starts outside the constraints on z."""
    identity, equal = np.eye(assets), np.kron(np.eye(2), np.ones(assets))
    links = {"A_ub": np.hstack([-10 * identity, identity]), "b_ub": np.zeros(assets)}
    return Domain(assets, assets, continuous_bounds=(0, math.inf), A_eq=equal, b_eq=[held, 1], **links)


@pytest.mark.parametrize(
    ("most", "options"), [(1, {}), (math.inf, {"backend": "highs"}), (1, {"method": "exact"}), (1, {"sample_size": 20})]
)
def test_a_small_portfolio_is_proved(most, options):
    returns = factor_returns(0, 7)
    result, best = CuttingPlanes(variance, portfolio(7, 2, most), **options).solve(returns), least_variance(returns, 2)
    z, weights = result.solution
    assert z.shape == (0,) and weights.shape == (7,) and weights.count_nonzero() == 2
    assert result.status == Status.OPTIMAL and result.bound <= best * (1 + 1e-9)
    assert result.objective.item() == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("domain", [portfolio, linked_portfolio])
@pytest.mark.parametrize("seed", range(3))
def test_swaps_find_the_optimum_before_any_master(domain, seed):
    returns = factor_returns(seed, 30)
    result, best = CuttingPlanes(variance, domain(30, 4), max_iter=1).solve(returns), least_variance(returns, 4)
    assert result.objective.item() == pytest.approx(best, rel=1e-6)
    assert result.status == Status.LIMIT and result.bound < best


def test_warm_starts_are_in_the_declared_variables():
    returns = factor_returns(0, 12)
    found = CuttingPlanes(variance, portfolio(12, 3), max_iter=1).solve(returns, warm_start=([], [1 / 12] * 12))
    assert found.objective.item() == pytest.approx(least_variance(returns, 3), rel=1e-6)
    again = CuttingPlanes(variance, portfolio(12, 3), time_limit=0).solve(returns, warm_start=found.solution)
    torch.testing.assert_close(again.solution.continuous, found.solution.continuous)


@pytest.mark.parametrize("bounds", [(0, 1), (-2, 2), (-1, 0)])
def test_integer_variables_are_counted_when_they_are_alone(bounds):
    X, _ = regression(1, 30, 4)
    y, points = X @ X.new_tensor([2, -1, 1, -2]), grid(4, *bounds)
    values = (points @ X.T - y).square().mean(1)
    for most in (0, 1, 4):
        result = CuttingPlanes(squares, Domain(4, integer_bounds=bounds, cardinality=most)).solve(X, y)
        assert torch.equal(
            result.solution.integer, points[values.where(points.count_nonzero(1) <= most, math.inf).argmin()]
        )


@pytest.mark.parametrize("counted", [None, range(2, 5), [0, 1], torch.arange(6)], ids=str)
def test_a_mixed_domain_counts_theta_or_what_it_is_told(counted):
    X, noise = regression(3, 30, 6)
    y, places = X.sum(1) + 0.1 * noise, list(range(2, 6) if counted is None else map(int, counted))
    values = []
    for used in grid(6).bool():
        if used[places].sum() <= 1:
            rest, columns = y - X[:, :2] @ used[:2].double(), X[:, 2:][:, used[2:]]
            values.append((rest - columns @ columns.pinverse() @ rest).square().mean().item())
    domain = Domain(2, 4, continuous_bounds=(-9, 9), cardinality=1, cardinality_of=counted)
    result = CuttingPlanes(squares, domain).solve(X, y)
    assert result.status == Status.OPTIMAL and result.objective.item() == pytest.approx(min(values))
    assert torch.cat(result.solution)[places].count_nonzero() == 1


def test_convex_constraints_see_the_declared_variables():
    domain = Domain(
        0, 3, continuous_bounds=(-5, 5), cardinality=2, constraints=lambda z, theta: theta.square().sum() - 1
    )
    layer = CuttingPlanes(lambda z, theta, y: (theta - y).square().sum(1), domain)
    assert layer(torch.tensor([[3.0, 1.0, -4.0]])).continuous.tolist() == pytest.approx([0.6, 0, -0.8], abs=1e-5)


def test_the_gradient_holds_the_support():
    returns = factor_returns(1, 5).requires_grad_()
    weights = CuttingPlanes(variance, portfolio(5, 2))(returns).continuous
    held = returns[:, weights > 0]
    expected = torch.linalg.solve(held.T @ held, held.new_ones(2))
    found, true = (torch.autograd.grad(w.square().sum(), returns) for w in (weights, expected / expected.sum()))
    torch.testing.assert_close(found, true)


def test_too_few_variables_for_the_budget_is_infeasible():
    assert CuttingPlanes(variance, portfolio(5, 2, 0.4)).solve(factor_returns(0, 5)).status == Status.INFEASIBLE


def test_the_region_states_the_whole_constraint():
    bounds = {"integer_bounds": (-2, 3), "continuous_bounds": ([-1, 0, 0.5], [4, math.inf, 1])}
    region = Region.of(Domain(2, 3, A_ub=[[0, 0, 0, 1, 0]], b_ub=[7], cardinality=3, cardinality_of=range(5), **bounds))
    costs = np.zeros(region.size)
    costs[region.declared] = [4, -1, -1, -1, 1]
    whole, (rows, limits) = np.arange(region.size) < region.integer, region.at_most
    found = milp(costs, integrality=whole, bounds=(region.lower, region.upper), constraints=(rows, -np.inf, limits))
    assert found.x[region.declared] == pytest.approx([-2, 0, 0, 7, 0.5])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"cardinality": 1}, r"finite bounds.*theta\[0\]"),
        ({"cardinality": 1, "continuous_bounds": (0, [1, math.inf, 1])}, r"finite bounds.*theta\[1\]"),
        ({"cardinality": 1, "A_eq": [[1, 1, 1]], "b_eq": [1]}, "finite bounds"),
        ({"cardinality": -1}, "whole number"),
        ({"cardinality_of": [0]}, "Give cardinality too"),
        ({"cardinality": 1, "cardinality_of": [3]}, "outside 0 to 2"),
        ({"cardinality": 1, "cardinality_of": [True, False, True]}, "integer indices"),
        ({"cardinality": 1, "cardinality_of": 2}, "list of indices"),
    ],
)
def test_bad_cardinalities(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Domain(continuous=3, **arguments)
