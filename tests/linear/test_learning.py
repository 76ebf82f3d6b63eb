import math

import pytest
import torch

from tests.contract.case import learnable
from tests.knapsack.instances import enumerated, value
from tests.linear.programs import best_of, every_packing, every_path, packing, paths, uniform
from torchopt_lab import InputError
from torchopt_lab.datasets.knapsacks import published_instance
from torchopt_lab.linear import regret
from torchopt_lab.modules import Interpolated, LinearProgram, Perturbed, SPOPlusLoss, StochasticKnapsack

senses = pytest.mark.parametrize("maximize", [False, True])


def program(maximize):
    return LinearProgram(packing() if maximize else paths(), maximize), every_packing() if maximize else every_path()


@senses
@pytest.mark.parametrize("known", [False, True])
def test_spo_plus_and_regret_against_the_papers_formulas(maximize, known):
    layer, points = program(maximize)
    predicted, true = uniform(0, 2, 9, points.shape[1])
    sign, best, leaf = 1 - 2 * maximize, best_of(points, true, maximize), predicted.clone().requires_grad_()
    losses = (sign * (true - 2 * predicted) @ points.T).amax(1) + sign * ((2 * predicted - true) * best).sum(1)
    found = SPOPlusLoss(layer)(leaf, true, best if known else None)
    found.backward()
    torch.testing.assert_close(found, losses.mean())
    torch.testing.assert_close(leaf.grad, 2 * sign * (best - best_of(points, 2 * predicted - true, maximize)) / 9)
    lost = regret(layer, predicted, true, best if known else None)
    torch.testing.assert_close(lost, sign * (true * (best_of(points, predicted, maximize) - best)).sum(1))
    assert lost.any() and (lost >= 0).all() and (lost <= losses + 1e-12).all()


def test_a_knapsacks_penalty_counts_in_its_loss_and_regret():
    (true, scenarios), predicted = published_instance(20, 6), 12 * uniform(0, 6)
    layer, terms = Interpolated(StochasticKnapsack(70, 1.5)), (scenarios, 70, 1.5)
    (most, best), made = enumerated(true, *terms), enumerated(predicted, *terms)[1]
    assert made.sum() > best.sum()
    torch.testing.assert_close(regret(layer, predicted, true, inputs=(scenarios,)), most - value(made, true, *terms))
    expected = enumerated(2 * predicted - true, *terms)[0] - value(best, 2 * predicted - true, *terms)
    torch.testing.assert_close(SPOPlusLoss(layer)(predicted, true, inputs=(scenarios,)), expected)


@senses
def test_interpolation_is_the_difference_from_one_more_solve(maximize):
    layer, points = program(maximize)
    (costs, incoming), step = uniform(0, 2, 5, points.shape[1]), -3 if maximize else 3
    found = Interpolated(layer, smoothing=3)(leaf := costs.clone().requires_grad_())
    found.backward(incoming)
    assert torch.equal(found, best_of(points, costs, maximize)) and leaf.grad.any()
    torch.testing.assert_close(leaf.grad, (best_of(points, costs + step * incoming, maximize) - found) / step)


@senses
def test_perturbation_is_the_gradient_of_the_expected_decision_from_one_call(maximize):
    shapes = []

    def step(costs, edge, *, height):
        shapes.append(costs.shape)
        return height * (costs > edge if maximize else costs < edge)

    costs, height = learnable([2.5]), learnable(3.0)
    layer = Perturbed(step, smoothing=2, draws=4000, maximize=maximize)
    found = layer(costs, torch.full((10, 1), 2.0), height=height)
    found.mean().backward()
    density = math.exp(-((0.5 / 2) ** 2) / 2) / math.sqrt(2 * math.pi) / 2
    assert costs.grad.item() == pytest.approx(3 * density * (2 * maximize - 1), rel=0.04)
    assert shapes == [(1,), (4000, 10, 1)] and height.grad.item() == pytest.approx(float(maximize))


@pytest.mark.parametrize(("wrapper", "name"), [(Perturbed, "perturbation"), (Interpolated, "interpolation")])
@pytest.mark.parametrize("shared", [False, True])
def test_the_knapsacks_own_surrogates_are_the_same(wrapper, name, shared):
    rewards, scenarios = 5 * uniform(0, 3, 6), 10 * uniform(1, 1 if shared else 3, 4, 6)
    capacity, found = torch.tensor([50.0, 80, 110]), []
    own = StochasticKnapsack(capacity, 2, surrogate=name, smoothing=5)
    for layer in (own, wrapper(StochasticKnapsack(capacity, 2), smoothing=5)):
        found += torch.autograd.grad(layer(leaf := learnable(rewards), scenarios), leaf, uniform(2, 3, 6) - 2)
    assert found[0].any()
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("wrapper", [Perturbed, Interpolated])
def test_training_on_regret_removes_it(wrapper):
    layer, true = wrapper(LinearProgram(paths())), uniform(0, 3, 12)
    predicted = learnable(3 - true / 4)
    optimiser = torch.optim.Adam([predicted], lr=0.1)
    assert regret(layer, predicted, true).min() > 0
    for _ in range(25):
        optimiser.zero_grad()
        regret(layer, predicted, true).sum().backward()
        optimiser.step()
    assert not regret(layer, predicted, true).any()


def test_an_overflow_is_passed_on():
    costs = learnable(uniform(0, 12))
    Interpolated(LinearProgram(paths()))(costs).backward(torch.full_like(costs, math.inf))
    assert costs.grad.isnan().all()


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: SPOPlusLoss(torch.sign), "Pass maximize"),
        (lambda: Interpolated(LinearProgram(paths()), maximize=True), "layer's own"),
        (lambda: Perturbed(paths()), "module or a function"),
        (lambda: Perturbed(torch.sign, maximize=True, draws=0), "draws"),
        (lambda: Perturbed(torch.argmax, maximize=True)(torch.ones(3)), "an entry for each cost"),
        (lambda: regret(torch.sign, torch.ones(3), torch.ones(1), maximize=True), "true has shape"),
        (lambda: regret(torch.mul, torch.ones(3), torch.ones(3), inputs=torch.ones(3), maximize=True), "a tuple"),
    ],
)
def test_refusals(attempt, cause):
    with pytest.raises(InputError, match=cause):
        attempt()
