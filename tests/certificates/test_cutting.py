"""Mixed-integer regression: every z is enumerated, SciPy finds its theta, and long double scores the pair."""

import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import linprog, lsq_linear

from tests.certificates.hostile import check_minimum, exactly, hostile_matrix, in_some_precision
from torchopt_lab import Status
from torchopt_lab.cutting import Domain
from torchopt_lab.modules import CuttingPlanes

SEARCHES = ({}, {"sample_size": 5}, {"method": "exact"}, {"backend": "highs"}, {})


def best_theta(X, y, power, limit):
    if not X.size:
        return np.empty(0)
    size = np.abs(y).max() or 1.0
    units = size / np.where(X.any(0), np.abs(X).max(0), size)
    X, y, reach = (X * units / size).astype(float), (y / size).astype(float), (limit / units).astype(float)
    if power == 2:
        return units * lsq_linear(X, y, (-reach, reach), method="bvls").x.clip(-reach, reach)
    identity, bounds = np.eye(len(y)), [*zip(-reach, reach, strict=True)] + [(0, None)] * (2 * len(y))
    cost = np.repeat([0, 1], [len(units), 2 * len(y)])
    found = linprog(cost, A_eq=np.hstack([X, identity, -identity]), b_eq=y, bounds=bounds).x
    return units * (0 if found is None else found[: len(units)].clip(-reach, reach))


def check_random_problem(seed, power):
    """Checks one problem, whose loss is |error|^power, and returns its status."""
    generator = np.random.default_rng(seed)
    whole, real = int(generator.integers(2, 4)), int(generator.integers(0, 4))
    X = hostile_matrix(generator, generator.integers(8, 25), whole + real)
    planted = X @ generator.standard_normal(whole + real)
    y = planted + generator.choice([1e-3, 1]) * planted.std() * generator.standard_normal(len(X))
    low, most = -int(whole == 2), int(generator.integers(1, 4))
    limit = generator.choice([1.0, 100.0, 1e9, np.inf])
    X, y = in_some_precision(seed, X, y)

    row = [[1] * whole + [0] * real]
    domain = Domain(whole, real, integer_bounds=(low, 1), continuous_bounds=(-limit, limit), A_ub=row, b_ub=[most])
    layer = CuttingPlanes(
        lambda z, theta, X, y: (y - X @ torch.cat([z, theta])).abs() ** power,
        domain,
        max_iter=60,
        **SEARCHES[seed % 5],
    )
    result = layer.solve(X, y)
    stored, X, y = torch.finfo(X.dtype).eps, exactly(X), exactly(y)

    def value(point):
        return (np.abs(y - X @ point) ** power).mean()

    choices = [np.array(z) for z in itertools.product(range(low, 2), repeat=whole) if sum(z) <= most]
    points = [np.append(z, best_theta(X[:, whole:], y - X[:, :whole] @ z, power, limit)) for z in choices]
    point = exactly(torch.cat(result.solution))
    assert any((point[:whole] == z).all() for z in choices) and (np.abs(point[whole:]) <= limit).all()
    errors = stored * np.abs(X[:, whole:]) @ np.abs(point[whole:]) + 1e-15 * (np.abs(X) @ np.abs(point) + np.abs(y))
    rounding = ((np.abs(y - X @ point) + errors) ** power).mean() - value(point) * (1 - stored)
    check_minimum(result, value(point), min(map(value, points)), 1e-4, rounding)
    return Status(result.status.item())


def best_in_ball(X, y, radius):
    """Ridge regression, with the least penalty that keeps the weights in the ball."""
    left, values, right = np.linalg.svd(X.astype(float), full_matrices=False)
    ridges = (values.max(initial=0) ** 2 or 1.0) * np.logspace(-30, 20, 5000)[:, None]
    weights = (values * (y.astype(float) @ left) / (values**2 + ridges)) @ right
    inside = np.linalg.norm(weights, axis=1) <= radius
    edge = weights[max(inside.argmax() - 1, 0)]
    return edge * min(radius / (np.linalg.norm(edge) or 1.0), 1)


def check_random_subsets(seed):
    """Checks a choice of two columns, which constraints link to their weights, and returns its status."""
    generator = np.random.default_rng(seed)
    X, ball = hostile_matrix(generator, generator.integers(8, 25), 3), seed % 2
    planted = X @ generator.standard_normal(3)
    X, y = in_some_precision(seed, X, planted + planted.std() * generator.standard_normal(len(X)))
    limit, identity = generator.choice([0.5, 10.0, 1e4, 1e8]), np.eye(3)
    links = np.block([[-limit * identity, identity], [-limit * identity, -identity], [np.ones(3), np.zeros(3)]])
    within = (lambda z, theta: theta.square().sum() - 0.25) if ball else None
    domain = Domain(3, 3, A_ub=links, b_ub=[0] * 6 + [2], constraints=within)
    result = CuttingPlanes(
        lambda z, theta, X, y: (y - X @ theta) ** 2, domain, max_iter=60, **SEARCHES[seed % 5]
    ).solve(X, y)

    stored, X, y = torch.finfo(X.dtype).eps, exactly(X), exactly(y)
    z, theta = map(exactly, result.solution)
    slack = 1e-8 + stored
    assert np.isin(z, (0, 1)).all() and z.sum() <= 2
    assert (np.abs(theta) <= limit * z + slack * np.abs(theta).max()).all() and ball * theta @ theta <= 0.25 + slack
    parts = [X[:, pair] for pair in itertools.combinations(range(3), 2)]
    fits = [part @ (best_in_ball(part, y, 0.5) if ball else best_theta(part, y, 2, limit)) for part in parts]
    achieved, errors = ((y - X @ theta) ** 2).mean(), (stored + 1e-15) * np.abs(X) @ np.abs(theta)
    rounding = ((np.abs(y - X @ theta) + errors) ** 2).mean() - achieved * (1 - stored)
    check_minimum(result, achieved, min(((y - fit) ** 2).mean() for fit in fits), 1e-4, rounding)
    return Status(result.status.item())


def check_random_cardinality(seed):
    """Checks a choice of two of five columns and a free one, and returns its status."""
    generator = np.random.default_rng(seed)
    X = hostile_matrix(generator, generator.integers(8, 25), 6)
    planted = X @ generator.standard_normal(6)
    X, y = in_some_precision(seed, X, planted + planted.std() * generator.standard_normal(len(X)))
    limit = generator.choice([0.5, 10.0, 1e4, 1e8])
    domain = Domain(0, 6, continuous_bounds=(-limit, limit), cardinality=2, cardinality_of=range(5))
    layer = CuttingPlanes(lambda z, theta, X, y: (y - X @ theta) ** 2, domain, max_iter=12, **SEARCHES[seed % 5])
    result = layer.solve(X, y)

    stored, X, y, theta = torch.finfo(X.dtype).eps, exactly(X), exactly(y), exactly(result.solution.continuous)
    assert np.count_nonzero(theta[:5]) <= 2 and (np.abs(theta) <= limit).all()
    parts = [X[:, [*pair, 5]] for pair in itertools.combinations(range(5), 2)]
    best = min(((y - part @ best_theta(part, y, 2, limit)) ** 2).mean() for part in parts)
    achieved, errors = ((y - X @ theta) ** 2).mean(), (stored + 1e-15) * np.abs(X) @ np.abs(theta)
    rounding = ((np.abs(y - X @ theta) + errors) ** 2).mean() - achieved * (1 - stored)
    check_minimum(result, achieved, best, 1e-4, rounding)
    return Status(result.status.item())


def test_cardinality(seed):
    check_random_cardinality(seed)


def test_redundant_equalities(seed):
    """A projection onto two equalities, which are given with three scaled combinations of themselves."""
    generator = np.random.default_rng(seed)
    unit, rows = 10.0 ** generator.integers(-6, 7), generator.standard_normal((2, 5))
    inside, target = unit * generator.standard_normal((2, 5))
    mixed = np.vstack([np.eye(2), generator.integers(-2, 3, (3, 2))]) * 10.0 ** generator.integers(-5, 6, (5, 1))
    A = generator.permutation(mixed) @ rows
    limit = unit * generator.choice([100.0, 1e9, np.inf])
    domain = Domain(0, 5, continuous_bounds=(-limit, limit), A_eq=A, b_eq=A @ inside)
    layer = CuttingPlanes(lambda z, theta, y: (theta - y).square().sum(1), domain, max_iter=60, **SEARCHES[seed % 5])
    result = layer.solve(torch.from_numpy(target[None]))

    theta, best = result.solution.continuous.numpy(), target - np.linalg.pinv(rows) @ rows @ (target - inside)
    assert result.status == Status.OPTIMAL and np.abs(theta - best).max() <= 1e-7 * unit
    check_minimum(result, ((theta - target) ** 2).sum(), ((best - target) ** 2).sum(), 1e-4, 1e-9 * unit**2)


def test_linking_and_convex_constraints(seed):
    check_random_subsets(seed)


def test_regression(seed):
    check_random_problem(seed, 2 if seed % 4 else 1)


def test_most_problems_are_proved():
    assert sum(check_random_problem(seed, 2) == Status.OPTIMAL for seed in range(42, 48)) >= 5


@pytest.mark.parametrize(("found", "power"), [(55, 2), (59, 2), (109, 2), (340, 1)])
def test_problems_that_once_misled_the_backends(found, power):
    assert check_random_problem(found, power) == Status.OPTIMAL
