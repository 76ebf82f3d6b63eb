import os
import signal

import numpy as np
import pytest
import torch
from scipy.optimize import milp

from tests.cutting.problems import budget
from tests.knapsack.instances import awkward, enumerated, value
from tests.shards import run_sharded
from torchopt_lab import InputError, LimitWarning, Status
from torchopt_lab.core.loop import watch
from torchopt_lab.core.rows import Rows
from torchopt_lab.cutting.outer_approximation import Method
from torchopt_lab.datasets.knapsacks import published_instance
from torchopt_lab.knapsack.oracle import KnapsackOracle, knapsack_solver
from torchopt_lab.modules import StochasticKnapsack


def solved(seed, **options):
    """The result, the optimum and their rounding. Whatever the status, the objective and the bound must be true."""
    problem = rewards, scenarios, capacity, penalty = awkward(seed)
    result = StochasticKnapsack(capacity, penalty, **options).solve(rewards, scenarios)
    best, rounding = enumerated(*problem)[0].item(), 1e-11 * rewards.abs().sum().item()
    assert result.objective.item() == pytest.approx(value(result.solution, *problem).item(), rel=1e-6, abs=rounding)
    assert result.bound is None or result.bound >= best - rounding, seed
    return result, best, rounding


@pytest.mark.parametrize(
    ("method", "backend", "seeds"),
    [
        ("auto", "cbc", range(200)),
        ("hybrid", "cbc", range(90)),
        ("exact", "cbc", range(140, 180)),
        ("hybrid", "highs", range(210, 230)),
        ("exact", "highs", range(250, 270)),
    ],
)
def test_proofs_against_enumeration(method, backend, seeds, capfd):
    for seed in seeds:
        result, best, rounding = solved(seed, method=method, backend=backend, sample_size=8 if seed % 3 else None)
        assert result.status == Status.OPTIMAL, seed
        assert result.objective >= best * (1 - 1e-4) - rounding, seed
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("backend", ["cbc", "highs"])
def test_stochastic_cuts_claim_no_proof_and_are_right_on_a_whole_sample(backend):
    for seed in range(10):
        result, best, rounding = solved(seed, method="stochastic", backend=backend, sample_size=8 if seed % 2 else 60)
        assert (result.status, result.bound, result.gap) == (Status.CONVERGED, None, None)
        assert seed % 2 or result.objective >= best * (1 - 2e-4) - rounding, seed


@pytest.mark.parametrize("method", ["hybrid", "exact", "stochastic"])
def test_stopping_early_keeps_the_bound_true(method):
    results = [solved(seed, method=method, max_iter=1 + seed % 4, sample_size=8) for seed in range(300, 340)]
    assert any(result.status == Status.LIMIT for result, _, _ in results)
    for result, best, rounding in results:
        assert result.status != Status.OPTIMAL or result.objective >= best * (1 - 1e-4) - rounding


@pytest.mark.parametrize("capacity", [40, 200])
def test_against_the_linear_reformulation(capacity):
    rewards, scenarios = published_instance(40, 20, capacity)
    linear = milp(
        np.r_[-rewards.numpy(), np.full(40, 4 / 40)],
        integrality=np.arange(60) < 20,
        bounds=(0, np.r_[np.ones(20), np.full(40, np.inf)]),
        constraints=(np.c_[scenarios.numpy(), -np.eye(40)], -np.inf, capacity),
        options={"mip_rel_gap": 0},
    )
    result = StochasticKnapsack(capacity, 4, tol=0).solve(rewards, scenarios)
    assert (result.status, result.gap) == (Status.OPTIMAL, 0)
    assert result.objective.item() == pytest.approx(-linear.fun, rel=1e-7)


def test_many_scenarios_are_sampled_and_then_proved():
    rewards, scenarios = published_instance(25_001, 6)
    best = enumerated(rewards, scenarios, 70, 4)[0].item()
    assert StochasticKnapsack(70, 4, method="hybrid").solve(rewards, scenarios).objective.item() == pytest.approx(best)
    assert StochasticKnapsack(70, 4, method="stochastic").solve(rewards, scenarios).objective > 0.97 * best


def test_a_warm_start_is_the_first_incumbent():
    rewards, scenarios = published_instance(30, 8)
    best, choice = enumerated(rewards, scenarios, 90, 4)
    result = StochasticKnapsack(90, 4, method="exact", max_iter=1).solve(rewards, scenarios, warm_start=choice)
    assert result.objective.item() == pytest.approx(best.item())


def test_ctrl_c_and_limits_return_the_best_so_far():
    rewards, scenarios = published_instance(30, 20)
    with watch(lambda record: record.iteration == 3 and os.kill(os.getpid(), signal.SIGINT)):
        result = StochasticKnapsack(200, 4, method="exact").solve(rewards.expand(2, -1), scenarios)
    assert result.interrupted and (result.status == Status.LIMIT).all() and (result.bound > result.objective).all()
    with pytest.warns(LimitWarning):
        StochasticKnapsack(200, 4, time_limit=0)(rewards, scenarios)


def test_shards_match_one_process():
    rewards, scenarios = published_instance(50, 8)

    def work(shard, processes):
        oracle = KnapsackOracle(rewards, Rows([scenarios[slice(*shard)]], processes, shard[0]), 90, 4)
        return knapsack_solver(oracle, Method(sample_size=10)).solve(budget())[0]

    for answer in run_sharded(work, [(0, 37), (37, 37), (37, 50)]):
        assert torch.equal(answer.point, enumerated(rewards, scenarios, 90, 4)[1])


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: StochasticKnapsack(-1, 4), "capacity"),
        (lambda: StochasticKnapsack(1, 4, method="fast"), "method"),
        (lambda: StochasticKnapsack(1, 4, surrogate="straight"), "surrogate"),
        (lambda: StochasticKnapsack(1, 4)(torch.ones(3), torch.ones(3, 5)), "column for each of the 3"),
        (lambda: StochasticKnapsack(1, 4)(torch.ones(3), torch.ones(0, 3)), "at least one row"),
        (lambda: StochasticKnapsack(1, 4).solve(torch.ones(3), torch.ones(2, 3), warm_start=[1]), "warm_start"),
    ],
)
def test_refusals(attempt, cause):
    with pytest.raises(InputError, match=cause):
        attempt()
