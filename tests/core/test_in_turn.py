import signal

import pytest
import torch

from torchopt_lab import LinearModel, Record, Result, Status
from torchopt_lab.core import loop
from torchopt_lab.core.finishing import build_result, unflatten
from torchopt_lab.core.in_turn import solve_in_turn, stack_results
from torchopt_lab.core.loop import Budget, Limits


class Clock:
    now = 0.0

    def perf_counter(self):
        return self.now


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(loop, "time", Clock())
    return loop.time


def solved(clock, needs, limit, before=lambda index: None):
    """Each item is proved once it has run for the seconds it needs. Its objective is the seconds that it got."""

    def solve(index, share):
        before(index)
        spent = min(needs[index], share.remaining)
        clock.now += spent + 1e-9
        status = Status.OPTIMAL if spent == needs[index] else Status.LIMIT
        return build_result(Result, share, solution=None, objective=torch.tensor(spent), status=torch.tensor(status))

    return solve_in_turn(solve, len(needs), Budget(Limits(0.0, None, limit)))


def test_a_hard_item_does_not_starve_the_others_and_gets_what_they_leave(clock):
    results = solved(clock, [1e9, 1.0, 1.0, 1.0, 1.0], 100)
    assert [result.status for result in results] == [Status.LIMIT] + [Status.OPTIMAL] * 4
    assert results[0].objective == pytest.approx(76) and clock.now == pytest.approx(100)


def test_an_item_that_needs_more_than_its_share_is_still_solved(clock):
    assert all(result.status == Status.OPTIMAL for result in solved(clock, [50.0] + [0.1] * 99, 100))


def test_hard_items_share_equally(clock):
    assert [result.objective.item() for result in solved(clock, [1e9] * 4, 100)] == pytest.approx([25] * 4)


def test_ctrl_c_in_a_second_try_keeps_the_first(clock):
    calls = []

    def before(index):
        calls.append(index)
        if len(calls) == 5:
            signal.raise_signal(signal.SIGINT)

    assert solved(clock, [1e9, 1.0, 1.0, 1.0], 100, before)[0].objective == 25
    assert calls == [0, 1, 2, 3, 0]


def test_a_stacked_history_has_the_batchs_shape_and_ends_at_each_items_answer():
    def item(*values):
        history = [Record(step, 0.5 * step, value, None, value) for step, value in enumerate(torch.tensor(values), 1)]
        last = history[-1].objective
        model = LinearModel(last.expand(3), last)
        return build_result(Result, budget, history, solution=model, objective=last, status=torch.tensor(0))

    budget = Budget(Limits(0.0))
    result = unflatten(stack_results([item(9.0), item(8.0, 7.0, 6.0)], budget), torch.Size([2, 1]))
    assert (result.iterations, result.solution.weight.shape, result.bound) == (3, (2, 1, 3), None)
    assert [record.objective.tolist() for record in result.history] == [[[9], [8]], [[9], [7]], [[9], [6]]]
    assert [record.seconds for record in result.history] == [1.0, 1.5, 2.0]
