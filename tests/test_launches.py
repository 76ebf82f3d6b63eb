"""Ceilings on what a GPU would launch and wait for, and the CPU's answers from the paths that only a device takes."""

from functools import partial

import pytest
import torch

from benchmarks import launches
from benchmarks.launches import normal
from tests.pretend_cuda import on, pretend_cuda
from torchopt_lab import modules
from torchopt_lab.bidding import solve as bidding
from torchopt_lab.completion import kernel, pattern, problem
from torchopt_lab.core.launches import HOST, moved_together
from torchopt_lab.core.nested import map_tensors
from torchopt_lab.datasets.matrices import planted
from torchopt_lab.linalg.small_systems import invert_positive_, solve_positive_
from torchopt_lab.maxcut import rounding
from torchopt_lab.subset import batch_search


@pytest.fixture(autouse=True)
def small_blocks_on_the_host(monkeypatch):
    """So that small inputs would show it if a device took the host's blocks."""
    for module in (kernel, pattern):
        monkeypatch.setattr(module, "BLOCK_ROWS", 256)


@pytest.mark.parametrize(("method", "waits"), [("als", 2), ("bayes", 2), ("implicit", 3)])
def test_a_sweep_of_completion(method, waits):
    steps = launches.completion(method, rows=1000, cols=60, missing=0.5, sweeps=7).steps
    assert len(steps) == 6
    assert max(step.operations for step in steps) <= 150
    assert max(step.synchronisations for step in steps) <= waits


@pytest.mark.parametrize("method", ["als", "bayes"])
def test_a_sweep_on_a_sample_waits_no_more(method, monkeypatch):
    monkeypatch.setattr(problem.Problem, "sample", lambda own: own.random_rows(0.5, 0))
    steps = launches.completion(method, rows=1000, cols=60, missing=0.5, sweeps=7).steps
    assert max(step.synchronisations for step in steps) == 2


def test_the_completion_layer_with_its_backward_pass():
    operations, synchronisations = launches.completion_layer(rows=1000, cols=100).whole
    assert operations <= 130 and synchronisations <= 2


def test_interpretable_completion():
    assert launches.interpretable(1000, 400, 100, ridge=0.1).whole.operations <= 1750
    rounds = launches.interpretable(1000, 400, 100, ridge=0.1, method="cutplanes", max_iter=3).steps
    assert max(step.operations for step in rounds) <= 70


@pytest.mark.parametrize(
    ("count", "large", "ceiling"),
    [
        pytest.param(partial(launches.regressions_batch, k=2), 256, (290, 22), id="enumerated regressions"),
        pytest.param(partial(launches.regressions_batch, method="swaps", distinct=8), 256, (500, 20), id="swaps"),
        pytest.param(partial(launches.knapsacks, items=14, surrogate="interpolation"), 32, (65, 12), id="branching"),
        pytest.param(partial(launches.knapsacks, items=8, surrogate="interpolation"), 128, (150, 12), id="enumeration"),
        pytest.param(launches.plain_knapsacks, 256, (330, 10), id="LinearProgram"),
        pytest.param(partial(launches.low_rank, distinct=4), 256, (4000, 90), id="LowRankCompletion"),
    ],
)
def test_a_larger_batch_takes_no_more(count, large, ceiling):
    few, many = count(8).whole, count(large).whole
    assert many.operations <= few.operations <= ceiling[0]
    assert many.synchronisations <= few.synchronisations <= ceiling[1]


def test_the_compiled_search_takes_one_copy_each_way_however_many_its_parts(monkeypatch):
    monkeypatch.setattr(batch_search, "_ENUMERATED_ELSEWHERE", 0)
    monkeypatch.setattr(batch_search, "_PART_ITEMS", 8)
    few, many = (launches.regressions_batch(count).whole for count in (8, 64))
    assert few == many and few.operations <= 270


def test_a_hard_replay_takes_no_more_for_more_rounds():
    short, long = (launches.bidder(rounds).whole for rounds in (20, 1100))
    assert short == long and long.operations <= 200


def test_a_small_graph_is_rounded_on_the_host():
    C = normal(30, 30)
    counts = launches.counted(partial(modules.MaxCutSDP().round, sweeps=5), C + C.T, normal(30, 4))
    assert counts.whole.operations <= 80


def assert_as_on_the_cpu(work, *inputs):
    expected = work(*inputs)
    with pretend_cuda():
        found, places = work(*on("cuda", inputs)), []
        map_tensors(lambda tensor: places.append(tensor.is_cuda) or tensor, found)
        found = on("cpu", found)
    assert all(places)
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("options", [{"method": "als"}, {}, {"noise": "per_column"}], ids=str)
def test_a_fit_in_several_of_a_devices_blocks_follows_the_cpu(options, monkeypatch):
    for module in (kernel, pattern):
        monkeypatch.setattr(module, "DEVICE_BLOCK_ROWS", 400)

    def fit(observed, row_features):
        layer = modules.MatrixCompletion(40, 3, row_features=row_features, tol=0.0, max_iter=6, **options)
        result = layer.to(row_features.device).fit(observed)
        steps = [(record.objective, record.error) for record in result.history]
        return result.solution.rows @ result.solution.cols.T, result.status, steps

    observed = planted(600, 40, 3, 0.85, noise=0.1, dtype=torch.float64).observed()
    assert_as_on_the_cpu(fit, observed, normal(600, 2))


def test_work_too_large_for_the_host_stays_on_the_device_with_the_same_answers(monkeypatch):
    for module in (bidding, rounding):
        monkeypatch.setattr(module, "_MOST_ON_HOST", 0)

    def replay(values, rivals):
        return modules.RoSBidder(5, budget=1.0).to(values.device).replay(values, rivals).solution

    assert_as_on_the_cpu(replay, *normal(2, 3, 5).abs())
    C = normal(8, 8)
    assert_as_on_the_cpu(partial(modules.MaxCutSDP().round, sweeps=3), C + C.T, normal(8, 3))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_device_solves_singular_systems(dtype):
    roots = normal(3000, 12, 12).to(dtype) * (torch.arange(12) < torch.arange(3000)[:, None, None] % 13)
    matrices = roots @ roots.mT
    rhs = matrices.sum(2)
    with pretend_cuda():
        solution = solve_positive_(matrices.permute(1, 2, 0).cuda(), rhs.T.cuda()).T.cpu()
        log_dets = invert_positive_(matrices.permute(1, 2, 0).cuda()).cpu()
    assert log_dets.isfinite().all()
    misfit = ((matrices @ solution[..., None])[..., 0] - rhs).norm(dim=1)
    assert (misfit <= torch.finfo(dtype).eps ** 0.4 * matrices.norm(dim=(1, 2))).all()


def test_tensors_of_any_shape_and_dtype_move_in_one_copy():
    parts = normal(3, 2).T, (torch.tensor(2**40 + 1), None), [normal(0), normal(4).float(), normal(2) > 0]
    with pretend_cuda() as device:
        there = on("cuda", parts)
        device.reset()
        back = moved_together(there, HOST)
        assert device.synchronisations == 1 and back[0].is_cpu
    torch.testing.assert_close(back, parts, rtol=0, atol=0)
