import math

import pytest
import torch

from tests.contract.case import learnable
from tests.knapsack.instances import enumerated
from torchopt_lab.datasets.knapsacks import published_instance
from torchopt_lab.modules import StochasticKnapsack


@pytest.mark.parametrize("method", ["auto", "hybrid"])
def test_interpolation_is_the_difference_from_one_perturbed_solve(method):
    rewards, scenarios = published_instance(20, 6)
    incoming = torch.tensor([3.0, -2, -3, 1, 2, -1], dtype=torch.float64)
    leaf = rewards.clone().requires_grad_()
    choice = StochasticKnapsack(70, 4, method=method, surrogate="interpolation", smoothing=5)(leaf, scenarios)
    choice.backward(incoming)
    moved = enumerated(rewards - 5 * incoming, scenarios, 70, 4)[1]
    assert leaf.grad.any() and torch.allclose(leaf.grad, (choice - moved) / 5)


def test_perturbation_is_the_gradient_of_the_expected_choice():
    # One item, taken when its noisy reward passes penalty * (weight - capacity) = 2.
    rewards, scenarios = learnable(torch.full((40, 1), 2.5)), learnable([[4.0]])
    layer = StochasticKnapsack(learnable(3.0), learnable(2.0), surrogate="perturbation", smoothing=2, draws=300)
    layer(rewards, scenarios).mean().backward()
    density = math.exp(-((0.5 / 2) ** 2) / 2) / math.sqrt(2 * math.pi) / 2
    found = [tensor.grad.sum().item() for tensor in (rewards, scenarios, layer.capacity, layer.penalty)]
    assert found == pytest.approx([density, -2 * density, 2 * density, -density], rel=0.06)


@pytest.mark.parametrize("surrogate", ["interpolation", "perturbation"])
def test_training_finds_rewards_that_give_the_wanted_choice(surrogate):
    truth, scenarios = published_instance(20, 6)
    layer = StochasticKnapsack(70, 4, surrogate=surrogate, smoothing=5)
    wanted, rewards = layer(truth, scenarios), learnable(30 - truth)
    optimiser = torch.optim.Adam([rewards], lr=0.5)
    assert not torch.equal(layer(rewards, scenarios), wanted)
    for _ in range(40):
        optimiser.zero_grad()
        (layer(rewards, scenarios) * (1 - 2 * wanted)).sum().backward()
        optimiser.step()
    assert torch.equal(layer(rewards, scenarios), wanted)
