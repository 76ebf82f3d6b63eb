"""Knapsack certificates against enumeration in long double."""

import itertools

import numpy as np
import torch

from tests.certificates.hostile import check_maximum, exactly, hostile_matrix, in_some_precision
from torchopt_lab import Status
from torchopt_lab.knapsack import branching, solve
from torchopt_lab.modules import StochasticKnapsack

SEARCHES = (
    {"method": "hybrid"},
    {"method": "hybrid", "sample_size": 3},
    {"method": "exact"},
    {"method": "hybrid", "backend": "highs"},
)


def check_random_problem(seed, **options):
    """Checks one problem and returns its status."""
    generator = np.random.default_rng(seed)
    count, items = generator.integers(4, 30), generator.integers(2, 9)
    scenarios = hostile_matrix(generator, count, items)
    if generator.random() < 0.7:
        scenarios = np.abs(scenarios)
    sizes, money = np.abs(scenarios).mean(0), 10 ** generator.uniform(-8, 8)
    # Rewards in proportion to the weights make many choices nearly as good as the best.
    spread = generator.choice([0, 1e-3, 1]) * generator.standard_normal(items)
    rewards = money * (1 + spread) * (sizes if generator.random() < 0.7 else sizes.mean())
    capacity = float(sizes @ generator.random(items) * (generator.random() < 0.9))
    penalty, tol = money * 10 ** generator.uniform(-0.5, generator.choice([1, 9])), generator.choice([1e-4, 1e-7])
    rewards, scenarios = in_some_precision(seed, rewards, scenarios)

    result = StochasticKnapsack(capacity, penalty, tol=tol, max_iter=300, **options).solve(rewards, scenarios)
    stored, rewards, scenarios = torch.finfo(rewards.dtype).eps, exactly(rewards), exactly(scenarios)
    choice = exactly(result.solution)
    assert np.isin(choice, (0, 1)).all()
    choices = np.array([choice, *itertools.product((0, 1), repeat=items)])
    loads = choices @ scenarios.T
    values = choices @ rewards - penalty * np.maximum(loads - capacity, 0).mean(1)
    sums = choices @ np.abs(rewards) + penalty * (choices @ np.abs(scenarios.T) * (loads > 0.999 * capacity)).mean(1)
    rounding = stored * abs(values.max()) + 1e-14 * sums[[0, values.argmax()]].max()
    # The gap of a nearly worthless knapsack is relative to its smallest reward.
    negligible = 1e-3 * np.abs(rewards[rewards != 0]).min(initial=np.inf) if rewards.any() else 0
    check_maximum(result, values[0], values.max(), tol, rounding + tol * negligible * (abs(values[0]) < negligible))
    return Status(result.status.item())


def test_enumeration(seed):
    assert check_random_problem(seed) == Status.OPTIMAL


def test_cutting_planes(seed):
    assert check_random_problem(seed, **SEARCHES[seed % 4]) == Status.OPTIMAL


def test_branch_and_bound(seed, monkeypatch):
    monkeypatch.setattr(solve, "is_small", lambda problems: False)
    monkeypatch.setattr(branching, "_FEW_ITEMS", 0)
    assert check_random_problem(seed) == Status.OPTIMAL
