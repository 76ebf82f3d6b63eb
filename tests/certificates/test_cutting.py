"""Mixed-integer regression: every z is enumerated, SciPy finds its theta, and long double scores the pair."""

import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import linprog, lsq_linear

from tests.certificates.hunt import check_minimum, exactly, hostile_matrix, in_some_precision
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


def hunt(seed, power):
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


def test_regression(seed):
    hunt(seed, 2 if seed % 4 else 1)


def test_most_problems_are_proved():
    assert sum(hunt(seed, 2) == Status.OPTIMAL for seed in range(40, 52)) >= 11


@pytest.mark.parametrize("found", [55, 59, 109])
def test_problems_on_which_far_cuts_misled_the_backends(found):
    assert hunt(found, 2) == Status.OPTIMAL
