"""What `auto` does beyond enumeration, and capacities and penalties over the batch."""

import pytest
import torch

from tests.knapsack.instances import awkward, enumerated, value
from tests.linear.programs import uniform
from torchopt_lab import InputError, Status
from torchopt_lab.datasets.knapsacks import published_instance
from torchopt_lab.knapsack import branching, solve
from torchopt_lab.modules import StochasticKnapsack


@pytest.fixture
def always_branching(monkeypatch):
    monkeypatch.setattr(solve, "is_small", lambda problems: False)
    monkeypatch.setattr(branching, "_FEW_ITEMS", 0)


def test_branching_on_awkward_problems(always_branching):
    for seed in range(200):
        problem = rewards, scenarios, *terms = awkward(seed)
        result = StochasticKnapsack(*terms).solve(rewards, scenarios)
        best, rounding = enumerated(*problem)[0], 1e-11 * rewards.abs().sum()
        assert result.status == Status.OPTIMAL and result.bound >= best - rounding, seed
        assert value(result.solution, *problem) >= best * (1 - 1e-4) - rounding, seed


@pytest.mark.parametrize("options", [{"max_iter": 1}, {"max_iter": 4}, {"max_iter": 9}, {"tol": 0.05}], ids=str)
def test_branching_that_ends_early_has_a_true_bound(options, always_branching, monkeypatch):
    monkeypatch.setattr(branching, "_STEP_WEIGHTS", 1)
    missed = 0
    for seed in range(15):
        problem = *published_instance(5, 13, seed), 130, 4
        result, best = StochasticKnapsack(130, 4, **options).solve(*problem[:2]), enumerated(*problem)[0]
        assert result.objective.item() == pytest.approx(value(result.solution, *problem).item())
        assert result.bound >= best - 1e-9
        missed += result.objective < best - 1e-9
    assert missed


def test_equal_items_are_not_tried_in_turn():
    result = StochasticKnapsack(30.25, 10, max_iter=1).solve(torch.ones(60), torch.full((2, 60), 1.5))
    assert result.status == Status.OPTIMAL and result.objective == 20


@pytest.mark.parametrize(
    ("items", "scenarios", "method"),
    [
        (5, uniform(1, 4, 5), "auto"),
        (5, uniform(1, 3, 4, 5), "auto"),
        (9, uniform(1, 1, 9).round(), "auto"),
        (13, uniform(1, 3, 4, 13), "auto"),
        (4, uniform(1, 4, 4), "exact"),
    ],
    ids=["enumeration", "own scenarios", "table", "branching", "cuts"],
)
def test_capacities_and_penalties_over_the_batch(items, scenarios, method):
    rewards, capacity, penalty = uniform(0, items), items / 2 * uniform(2, 2, 1), uniform(3, 3) / 3
    inputs = [part.clone().requires_grad_() for part in (rewards, scenarios, capacity, penalty)]
    found = StochasticKnapsack(*inputs[2:], method=method).solve(*inputs[:2]).objective
    each = inputs[1].expand(3, -1, -1)
    looped = [enumerated(inputs[0], each[j], inputs[2][i, 0], inputs[3][j])[0] for i in range(2) for j in range(3)]
    expected, incoming = torch.stack(looped).view(2, 3), uniform(4, 2, 3)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(own, inputs, incoming) for own in (found, expected)))


@pytest.mark.parametrize(("capacity", "cause"), [([1, -1, 1], "-1"), ([1, torch.nan, 1], "nan"), ([1, 1], "broadcast")])
def test_bad_capacities_are_refused(capacity, cause):
    with pytest.raises(InputError, match=cause):
        StochasticKnapsack(torch.tensor(capacity), 1)(torch.ones(3, 2), torch.ones(1, 2))
