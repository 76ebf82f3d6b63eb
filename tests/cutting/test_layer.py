"""Users' objectives, with continuous variables."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.optimize import linprog, lsq_linear

from tests.cutting.problems import grid, regression
from torchopt_lab import InputError, LimitWarning, SolveError, Status
from torchopt_lab.cutting import Domain
from torchopt_lab.modules import CuttingPlanes

ROWS = torch.tensor([1.0, 2.0, 6.0], dtype=torch.float64)


def squares(z, theta, A, b):
    return (A @ torch.cat([z, theta]) - b).square()


def mixed_problem(seed):
    """Two 0/1 and two continuous variables in any units, with or without bounds, and the optimum."""
    A, b = regression(seed, 30, 4)
    scale, unit = 10.0 ** (seed % 5 * 3 - 6), 10.0 ** (seed % 3 * 4 - 4)
    low, high = [(-math.inf, math.inf), (0, math.inf), (-0.5, 0.5), (-1e6, 1e6)][seed % 4]
    fits = (lsq_linear(A[:, 2:], b - A[:, :2] @ z, (low, high), "bvls").cost for z in grid(2))
    best = min(fits) * 2 / len(b) * scale**2
    A[:, 2:] /= unit
    return Domain(2, 2, continuous_bounds=(low * unit, high * unit)), A * scale, b * scale, best


@pytest.mark.parametrize(
    ("method", "backend", "seeds"),
    [("hybrid", "cbc", range(12)), ("exact", "cbc", range(24, 30)), ("hybrid", "highs", range(36, 40))],
)
def test_mixed_problems_against_enumeration(method, backend, seeds):
    for seed in seeds:
        domain, A, b, best = mixed_problem(seed)
        layer = CuttingPlanes(squares, domain, method=method, backend=backend, sample_size=12 if seed % 3 else None)
        result = layer.solve(A, b)
        assert result.status == Status.OPTIMAL, seed
        assert result.bound <= best * (1 + 1e-9) and result.objective.item() == pytest.approx(best, rel=1e-4, abs=0), (
            seed
        )


def test_sparse_regression_with_linking_constraints():
    X, y = regression(2, 30, 4)
    eye = np.eye(4)
    linking = np.block([[-5 * eye, eye], [-5 * eye, -eye], [np.ones(4), np.zeros(4)]])
    layer = CuttingPlanes(lambda z, w, X, y: (X @ w - y) ** 2, Domain(4, 4, A_ub=linking, b_ub=[0] * 8 + [2]))
    fits = {pair: lsq_linear(X[:, pair], y, (-5, 5), "bvls") for pair in itertools.combinations(range(4), 2)}
    pair = min(fits, key=lambda pair: fits[pair].cost)
    z, weights = layer(X, y)
    assert z.nonzero().flatten().tolist() == weights.nonzero().flatten().tolist() == list(pair)
    assert weights[list(pair)].tolist() == pytest.approx(fits[pair].x.tolist(), abs=1e-9)
    assert torch.autograd.gradcheck(lambda y: layer(X, y).continuous, y.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("method", ["hybrid", "exact"])
def test_convex_constraints_and_their_gradient(method):
    ball = Domain(1, 2, integer_bounds=(-3, 3), constraints=lambda z, theta: z @ z + theta @ theta - 5)
    layer = CuttingPlanes(lambda z, theta, rows: (torch.cat([z, theta]) - rows).square().sum(1), ball, method=method)
    target = torch.tensor([[2.4, 3.0, 4.0]], dtype=torch.float64, requires_grad=True)
    z, theta = layer(target)
    assert z.tolist() == [1] and theta.tolist() == pytest.approx([1.2, 1.6], abs=1e-9)
    expected = torch.autograd.grad(2 * target[0, 1] / target[0, 1:].norm(), target)
    torch.testing.assert_close(torch.autograd.grad(theta[0], target), expected)


def test_a_kink_is_solved_but_has_no_implicit_gradient():
    X, y = regression(1, 15, 2)
    eye = np.eye(15)
    best = linprog(
        np.r_[0, 0, np.ones(15) / 15],
        np.block([[X.numpy(), -eye], [-X.numpy(), -eye]]),
        np.r_[y, -y],
        bounds=(None, None),
    )
    layer = CuttingPlanes(lambda z, theta, X, y: (X @ theta - y).abs(), Domain(continuous=2))
    result = layer.solve(X, y.requires_grad_())
    assert result.status == Status.OPTIMAL and result.objective.item() == pytest.approx(best.fun, rel=1e-4)
    with pytest.warns(LimitWarning, match="approximate"):
        result.objective.backward(retain_graph=True)
    with pytest.raises(SolveError, match="kink"):
        result.solution.continuous.sum().backward()


def test_a_perfect_fit_is_proved():
    A, _ = regression(1, 20, 3)
    result = CuttingPlanes(squares, Domain(1, 2)).solve(A, A @ A.new_tensor([1, 0.3, -2]))
    assert result.status == Status.OPTIMAL and result.solution.continuous.tolist() == pytest.approx([0.3, -2])


def test_an_objective_that_overflows_far_from_its_optimum():
    domain = Domain(1, 1, continuous_bounds=(-1e4, 1e4))
    result = CuttingPlanes(lambda z, theta, y: (theta + z).exp() - y * theta, domain).solve(ROWS)
    assert result.status == Status.OPTIMAL and result.solution.continuous.item() == pytest.approx(math.log(3))


def test_stochastic_cuts_report_the_objective_on_all_rows():
    A, b = regression(1, 2000, 3)
    result = CuttingPlanes(squares, Domain(2, 1), method="stochastic").solve(A, b)
    assert (result.status, result.bound) == (Status.CONVERGED, None)
    assert result.objective.item() == pytest.approx(squares(*result.solution, A, b).mean().item())
    assert result.objective < 1.1 * CuttingPlanes(squares, Domain(2, 1)).solve(A, b).objective


@pytest.mark.parametrize(("method", "backend"), [("hybrid", "cbc"), ("exact", "highs"), ("stochastic", "cbc")])
@pytest.mark.parametrize(
    ("domain", "status"),
    [
        (Domain(1, integer_bounds=(0.2, 0.8)), Status.INFEASIBLE),
        (Domain(2, A_eq=[[2, 2]], b_eq=[1]), Status.INFEASIBLE),
        (Domain(1, 1, A_ub=[[0, 1], [0, -1]], b_ub=[1, -2]), Status.INFEASIBLE),
        (Domain(1, 1, constraints=lambda z, theta: (z - 0.5) ** 2 + theta**2 - 0.1), Status.INFEASIBLE),
    ],
)
def test_problems_without_an_answer(domain, status, backend, method):
    layer = CuttingPlanes(lambda z, theta, y: y * (z.sum() + theta.sum()), domain, method=method, backend=backend)
    result = layer.solve(ROWS)
    assert result.status == status and result.solution.integer.isnan().all()


def test_an_unbounded_mixed_problem():
    layer = CuttingPlanes(lambda z, theta, y: y * (z + theta), Domain(1, 1), method="exact", backend="highs")
    assert layer.solve(ROWS).status == Status.UNBOUNDED


def test_one_unbounded_item_leaves_the_others_their_gradients():
    layer = CuttingPlanes(lambda z, theta, a: a * theta**2 - theta, Domain(continuous=1), data_ndim=(1,))
    a = torch.tensor([[2.0], [0.0]], dtype=torch.float64, requires_grad=True)
    layer.solve(a).solution.continuous[0].sum().backward()
    assert a.grad.flatten().tolist() == pytest.approx([-1 / 8, 0])
    with pytest.raises(SolveError, match="UNBOUNDED for batch items 1"):
        layer(a)


def test_a_limit_without_an_incumbent_is_told_apart():
    domain = Domain(3, A_eq=[[1, 1, 1]], b_eq=[2])
    layer = CuttingPlanes(lambda z, theta, y: (z.sum() - y) ** 2, domain, time_limit=0)
    cold, warm = layer.solve(ROWS), layer.solve(ROWS, warm_start=([1, 1, 0], []))
    assert (cold.status, warm.status) == (Status.FAILED, Status.LIMIT)
    assert cold.bound <= warm.objective and warm.solution.integer.tolist() == [1, 1, 0]


@pytest.mark.parametrize("method", ["hybrid", "exact", "stochastic"])
def test_a_concave_objective_is_refused(method):
    layer = CuttingPlanes(lambda z, theta, y: -((z - y) ** 2), Domain(1, integer_bounds=(-5, 5)), method=method)
    with pytest.raises(InputError, match=r"objective is not convex.*below its tangent"):
        layer(ROWS)


@pytest.mark.parametrize(
    ("objective", "domain", "data", "cause"),
    [
        (lambda z, theta, y: (z - y).sum(), Domain(1), [ROWS], "one loss for each"),
        (lambda z, theta, y: -(z * y).log(), Domain(1), [ROWS], "not finite"),
        (lambda z, theta, x, y: z * y, Domain(1), [ROWS, ROWS[:2]], "same number of rows"),
        (lambda z, theta, y: z * y, Domain(1), [], "at least one"),
        (
            lambda z, theta, y: z * y,
            Domain(1, integer_bounds=(1, 9), constraints=lambda z, theta: 5 - z**2),
            [ROWS],
            "constraint is not convex",
        ),
    ],
)
def test_refusals(objective, domain, data, cause):
    with pytest.raises(InputError, match=cause):
        CuttingPlanes(objective, domain)(*data)
