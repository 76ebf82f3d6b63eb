import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow
from torch.testing import assert_close

from examples import segment_image
from torchopt_lab import InputError, Status
from torchopt_lab.decomposable import Terms, minimize_submodular


def modular(count):
    return Terms(lambda chosen, price: chosen[:, 0] * price, np.arange(count)[:, None], [()])


def cut(chosen, weight):
    return weight * (chosen[:, 0] != chosen[:, 1])


def concave(chosen, weights):
    return 1 + (chosen * weights).sum(1).sqrt()


@pytest.mark.parametrize(("method", "examples"), [("bundle", 10), ("selective", 2)])
def test_brute_force(method, examples):
    sets = (torch.arange(2**14)[:, None] >> torch.arange(14) & 1).double()

    @settings(max_examples=examples)
    @given(st.integers(0, 1000), st.sampled_from([-0.4, 0.0, 3.0]))
    def check(seed, mean):
        random = np.random.default_rng(seed)
        support = np.stack([random.choice(14, 3, replace=False) for _ in range(8)])
        prices, weights = torch.from_numpy(random.normal(mean, 1, 14)), torch.from_numpy(random.random((8, 3)))
        values = sets @ prices + sum(
            concave(sets[:, own], weight) for own, weight in zip(support, weights, strict=True)
        )
        terms = [modular(14), Terms(concave, support, [(3,)])]
        result = minimize_submodular(terms, prices.requires_grad_(), weights, method=method)
        assert result.status == Status.OPTIMAL and result.bound <= values.min() + 1e-12
        assert torch.equal(result.solution, sets[values.argmin()].bool())
        assert_close(result.objective, values.min())
        assert_close(torch.autograd.grad(result.objective, prices)[0], result.solution.double())

    check()


@settings(max_examples=12)
@given(st.integers(0, 1000), st.sampled_from([3, 20, 150]), st.booleans())
def test_minimum_cuts(seed, size, integer):
    random = np.random.default_rng(seed)
    edges = np.stack([random.choice(size, 2, replace=False) for _ in range(2 * size)])
    prices, weights = random.integers(-9, 10, size), random.integers(0, 4, len(edges))
    capacity = np.zeros((size + 2, size + 2), dtype=np.int32)
    np.add.at(capacity, tuple(edges.T), weights)
    capacity += capacity.T
    capacity[size, :size], capacity[:size, size + 1] = (-prices).clip(0), prices.clip(0)
    minimum = maximum_flow(sparse.csr_matrix(capacity), size, size + 1).flow_value + prices.clip(max=0).sum()
    result = minimize_submodular([modular(size), Terms(cut, edges, [()])], prices, weights, integer=integer)
    assert result.status == Status.OPTIMAL and result.objective == minimum and (result.gap == 0 or not integer)


def test_batches_and_the_empty_set():
    result = minimize_submodular([modular(2), Terms(cut, [0, 1], [()])], [[1.0, 2.0], [-3.0, 2.0]], [0.5, 9.0])
    assert result.solution.tolist() == [[False, False], [True, True]] and (result.status == Status.OPTIMAL).all()


def test_large_whole_numbers_are_not_rounded():
    terms = [modular(2), Terms(cut, [0, 1], [()])]
    result = minimize_submodular(terms, torch.tensor([2**25 + 1, -(2**25) - 2]), 2**26, integer=True)
    assert result.solution.all() and result.objective == result.bound == -1


@pytest.mark.parametrize("integer", [False, True])
def test_a_huge_weight_does_not_loosen_the_proof(integer):
    terms = [modular(4), Terms(cut, [[0, 1], [1, 2], [2, 3]], [()])]
    result = minimize_submodular(terms, [-9, 4, 7, -6], [1e15, 1, 1], integer=integer, max_iter=25)
    assert result.bound <= -9 and (result.objective == -9 or result.status == Status.LIMIT)


def test_refusals():
    with pytest.raises(InputError, match=r"Term 0 of terms\[1\] is not submodular"):
        minimize_submodular([modular(2), Terms(cut, [0, 1], [()])], [2.0, -2.0], -1.0)
    with pytest.raises(InputError, match="not whole numbers"):
        minimize_submodular(modular(2), [0.5, 1.0], integer=True)


def test_the_example_cleans_the_image():
    before, after = segment_image.main(size=16)
    assert after < before / 2


def test_float32_values_that_cancel_are_still_proved():
    prices = Terms(lambda chosen, price: (chosen[:, 0] * price).float(), [[0], [1]], shapes=[()])
    tie = Terms(lambda chosen: 1e4 * (chosen[:, 0] != chosen[:, 1]).float(), [0, 1])
    result = minimize_submodular([prices, tie], [1000.0, -1001.0])
    assert result.status == Status.OPTIMAL and result.solution.all() and -1.000001 <= result.bound <= -1
