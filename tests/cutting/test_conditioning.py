"""Masters on which CBC alone proved wrong answers."""

import itertools
import math

import numpy as np
import pytest
import torch

from torchopt_lab import Status
from torchopt_lab.cutting import Domain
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
