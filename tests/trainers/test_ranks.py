"""Every trainer among three processes, played by threads, whose clocks, signals, shares and lifetimes differ."""

import itertools
import socket
import threading
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

from tests.shards import run_sharded
from tests.trainers import problems
from tests.trainers.problems import PROBLEMS
from torchopt_lab import trainers
from torchopt_lab.core import processes as processes_file
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.lost import LOST
from torchopt_lab.core.processes import Processes
from torchopt_lab.core.randomness import held_out
from torchopt_lab.core.same_host import SameHost
from torchopt_lab.datasets.regressions import planted
from torchopt_lab.mip.cbc import Cbc
from torchopt_lab.subset import search
from torchopt_lab.trainers import driver

ROWS, HOLDOUT, LIMIT = 41, 0.2, 1000.0
own = threading.local()


def uneven(processes, empty):
    """One process has no rows, and another three quarters of them."""
    edges = [(0, 0, 3, 4), (0, 3, 3, 4), (0, 3, 4, 4)][empty]

    class Uneven(Processes):
        def span(self, start, stop):
            return range(*(start + (stop - start) * edge // 4 for edge in edges[self.rank : self.rank + 2]))

    return Uneven(processes.rank, processes.size, processes.reduce)


def drive(module, data, processes):
    module.begin(data, processes)
    while not module.step():
        module.score_if_due()
    module.finish()
    return module


@pytest.fixture
def skewed(monkeypatch):
    """Fits with one rank's time running out, or its Ctrl-C coming, at a given reading of its clock."""

    def seconds(budget):
        own.readings += 1
        if own.is_odd and own.readings >= own.moment and own.by_signal:
            budget.interrupt()
        return 2 * LIMIT if own.is_odd and own.readings >= own.moment and not own.by_signal else 0.0

    monkeypatch.setattr(Budget, "seconds", property(seconds))
    # For the scoring, one clock runs forwards, one stands and one runs backwards.
    monkeypatch.setattr(driver, "time", SimpleNamespace(perf_counter=lambda: float(own.readings * own.pace)))

    def fit(make, odd_rank, moment, *, empty, by_signal=False):
        def work(made, processes):
            own.readings, own.moment, own.by_signal = 0, moment, by_signal
            own.is_odd, own.pace = processes.rank == odd_rank, 1 - processes.rank
            module, data = made
            module.limits, data.holdout = replace(module.limits, time_limit=LIMIT), HOLDOUT
            return drive(module, data, uneven(processes, empty)), data

        fitted = run_sharded(work, [make()[:2] for _ in range(3)])
        return [module for module, _ in fitted], fitted[0][1]

    return fit


def answer_of(module):
    return module.model.state_dict() if hasattr(module, "model") else module.result.solution


def objective_of(module, data):
    """Of the returned model on the training rows, by its formula or its layer."""
    settings, solution = module.settings, module.result.solution
    if hasattr(module, "model"):
        observed = data.observed
        kept, matrix = ~held_out(len(observed.values), HOLDOUT, 0), observed.values.new_full(observed.shape, torch.nan)
        matrix[observed.rows[kept], observed.cols[kept]] = observed.values[kept]
        return module.model.objective(matrix)
    X, *y = (tensor[~held_out(len(tensor), HOLDOUT, 0)].double() for tensor in data.tensors)
    if isinstance(module, trainers.KnapsackModule):
        return problems.REWARDS @ solution - settings["penalty"] * (X @ solution - settings["capacity"]).relu().mean()
    if isinstance(module, trainers.CuttingPlanesModule):
        return problems.squared_error(*solution, X, *y).mean()
    scores, squares, signs = solution.predict(X), solution.weight.square().sum(), 2 * y[0] - 1
    if isinstance(module, trainers.SVMModule):
        return squares / 2 + settings["C"] * (1 - signs * scores).relu().sum()
    if isinstance(module, trainers.SparseRegressionModule):
        return (y[0] - scores).square().sum() + settings["ridge"] * squares
    balance = len(X) / 2 / torch.where(signs > 0, (signs > 0).sum(), (signs < 0).sum()).double()
    return balance @ torch.nn.functional.softplus(-signs * scores) + settings["ridge"] * squares


def assert_one_answer(modules, data):
    for module in modules:
        torch.testing.assert_close(answer_of(module), answer_of(modules[0]), rtol=0, atol=0)
        for name in ("objective", "bound", "status", "iterations", "interrupted"):
            assert getattr(module.result, name) == getattr(modules[0].result, name), name
        assert module.held_out == modules[0].held_out != {}
    assert modules[0].result.objective.item() == pytest.approx(objective_of(modules[0], data).item(), rel=1e-6)


@pytest.mark.parametrize("name", PROBLEMS)
def test_clocks_and_shares_do_not_part_the_ranks(name, skewed):
    for odd_rank, moment, empty in [(1, 1, 0), (0, 4, 1), (2, 7, 2)]:
        assert_one_answer(*skewed(lambda: PROBLEMS[name](rows=ROWS), odd_rank, moment, empty=empty))


@pytest.mark.parametrize("name", PROBLEMS)
def test_ctrl_c_in_one_rank_interrupts_all(name, skewed):
    modules, data = skewed(lambda: PROBLEMS[name](rows=ROWS), 2, 1, empty=1, by_signal=True)
    assert_one_answer(modules, data)
    assert modules[0].result.interrupted and modules[0].result.iterations == 1


@pytest.mark.parametrize("method", ["tree", "swaps"])
@pytest.mark.parametrize(("odd_rank", "moment"), [(0, 2), (1, 2), (0, 12)])
def test_a_deadline_in_the_middle_of_the_swaps(method, odd_rank, moment, skewed):
    X, y, _ = planted(200, 120, 30, noise=3.0, correlation=0.95)

    def make():
        return trainers.SparseRegressionModule(20, method=method, max_iter=3), trainers.TensorData(X, y)

    assert_one_answer(*skewed(make, odd_rank, moment, empty=2))


@pytest.mark.parametrize("method", ["newton", "coordinate", "exact"])
def test_an_svm_with_too_many_rows_to_gather(method, skewed):
    X, y, _ = planted(3000, 20, 5, noise=2.0)

    def make():
        return trainers.SVMModule(0.1, method=method), trainers.TensorData(X, y > 0)

    assert_one_answer(*skewed(make, 1, 5, empty=0))


def test_a_deadline_while_the_ridge_is_chosen(skewed):
    def make():
        return trainers.InterpretableModule(3), trainers.ObservedData(problems.MATRIX, problems.FEATURES)

    assert_one_answer(*skewed(make, 1, 4, empty=0))


@pytest.mark.parametrize(("name", "victim"), list(zip(PROBLEMS, itertools.cycle([0, 2]))))
def test_a_lost_rank_ends_the_others_with_one_error(name, victim):
    """Over real sockets. A survivor keeps its ends open unless the product closes them."""
    pairs = [socket.socketpair() for _ in range(2)]
    for end in itertools.chain(*pairs):
        end.settimeout(60)
    hosts = [SameHost([first for first, _ in pairs], True), *(SameHost([other], False) for _, other in pairs)]

    def work(made, processes):
        (module, data), host, begun = made, hosts[processes.rank], False

        def reduce(total):
            if begun and processes.rank == victim:
                host.close()
                raise SystemExit
            return host.add_up_(total.clone(memory_format=torch.contiguous_format))

        module.begin(data, replace(processes, reduce=reduce))
        begun = True
        with pytest.raises((SystemExit, RuntimeError)) as caught:
            module.step()
        return caught.value

    errors = run_sharded(work, [PROBLEMS[name](rows=ROWS)[:2] for _ in hosts])
    del errors[victim]
    assert [str(error) for error in errors] == [LOST] * 2
    assert not any(isinstance(error.__cause__, TimeoutError) for error in errors)


@pytest.mark.parametrize(
    ("name", "owner", "slow"), [("knapsack-exact", Cbc, "solve"), ("regression-tree", search._Step, "run_heuristic")]
)
def test_the_others_hear_from_a_busy_leader(name, owner, slow, monkeypatch):
    """The leader's work goes on only once a follower has ended three more waits, each of which restarts its timeout."""
    expected, heard, original = (
        PROBLEMS[name](rows=ROWS)[2]().objective.item(),
        threading.Semaphore(0),
        getattr(owner, slow),
    )

    def held_up(*arguments, **options):
        while heard.acquire(blocking=False):
            pass
        assert all(heard.acquire(timeout=15) for _ in range(3))
        return original(*arguments, **options)

    def work(made, processes):
        def reduce(total):
            summed = processes.reduce(total)
            if processes.rank == 1:
                heard.release()
            return summed

        return drive(*made, replace(processes, reduce=reduce)).result.objective.item()

    monkeypatch.setattr(processes_file, "_BEAT_SECONDS", 0.001)
    monkeypatch.setattr(owner, slow, held_up)
    assert run_sharded(work, [PROBLEMS[name](rows=ROWS)[:2] for _ in range(3)]) == pytest.approx([expected] * 3)


@pytest.mark.parametrize("kind", ["bayes", "implicit", "svm", "regression", "logistic"])
def test_no_message_holds_as_much_as_a_byte_for_each_row(kind):
    X, y, _ = planted(30_000, 12, 3, noise=1.0)
    sent = []

    def work(_, processes):
        def reduce(total):
            sent.append(total.nbytes)
            return processes.reduce(total)

        if kind in ("bayes", "implicit"):
            made = trainers.CompletionModule(2, kind, max_iter=3), trainers.ObservedData(X.where(X > 0, torch.nan))
        elif kind == "regression":
            made = trainers.SparseRegressionModule(3), trainers.TensorData(X, y)
        else:
            module = trainers.SVMModule() if kind == "svm" else trainers.SparseLogisticRegressionModule(3)
            made = module, trainers.TensorData(X, y > 0)
        drive(*made, replace(processes, reduce=reduce))

    run_sharded(work, [None] * 2)
    assert max(sent) < len(X)
