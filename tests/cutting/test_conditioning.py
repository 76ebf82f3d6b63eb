"""Masters that are hard on a backend: some once proved wrong answers, and others none."""

import itertools
import math

import numpy as np
import pytest
import torch

from torchopt_lab import Status
from torchopt_lab.cutting import Domain
from torchopt_lab.mip.cbc import Cbc
from torchopt_lab.mip.highs import Highs
from torchopt_lab.modules import CuttingPlanes


@pytest.mark.parametrize("seed", [16, 24])
def test_rounding_in_the_slope_of_a_free_variable_proves_nothing_wrong(seed):
    generator = np.random.default_rng(seed)
    whole, real = (int(generator.integers(1, 4)) for _ in range(2))
    X = generator.normal(size=(25, whole + real))
    y = X @ generator.normal(size=whole + real) * 2 + generator.normal(size=25) * (seed == 16)
    targets = y[:, None] - X[:, :whole] @ np.array(list(itertools.product(range(-2, 3), repeat=whole))).T
    optimum = np.linalg.lstsq(X[:, whole:], targets, rcond=None)[1].min() / 25

    domain = Domain(whole, real, integer_bounds=(-2, 2))
    layer = CuttingPlanes(lambda z, theta, X, y: (y - X @ torch.cat([z, theta])).square(), domain)
    result = layer.solve(torch.from_numpy(X), torch.from_numpy(y))
    assert result.status == Status.OPTIMAL
    assert result.bound <= optimum * (1 + 1e-9)
    assert result.objective.item() == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize(
    ("limit", "constraint", "optimum"),
    [
        (1e9, {}, -2e9),
        (1e25, {}, -2e25),
        (1e9, {"A_eq": [[0, 1, 1]], "b_eq": [1.5e9]}, 1.5e9),
        (1e9, {"A_eq": [[0, 1, 1]], "b_eq": [3e9]}, math.inf),
    ],
)
def test_huge_bounds_still_hold(limit, constraint, optimum):
    domain = Domain(1, 2, continuous_bounds=(-limit, limit), **constraint)
    result = CuttingPlanes(lambda z, theta, y: y * (z + theta.sum()), domain).solve(torch.ones(3).double())
    assert result.status == (Status.INFEASIBLE if optimum == math.inf else Status.OPTIMAL)
    assert result.objective.item() == pytest.approx(optimum, rel=1e-4)


def test_an_absolute_loss_needs_few_rounds():
    data = torch.randn(100, 11, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    domain = Domain(2, 8, continuous_bounds=(-5, 5))
    layer = CuttingPlanes(lambda z, theta, X, y: (y - X @ torch.cat([z, theta])).abs(), domain, max_iter=30)
    assert layer.solve(data[:, 1:], data[:, 0]).status == Status.OPTIMAL


def test_cbc_does_not_take_slowly_tightening_bounds_for_infeasibility():
    backend = Cbc(4, 1)
    backend.add(np.array([[0, 1, -1, 0], [0, -1, 0.999, 0], [1, 0, 0, -1]]), np.array([-1.0, 0, 0]))
    reply = backend.solve(np.array([0, -1e4, -1e4, -1]), np.array([1, 1e4, 1e4, 1]), relax=False, gap=0.0, seconds=20)
    assert reply.status == Status.OPTIMAL


def test_cbc_follows_a_slight_slope_along_a_wide_variable():
    rows = [
        [0.00141, -0.000131, 3.39, -4.95e-6, -3.37e-6, -1],
        [-0.84, -0.00792, -422, 29.3, -495, -1],
        [-0.148, -0.00192, -12, 123, -2.28, -1],
    ]
    lower, upper = np.array([[0, 0, 0, -52.76, -2146, -1], [1, 1, 1, 52.5, 2217, -5e-5]])
    bounds = []
    for backend in (Cbc(6, 3), Highs(6, 3)):
        backend.add(np.array(rows), np.array([0.0, 8040, 599]))
        bounds.append(backend.solve(lower, upper, relax=False, gap=0.0, seconds=20).bound)
    assert bounds[0] == pytest.approx(bounds[1], abs=1e-6)
