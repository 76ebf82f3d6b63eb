"""Several processes, and resuming from a checkpoint."""

import io
from dataclasses import asdict

import pytest
import torch

from tests.cutting.problems import Squares, budget, regression
from tests.shards import run_sharded
from torchopt_lab import SolveError, Status
from torchopt_lab.cutting import Domain
from torchopt_lab.cutting.outer_approximation import METHODS, Method, OuterApproximation
from torchopt_lab.cutting.state import CuttingState
from torchopt_lab.mip import cbc

A, B = regression(1, 90, 5)
DOMAINS = {"integer": Domain(5, A_ub=[[1] * 5], b_ub=[3]), "mixed": Domain(3, 2)}
SHARDS = [(0, 0), (0, 61), (61, 61), (61, 90)]


def on_shard(domain, method):
    def work(shard, processes):
        oracle = Squares(A[slice(*shard)], B[slice(*shard)], processes, shard[0])
        return OuterApproximation(domain, oracle, method, processes=processes).solve(budget())[0]

    return work


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("kind", DOMAINS)
def test_uneven_and_empty_shards_match_one_process(kind, name):
    method = Method(name, sample_size=30)
    alone, _ = OuterApproximation(DOMAINS[kind], Squares(A, B), method).solve(budget())
    for answer in run_sharded(on_shard(DOMAINS[kind], method), SHARDS):
        assert answer.status == alone.status <= Status.CONVERGED
        assert answer.objective == pytest.approx(alone.objective, rel=1e-6)
        torch.testing.assert_close(answer.point, alone.point, atol=1e-5, rtol=0)


def test_the_leaders_failure_reaches_every_process(monkeypatch):
    def missing():
        raise SolveError("no CBC")

    def work(shard, processes):
        with pytest.raises(SolveError, match="no CBC"):
            on_shard(DOMAINS["integer"], Method())(shard, processes)

    monkeypatch.setattr(cbc, "_load", missing)
    run_sharded(work, SHARDS)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("rounds", [1, 2, 4])
def test_a_checkpoint_resumes_in_a_new_solver(name, rounds):
    def solver():
        return OuterApproximation(DOMAINS["integer"], Squares(A, B), Method(name, sample_size=30))

    first, file = solver(), io.BytesIO()
    state = first.start()
    for _ in range(rounds):
        state = first.step(state, budget())
    torch.save(asdict(state), file)
    loaded = CuttingState(**torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    resumed, whole = solver().solve(budget(), loaded)[0], solver().solve(budget())[0]
    assert (resumed.status, resumed.point.tolist()) == (whole.status, whole.point.tolist())
