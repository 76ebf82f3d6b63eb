import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from examples import learn_graph_weights
from tests.pretend_cuda import on, pretend_cuda
from torchopt_lab import InputError, LimitWarning, Status
from torchopt_lab.files.formats.graph import read_graph
from torchopt_lab.files.formats.sdpa import read_sdpa
from torchopt_lab.maxcut import cut_matrix, envelope
from torchopt_lab.maxcut.multiplicative_weights import ESTIMATORS, Exponent, diagonal_drift
from torchopt_lab.maxcut.problem import Costs, read_inputs
from torchopt_lab.modules import MaxCutSDP


def random_graph(seed, vertices, count, signed=True):
    generator = np.random.default_rng(seed)
    weights = generator.standard_normal(count) if signed else generator.uniform(0.5, 1.5, count)
    return torch.from_numpy(generator.integers(vertices, size=(2, count))), torch.from_numpy(weights), vertices


def assert_certified(C, result):
    C, V, duals = C.to_dense().numpy(), result.solution.numpy(), result.duals.numpy()
    slack = 1e-11 * np.abs(C).sum()
    np.testing.assert_allclose((V * V).sum(1), 1)
    assert result.objective.item() == pytest.approx(np.vdot(C @ V, V), abs=slack)
    assert result.bound.item() == pytest.approx(duals.sum(), abs=slack)
    assert np.linalg.eigvalsh(np.diag(duals) - C)[0] >= -slack


@settings(max_examples=30)
@given(st.integers(0, 999), st.integers(1, 11), st.integers(0, 40), st.sampled_from([1, None]), st.integers(-30, 30))
def test_no_cut_beats_the_bound(seed, vertices, count, max_iter, exponent):
    C = cut_matrix(*random_graph(seed, vertices, count)) * 10.0**exponent
    dense, layer = C.to_dense(), MaxCutSDP(max_iter=max_iter)
    given_C = C if seed % 2 else dense
    result, signs = layer.solve(given_C), torch.tensor(list(itertools.product([1.0, -1.0], repeat=vertices))).double()
    best, slack = (signs @ dense * signs).sum(1).max(), 1e-12 * dense.abs().sum()
    assert_certified(C, result)
    assert best <= result.bound + slack and (max_iter or (result.status == Status.OPTIMAL and result.gap <= 1e-6))
    cut = layer.round(given_C, result.solution, sweeps=10)
    assert abs(cut.value - cut.signs @ dense @ cut.signs) <= slack and cut.value <= best + slack
    assert (cut.signs * (dense @ cut.signs) >= dense.diagonal() - 10 * slack).all()


@pytest.mark.parametrize(
    ("name", "value", "least_cut"),
    [
        ("G11", 629.1648, 0.97 * 564),
        ("G14", 3191.567, 0.99 * 3064),
        ("G48", 6000, 6000),
        ("G51", 4006.2555, 0.99 * 3848),
    ],
)
def test_gset(data, name, value, least_cut):
    C, layer = cut_matrix(*read_graph(data / f"gset/{name}.txt")[:3]), MaxCutSDP()
    result = layer.solve(C)
    assert result.status == Status.OPTIMAL and result.objective.item() == pytest.approx(value, rel=2e-7)
    assert least_cut <= layer.round(C, result.solution).value <= result.bound


@pytest.mark.parametrize(("name", "value"), [("mcp100", 226.1574), ("mcp124-1", 141.9905), ("mcp500-1", 598.1485)])
def test_sdplib(data, name, value):
    (C,) = read_sdpa(data / f"sdplib/{name}.dat-s").C
    result = MaxCutSDP().solve(C)
    assert_certified(C, result)
    assert result.status == Status.OPTIMAL and result.objective.item() == pytest.approx(value, abs=1e-4)


def test_known_values_in_one_batch():
    complete, bipartite = 1 - torch.eye(8), torch.block_diag(torch.ones(3, 3), torch.ones(5, 5)).neg() + 1
    weights = torch.stack([complete, bipartite, 0 * complete, -complete]).double()
    C = (weights.sum(-1).diag_embed() - weights) / 4
    result = MaxCutSDP().solve(C)
    assert (result.status == Status.OPTIMAL).all() and result.objective.tolist() == pytest.approx(
        [16, 15, 0, 0], abs=1e-6
    )
    assert MaxCutSDP().round(C, result.solution, sweeps=3).value.tolist() == [16, 15, 0, 0]


def test_hyperplanes_keep_their_guarantee_and_rounding_improves_on_them():
    C = cut_matrix(*random_graph(0, 60, 300, signed=False))
    result = MaxCutSDP().solve(scipy.sparse.csr_array(C.to_dense().numpy()))
    signs = np.sign(result.solution.numpy() @ np.random.default_rng(0).standard_normal((result.solution.shape[1], 200)))
    mean = (C.to_dense().numpy() @ signs * signs).sum(0).mean()
    assert 0.878 * result.objective <= mean < MaxCutSDP().round(C, result.solution, trials=1, sweeps=0).value


def test_ranks_limits_and_warm_starts():
    C = cut_matrix(*random_graph(1, 80, 600))
    cold, narrow = MaxCutSDP().solve(C), MaxCutSDP(rank=1).solve(C)
    warm, from_cut = (MaxCutSDP().solve(C, warm_start=V) for V in (cold.solution, torch.ones(80, 1)))
    for result in (narrow, warm, from_cut):
        assert result.status == Status.OPTIMAL and result.objective.item() == pytest.approx(cold.objective.item())
    assert warm.iterations < cold.iterations and 1 < narrow.solution.shape[1] < cold.solution.shape[1]
    stuck = MaxCutSDP(tol=0).solve(C)
    assert stuck.status == Status.LIMIT and stuck.stalled and stuck.gap < 1e-10
    with pytest.warns(LimitWarning):
        MaxCutSDP(time_limit=0)(C)


@pytest.mark.parametrize("count", [300, 1500])
def test_the_envelope_tells_definite_from_indefinite(count, monkeypatch):
    monkeypatch.setattr(envelope, "_PANEL", 32)
    costs = Costs(read_inputs(cut_matrix(*random_graph(0, 250, count))))
    top, test = np.linalg.eigvalsh(costs.matrix.to_dense())[-1], envelope.Envelope(*costs.entries, 250)
    assert [test.is_positive(torch.ones(250).double() * (top + shift)) for shift in (-1e-9, 1e-9)] == [False, True]


def test_an_estimated_bound_is_labelled(monkeypatch):
    monkeypatch.setattr(envelope, "_MAX_HEIGHT", 10)
    C = cut_matrix(*random_graph(0, 200, 800))
    result = MaxCutSDP().solve(C)
    assert result.estimated and result.status == Status.CONVERGED and result.gap <= 1e-6
    assert_certified(C, result)


def test_sparse_input_stays_sparse():
    class Small(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            output = operation(*args, **(kwargs or {}))
            dense = (leaf for leaf in tree_leaves(output) if getattr(leaf, "layout", None) == torch.strided)
            assert all(leaf.numel() < 3e6 for leaf in dense), operation
            return output

    edges, weights, vertices = random_graph(0, 10_000, 20_000, signed=False)
    with Small():
        C, layer = cut_matrix(edges, weights.requires_grad_(), vertices), MaxCutSDP(tol=1e-2)
        result = layer.solve(C)
        assert layer.round(C, result.solution, trials=4, sweeps=2).value < result.bound
    with Small():
        result.objective.backward()
    V = result.solution.detach()
    assert result.gap <= 1e-2
    torch.testing.assert_close(weights.grad, (1 - (V[edges[0]] * V[edges[1]]).sum(1)) / 2)


def test_the_factors_gradient_matches_finite_differences():
    edges, weights, vertices = random_graph(2, 20, 90)
    change, target = random_graph(3, 20, 90)[1], cut_matrix(*random_graph(4, 20, 90)).to_dense()

    def loss(step, tol):
        V = MaxCutSDP(tol=tol)(cut_matrix(edges, weights + step * change, vertices))
        return (V @ V.T * target).sum()

    exact = torch.autograd.functional.jacobian(lambda step: loss(step, 1e-6), torch.zeros((), dtype=torch.float64))
    assert exact.item() == pytest.approx((loss(1e-5, 1e-12) - loss(-1e-5, 1e-12)).item() / 2e-5, rel=1e-4)


def test_a_disconnected_graph_gets_a_damped_gradient():
    C = torch.block_diag(-torch.ones(3, 3), -torch.ones(3, 3), torch.zeros(1, 1)).requires_grad_()
    V = MaxCutSDP()(C)
    with pytest.warns(RuntimeWarning, match="disconnected"):
        (V[0] @ V[4] + V[1] @ V[6]).backward()
    assert 0 < C.grad.abs().max() < 1e4


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_multiplicative_weights(estimator):
    C = cut_matrix(*random_graph(0, 40, 70, signed=False))
    with pretend_cuda():
        MaxCutSDP(method="multiplicative-weights", estimator=estimator, max_iter=1).solve(C.cuda())
    result = MaxCutSDP(method="multiplicative-weights", estimator=estimator, tol=2e-2).solve(C)
    assert_certified(C, result)
    assert result.status == Status.OPTIMAL and result.objective < MaxCutSDP().solve(C).objective < result.bound


def test_exponentials_and_their_derivative_match_scipy():
    costs, generator = Costs(read_inputs(cut_matrix(*random_graph(0, 6, 20)))), np.random.default_rng(0)
    Y, change = (Exponent(costs, tau, torch.from_numpy(generator.random((1, 6, 1))) * tau, 4.0) for tau in (3.0, 0.5))
    eye = torch.eye(6).double()[None]
    exponential, derivative = scipy.linalg.expm_frechet(Y.times(eye)[0], change.times(eye)[0])
    np.testing.assert_allclose(Y.exp_times(1.0, eye)[0], exponential, atol=1e-5)
    mean = sum(diagonal_drift(Y, change, generator, 1000) for _ in range(60)).flatten() / 60
    np.testing.assert_allclose(mean, derivative.diagonal() / 2, atol=0.05 * np.abs(derivative).max())


def test_bad_input():
    upper = torch.ones(3, 3).triu()
    for call, message in [
        (lambda: MaxCutSDP()(upper), r"C\[0, 1\] differs"),
        (lambda: MaxCutSDP()(upper.to_sparse()), r"C\[0, 1\] differs"),
        (lambda: MaxCutSDP()(torch.ones(2, 3)), "square"),
        (lambda: MaxCutSDP()(cut_matrix([[0], [1]], [1.0], 2 * 10**9)), "GB"),
        (lambda: MaxCutSDP().round(torch.eye(3), torch.ones(2, 2)), "a row for each"),
        (lambda: MaxCutSDP(estimator="exact"), "estimator"),
        (lambda: cut_matrix([[0], [3]], [1.0], 3), "index 3"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_the_example_learns():
    with torch.random.fork_rng():
        before, after = learn_graph_weights.main(steps=30, batch=8)
    assert before < 0.75 < 0.9 < after


def test_a_dense_matrix_too_large_is_refused_unread():
    with pytest.raises(InputError, match=r"GB.*sparse"):
        MaxCutSDP()(torch.ones(1).expand(10**7, 10**7))


def test_a_sparse_graph_is_solved_and_rounded_on_another_device():
    edges, weights, vertices = random_graph(0, 3000, 6000, signed=False)
    with pretend_cuda():
        C, layer = cut_matrix(*on("cuda", (edges, weights)), vertices), MaxCutSDP(tol=1e-2)
        result = layer.solve(C)
        assert result.solution.is_cuda and layer.round(C, result.solution, trials=4, sweeps=2).value < result.bound
