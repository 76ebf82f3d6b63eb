import math
import signal

import pytest
import torch

from torchopt_lab import InputError, LimitWarning, Result, SolveError, Status
from torchopt_lab.core.loop import Budget, Limits, Measure, run, watch
from torchopt_lab.core.result import accept


class Halving:
    def __init__(self, *start, interrupts=0):
        self.first, self.interrupts = torch.tensor(start), interrupts

    def start(self):
        return self.first

    def step(self, state, budget):
        for _ in range(self.interrupts):
            signal.raise_signal(signal.SIGINT)
        return state / 2

    def measure(self, state):
        return Measure(state, state)


def test_the_loop_waits_for_every_item_but_a_broken_one():
    seen = []
    with watch(seen.append):
        outcome = run(Halving(1.0, 8.0, math.nan), Budget(Limits(tol=1.0)))
    assert outcome.finished.tolist() == [True, True, False]
    assert [record.iteration for record in seen] == [1, 2, 3] and tuple(seen) == outcome.history


@pytest.mark.parametrize(("limits", "steps"), [(Limits(0.0, max_iter=4), 4), (Limits(0.0, time_limit=0), 1)])
def test_limits_stop_it_after_a_whole_step(limits, steps):
    outcome = run(Halving(1.0), Budget(limits))
    assert len(outcome.history) == steps and not outcome.finished


def test_the_first_interrupt_returns_the_state_and_the_second_raises():
    budget = Budget(Limits(0.0))
    assert run(Halving(1.0, interrupts=1), budget).state == 0.5 and budget.interrupted
    with pytest.raises(KeyboardInterrupt):
        run(Halving(1.0, interrupts=2), Budget(Limits(0.0)))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("arguments", [{"tol": -1}, {"tol": math.nan}, {"max_iter": 0}, {"time_limit": -1}])
def test_bad_limits_are_named(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        Limits(**{"tol": 0.1, **arguments})


def result_with(*statuses):
    zeros = torch.zeros(len(statuses))
    return Result(solution=zeros, objective=zeros, status=torch.tensor(statuses), iterations=3, seconds=0.5)


def test_calling_a_layer_warns_at_a_limit_and_raises_on_worse():
    assert len(accept(result_with(Status.OPTIMAL, Status.CONVERGED), "Layer")) == 2
    with pytest.warns(LimitWarning, match="batch items 1"):
        accept(result_with(Status.OPTIMAL, Status.LIMIT), "Layer")
    with pytest.raises(SolveError, match="INFEASIBLE for batch items 0, 2"):
        accept(result_with(Status.INFEASIBLE, Status.LIMIT, Status.INFEASIBLE), "Layer")


def test_a_result_prints_as_a_summary():
    assert "2 OPTIMAL, 1 LIMIT after 3 iterations" in str(result_with(Status.OPTIMAL, Status.OPTIMAL, Status.LIMIT))
