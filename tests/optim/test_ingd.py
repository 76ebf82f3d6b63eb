import copy
import io
import itertools
import math
import threading
from statistics import geometric_mean

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from examples import polish_network
from tests.pretend_cuda import pretend_cuda
from tests.shards import run_sharded
from torchopt_lab import InputError, LimitWarning, Status
from torchopt_lab.datasets.nonsmooth import Problem, least_deviations, standard_problems
from torchopt_lab.optim import INGD, cutting_plane
from torchopt_lab.optim.hull import Hull, shortest_weights
from torchopt_lab.optim.oracle import Oracle, Parameters
from torchopt_lab.optim.search import Search, Settings

PROBLEMS = standard_problems()
COARSE = {"radius": 0.1, "tol": 0.05}
METHODS = pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "bundle", "radius": 1e-3, "tol": 1e-2},
        {"method": "randomized", **COARSE},
        {"method": "cutting-plane", **COARSE},
        {"method": "cutting-plane", "weak_convexity": 1.0, **COARSE},
    ],
    ids=["hybrid", "bundle", "randomized", "sampling", "bisection"],
)


def solved(problem, dtype=torch.float64, **options):
    x, closure = problem.prepare(dtype)
    return INGD([x], **options).solve(closure)


def assert_certified(problem, result, radius=1e-6, tol=1e-4):
    certificate, points = result.certificate, result.certificate.points.to(result.solution).requires_grad_()
    (average,) = torch.autograd.grad(
        sum(w * problem.loss(y) for w, y in zip(certificate.weights, points, strict=True)), points
    )
    assert result.status == Status.CONVERGED
    assert certificate.weights.min() > 0 and certificate.weights.sum().item() == pytest.approx(1)
    assert (certificate.points - result.solution).norm(dim=1).max() == certificate.radius <= radius
    assert average.sum(0).norm().item() == pytest.approx(certificate.norm, abs=0.01 * tol) and certificate.norm <= tol


def test_five_problems_take_fewer_evaluations_than_pygranso():
    counts = []
    for problem in PROBLEMS.values():
        calls = itertools.count()
        result = solved(problem._replace(loss=lambda x, loss=problem.loss, calls=calls: loss(x) + 0 * next(calls)))
        counts.append(next(calls))
        assert_certified(problem, result)
        assert abs(result.objective - problem.minimum) < 1e-6 and result.certificate.evaluations == counts[-1]
    assert geometric_mean(counts) <= geometric_mean([52, 573, 922, 672, 1241])


@METHODS
def test_every_method_descends_certifies_and_resumes(options):
    problem = PROBLEMS["CB2"]
    whole = solved(problem, **options)
    assert_certified(problem, whole, options.get("radius", 1e-6), options.get("tol", 1e-4))
    assert (torch.stack([record.objective for record in whole.history]).diff() <= 0).all()
    x, closure = problem.prepare()
    (first := INGD([x], **options)).solve(closure, max_iter=4)
    torch.save(first.state_dict(), file := io.BytesIO())
    (second := INGD([x])).load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    while not second.finished:
        second.step(closure)
    assert_close(tuple(second.certificate[:5]), tuple(whole.certificate[:5]), rtol=0, atol=0)


@METHODS
def test_tensors_follow_the_parameters_and_global_random_state_is_left_alone(options):
    before = torch.get_rng_state()

    def closure():
        (loss := PROBLEMS["CB2"].loss(x)).backward()
        return loss

    with pretend_cuda(), torch.no_grad():
        x = PROBLEMS["CB2"].prepare()[0].cuda().requires_grad_()
        assert INGD([x], **options).solve(closure, max_iter=3).objective < 5.41
    assert torch.equal(torch.get_rng_state(), before)


@settings(max_examples=6)
@given(st.integers(0, 1000), st.integers(1, 3), st.sampled_from([1e-8, 1.0, 1e8]))
def test_least_deviations_and_their_gradient_match_the_linear_program(seed, size, scale):
    random = np.random.default_rng(seed)
    X, y = torch.from_numpy(random.standard_normal((9, size))), torch.from_numpy(random.standard_normal(9))
    minimum, duals = least_deviations(X.numpy(), y.numpy())
    problem = Problem(lambda w: scale * (X @ w - y).abs().sum(), [0.0] * size, minimum)
    w, closure = problem.prepare()
    result = (optimizer := INGD([w])).solve(closure)
    assert result.status == Status.CONVERGED and result.objective.item() / scale == pytest.approx(minimum, abs=1e-5)
    y.requires_grad_()
    for weight in optimizer.visit_certificate():
        (weight * problem.loss(w)).backward()
    assert (y.grad / scale).numpy() == pytest.approx(duals, abs=1e-3) and torch.equal(w, result.solution)


def test_float32_has_defaults_that_it_can_reach():
    assert_certified(PROBLEMS["CB2"], solved(PROBLEMS["CB2"], torch.float32), 1e-3, 2e-3)


@pytest.mark.parametrize("method", ["hybrid", "bundle"])
@pytest.mark.parametrize(("median", "offset"), [(2e3, 0), (2e8, 0), (2, 2e3)])
def test_a_large_float32_loss_is_not_certified_where_it_starts(method, median, offset):
    targets = median * torch.tensor([0.5, 1, 3])
    result = solved(Problem(lambda x: offset + (x - targets).abs().mean(), [0.0], 0), torch.float32, method=method)
    assert result.status == Status.CONVERGED and result.solution.item() == pytest.approx(median, rel=1e-2)


def test_a_false_zero_gradient_at_a_kink_is_no_certificate():
    assert solved(Problem(lambda x: (x.relu() - (-x).relu() + 1).abs().sum(), [0.0], 0)).objective < 1e-6


@pytest.mark.parametrize("method", ["hybrid", "bundle"])
def test_points_outside_the_domain_are_rejected(method):
    result = solved(Problem(lambda x: (30 * x - x.log()).sum(), [0.5], 0), method=method)
    assert result.status == Status.CONVERGED and result.solution.item() == pytest.approx(1 / 30, abs=1e-5)


def test_many_parameters_need_no_matrix():
    problem = Problem(lambda x: (x[:3] - 1).abs().sum() + x[3:].square().sum(), [0.1] * 1500, 0)
    assert_certified(problem, solved(problem, radius=1e-2, tol=1e-2), 1e-2, 1e-2)


def test_merged_gradients_keep_their_points():
    points = torch.eye(30, dtype=torch.float64)
    hull = Hull.of(points[0], 2 * points[0])
    for point in points[1:]:
        hull = hull.plus(point, 2 * point).shortened().trimmed(8)
    assert len(hull.gradients) <= 8
    assert_close(hull.point_weights @ (2 * hull.points), hull.combination)
    assert_close(hull.combination, torch.full((30,), 1 / 15).double())


@given(st.integers(0, 1000), st.integers(1, 12), st.integers(1, 12), st.sampled_from([1e-30, 1.0, 1e30]))
def test_the_shortest_vector_is_optimal(seed, count, size, scale):
    rows = torch.from_numpy(np.random.default_rng(seed).integers(-2, 4, (count, size)).astype(float))
    shortest = shortest_weights(scale * rows) @ rows
    assert (rows @ shortest >= shortest @ shortest - 1e-10).all()


def test_bisection_returns_the_far_end():
    x, closure = Problem(lambda x: x.abs().sum(), [0.3], 0).prepare()
    oracle = Oracle(Parameters([{"params": [x]}]), closure, False)
    search, direction = (
        Search(oracle, Settings("cutting-plane", 1.0, 0.1, 99, 1e-3, False, 0), None, None),
        x.new_ones(1),
    )
    assert cutting_plane._bisected(search, direction, 1.0, search.along(direction, 1.0), 1e-3).gradient <= 0.05


def test_limits_are_reported_and_can_be_raised():
    x, closure = PROBLEMS["CB2"].prepare()
    optimizer = INGD([x], max_eval=12, radius=1e-3, tol=1e-2)
    with pytest.warns(LimitWarning):
        while not optimizer.finished:
            optimizer.step(closure)
    assert optimizer.certificate.status == Status.LIMIT and optimizer.certificate.evaluations <= 12
    optimizer.param_groups[0]["max_eval"] = 5000
    assert optimizer.solve(closure, time_limit=0).status == Status.LIMIT
    assert optimizer.solve(closure).status == Status.CONVERGED == copy.deepcopy(optimizer).certificate.status
    assert solved(Problem(lambda x: x.sum(), [0.0], -math.inf), max_eval=200).status == Status.LIMIT


def test_an_exception_restores_the_parameters_and_moving_them_restarts():
    x, closure = PROBLEMS["CB2"].prepare()
    (optimizer := INGD([x])).step(closure)
    before, calls = x.detach().clone(), iter(range(1))
    with pytest.raises(StopIteration):
        optimizer.step(lambda: closure() + next(calls))
    assert torch.equal(x, before)
    optimizer.solve(closure)
    x.detach().add_(1)
    assert not optimizer.finished and optimizer.solve(closure).objective < 1.9523


def test_noise_and_changing_batches_are_explained():
    shifts = itertools.count()
    with pytest.raises(InputError, match=r"not deterministic.*dropout"):
        solved(Problem(lambda x: (x - next(shifts)).abs().sum(), [5.0], 0))
    x, closure = PROBLEMS["CB2"].prepare()
    (optimizer := INGD([x])).step(closure)
    with pytest.raises(InputError, match="one fixed batch"):
        optimizer.step(lambda: closure() + 1)
    optimizer.reset()
    assert optimizer.step(lambda: closure() + 1) > 2.9


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda x: INGD([x], method="adam"), "method must be"),
        (lambda x: INGD([x], radius=0), "radius must be"),
        (lambda x: INGD([x], weak_convexity=1), "cutting-plane"),
        (lambda x: INGD([x], method="cutting-plane"), "at most 50"),
        (lambda x: INGD([{"params": [x], "tol": 1}, {"params": [torch.ones(1)]}]), "one vector"),
        (lambda x: INGD([x.detach().half().requires_grad_()]), "float32 or float64"),
        (lambda x: INGD([x]).step(None), "needs a closure"),
        (lambda x: INGD([x]).step(x.sum), "backward"),
        (lambda x: INGD([x]).step(lambda: x.sum().backward()), "return the loss"),
        (lambda x: INGD([x]).step(lambda: x.sum().backward() or math.nan), "not finite"),
        (lambda x: INGD([x], radius=1e-8).step(x.sum), "rounding"),
        (lambda x: INGD([x]).certificate, "no certificate"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt(torch.ones(60, requires_grad=True))


def test_processes_agree_on_the_mean_loss(monkeypatch):
    own = threading.local()
    monkeypatch.setattr("torchopt_lab.optim.oracle.all_processes", lambda total: own.reduce(total))
    monkeypatch.setattr(torch.distributed, "get_world_size", lambda: 2)

    def work(targets, processes):
        own.reduce = reduce = processes.reduce
        x, local = Problem(lambda x: (x - torch.tensor(targets)).abs().sum(), [9.0], 0).prepare()

        def closure():
            loss = local()
            x.grad = reduce(x.grad) / 2
            return loss

        optimizer = INGD([x], distributed=True)
        while not optimizer.finished:
            optimizer.step(closure)
        return x.item()

    first, second = run_sharded(work, [[1.0, 2.0], [7.0]])
    assert first == second == pytest.approx(2, abs=1e-6)


@pytest.mark.filterwarnings("ignore")
def test_lightning_trains_and_resumes(tmp_path):
    import lightning

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.x = torch.nn.Parameter(torch.tensor(PROBLEMS["CB2"].start))

        def training_step(self, batch):
            return PROBLEMS["CB2"].loss(self.x)

        def configure_optimizers(self):
            return INGD(self.parameters())

    def fit(epochs, checkpoint=None):
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
        trainer = lightning.Trainer(max_epochs=epochs, enable_model_summary=False, **quiet)
        trainer.fit(Model(), [torch.zeros(1)], ckpt_path=checkpoint)
        return trainer

    fit(5).save_checkpoint(tmp_path / "model.ckpt")
    certificate = fit(25, tmp_path / "model.ckpt").optimizers[0].certificate
    assert certificate.status == Status.CONVERGED
    assert_close(certificate[:5], solved(PROBLEMS["CB2"], torch.float32).certificate[:5], rtol=0, atol=0)


def test_the_example_improves_on_adam():
    before, after = polish_network.main(width=2, rows=20, adam_steps=30)
    assert after < before


@pytest.mark.parametrize("method", ["hybrid", "bundle"])
@pytest.mark.parametrize("finer", [{"radius": 1e-6}, {"radius": 1e-6, "tol": 1e-4}])
def test_tighter_targets_reopen_a_certified_run(method, finer):
    x, closure = PROBLEMS["CB2"].prepare()
    optimizer = INGD([x], method=method, **COARSE)
    assert optimizer.solve(closure).status == Status.CONVERGED
    optimizer.param_groups[0].update(finer)
    assert not optimizer.finished and optimizer.certificate.status == Status.LIMIT
    assert_certified(PROBLEMS["CB2"], optimizer.solve(closure), **COARSE | finer)


def test_too_many_parameters_are_refused_before_they_are_read():
    with pytest.raises(InputError, match=r"100,000,000,000 parameters needs about .* GB"):
        INGD([torch.zeros(()).expand(10**11).requires_grad_()])


def test_the_randomized_method_stops_before_its_certificate_fills_the_memory(monkeypatch):
    monkeypatch.setattr("torchopt_lab.core.checks.machine_memory", lambda: 310_000)
    x, closure = Problem(lambda x: x.cumsum(0).abs().sum(), [0.0] * 50, 0.0).prepare()
    with pytest.raises(InputError, match="The certificate needs"):
        INGD([x], method="randomized", radius=0.1, tol=1e-9).solve(closure)
    assert not x.any()
