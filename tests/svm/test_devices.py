import pytest
import torch

from tests.pretend_cuda import on, pretend_cuda
from tests.svm.problems import KINDS, objective, problem
from torchopt_lab import InputError, Status
from torchopt_lab.core import checks
from torchopt_lab.modules import SVM


@pytest.mark.parametrize(("kind", "C"), zip(KINDS, (1.0, 100.0, 1e6, 1e4, 0.01, 1.0, 10.0, 1e3), strict=True))
def test_a_device_proves_the_optimum_that_the_cpu_finds(kind, C):
    X, y = problem(3, kind)
    least = SVM(C=C, tol=0.0).solve(X, y).objective.item()
    with pretend_cuda():
        result = on("cpu", SVM(C=C, tol=1e-8).solve(X.cuda(), y.cuda()))
    assert result.status == Status.OPTIMAL
    assert result.bound <= least * (1 + 1e-12)
    assert objective(result.solution, X, y, C) == pytest.approx(least, rel=1e-7)


def test_a_step_has_a_ceiling_on_its_launches_and_its_waits():
    X, y = problem(0, count=20_000, width=54)
    with pretend_cuda() as device:
        X, y = X.cuda(), y.cuda()
        device.reset()
        steps = SVM().solve(X, y).iterations
    assert device.operations <= 200 + 165 * steps
    assert device.synchronisations <= 10 + 2 * steps


def test_a_training_step_on_a_batch_has_a_ceiling_on_its_launches():
    X, y = map(torch.stack, zip(*(problem(seed, count=100, width=20) for seed in range(64)), strict=True))
    with pretend_cuda() as device:
        X, y = X.cuda().requires_grad_(), y.cuda()
        device.reset()
        SVM()(X, y).weight.square().sum().backward()
    assert device.operations <= 2450
    assert device.synchronisations <= 40


def test_a_job_must_fit_the_device_and_not_the_host(monkeypatch):
    X, y = problem(0, count=2000, width=50)
    with pretend_cuda(memory=1e5), pytest.raises(InputError, match="but cuda:0 has"):
        SVM()(X.cuda(), y.cuda())
    monkeypatch.setattr(checks, "machine_memory", lambda: 1e5)
    with pretend_cuda():
        assert SVM().solve(X.cuda(), y.cuda()).status.item() == Status.OPTIMAL
