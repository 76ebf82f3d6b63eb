"""Batches that outgrow the time or the memory."""

import os
import signal

import pytest
import torch

from tests.knapsack.instances import enumerated
from torchopt_lab import InputError, Status
from torchopt_lab.datasets.knapsacks import published_instance
from torchopt_lab.knapsack import enumeration, problem
from torchopt_lab.modules import StochasticKnapsack

ONE = torch.ones(())


@pytest.mark.parametrize("interrupt", [False, True])
def test_enumeration_stops_with_true_bounds(interrupt, monkeypatch):
    rewards, scenarios = published_instance(1024, 10)
    rewards = torch.stack([rewards, rewards - 12, -rewards])
    if interrupt:
        score = enumeration._best_choices
        monkeypatch.setattr(
            enumeration, "_best_choices", lambda *given: os.kill(os.getpid(), signal.SIGINT) or score(*given)
        )
    result = StochasticKnapsack(100, 4, time_limit=None if interrupt else 0).solve(rewards, scenarios)
    assert result.status.tolist() == [Status.OPTIMAL, Status.LIMIT, Status.OPTIMAL] and result.interrupted == interrupt
    assert result.objective[1] == 0 and not result.solution[1:].any() and result.gap[1] > 1
    assert result.bound[1] >= enumerated(rewards[1], scenarios, 100, 4)[0] > 0


@pytest.mark.parametrize("shapes", [((10**12, 3), (2, 3)), ((3,), (10**13, 3))])
def test_data_too_large_for_memory_are_refused(shapes):
    with pytest.raises(InputError, match=r"needs about .* GB"):
        StochasticKnapsack(1, 1)(*(ONE.expand(shape) for shape in shapes))


def test_too_many_draws_are_refused():
    layer = StochasticKnapsack(1, 1, surrogate="perturbation", draws=10**13)
    with pytest.raises(InputError, match="Lower draws"):
        layer(torch.ones(3, requires_grad=True), torch.ones(2, 3)).sum().backward()


def test_gradients_taken_in_parts_are_right(monkeypatch):
    monkeypatch.setattr(problem, "_CELLS", 6)
    rewards, scenarios = published_instance(7, 4)
    inputs = torch.stack([rewards, 3 * rewards]), scenarios, *torch.tensor([50.0, 1.5], dtype=torch.float64)
    assert torch.autograd.gradcheck(
        lambda rewards, scenarios, *numbers: StochasticKnapsack(*numbers).solve(rewards, scenarios).objective,
        [part.clone().requires_grad_() for part in inputs],
    )
