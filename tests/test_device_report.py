import torch

from benchmarks import devices
from benchmarks.harness import Bench
from tests.pretend_cuda import CUDA, pretend_cuda


def test_every_workload_agrees_on_a_device(capsys):
    with pretend_cuda():
        agrees = devices.report(Bench(0), CUDA, rows=1000)
    table = capsys.readouterr().out
    assert agrees and table.count("| yes |") == len(devices.JOBS), table


def test_a_wrong_answer_and_a_fault_are_reported(monkeypatch, capsys):
    answers = {"wrong": lambda x: x + x.is_cuda, "faulty": lambda x: x.numpy().sum() * x}
    jobs = {name: devices.Job(lambda rows: (torch.ones(rows),), answer) for name, answer in answers.items()}
    monkeypatch.setattr(devices, "JOBS", jobs)
    with pretend_cuda():
        assert not devices.report(Bench(1), CUDA, rows=2)
    assert capsys.readouterr().out.count("| NO |") == 2
