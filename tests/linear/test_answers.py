import copy
import math
import multiprocessing
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linear_sum_assignment, linprog, milp
from torch.utils._python_dispatch import TorchDispatchMode

from tests.linear.programs import best_of, every_packing, every_path, market_split, packing, paths, uniform
from torchopt_lab import InputError, LimitWarning, SolveError, Status
from torchopt_lab.cutting import Domain
from torchopt_lab.cutting.domain import Region
from torchopt_lab.datasets.programs import facility_rows
from torchopt_lab.linear import dynamic
from torchopt_lab.mip import highs_model
from torchopt_lab.modules import LinearProgram, StochasticKnapsack


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("maximize", [False, True])
def test_paths_against_enumeration(whole, maximize):
    costs = (uniform(0, 4, 8, 12) - 2) * torch.logspace(-9, 9, 8, dtype=torch.float64)[:, None]
    result = LinearProgram(paths(whole=whole), maximize).solve(costs)
    assert (result.status == Status.OPTIMAL).all() and (result.duals is None) == whole
    assert torch.equal(result.solution, best_of(every_path(), costs, maximize))
    torch.testing.assert_close(result.bound, (result.solution * costs).sum(-1), rtol=1e-9, atol=0)


def test_an_assignment_with_all_its_equalities_as_a_sparse_matrix():
    rows = np.vstack([np.eye(5).repeat(5, 1), np.tile(np.eye(5), 5)])
    domain, costs = Domain(25, A_eq=rows, b_eq=np.ones(10)), uniform(1, 5, 5)
    Region.of(domain).equal = sparse.csr_array(rows), np.ones(10)
    found = LinearProgram(domain)(costs.flatten()).view(5, 5)
    assert found.argmax(1).tolist() == linear_sum_assignment(costs)[1].tolist()


@pytest.mark.parametrize("maximize", [False, True])
def test_duals_against_linprog(maximize):
    rows, limits, sign = uniform(0, 4, 6).numpy() * [[1], [100], [0.01], [1]], [9, 700, 0.08, 7], 1 - 2 * maximize
    data = {"A_ub": rows[:3], "b_ub": limits[:3], "A_eq": rows[3:], "b_eq": limits[3:]}
    costs = -sign * uniform(1, 19, 6)
    result = LinearProgram(Domain(0, 6, continuous_bounds=(0, math.inf), **data), maximize).solve(costs)
    for own, value, duals in zip(costs, result.objective, result.duals, strict=True):
        other = linprog(sign * own.numpy(), **data)
        assert value.item() == pytest.approx(sign * other.fun)
        assert duals.numpy() == pytest.approx(sign * np.r_[other.ineqlin.marginals, other.eqlin.marginals])


def test_facility_location_against_milp(capfd):
    rows, costs = facility_rows(6, 12), uniform(0, 6, 78)
    result = LinearProgram(Domain(6, 72, continuous_bounds=(0, 1), **rows), tol=1e-8).solve(costs)
    constraints = [(rows["A_ub"], -np.inf, 0), (rows["A_eq"], 1, 1)]
    options = {"integrality": np.arange(78) < 6, "bounds": (0, 1), "options": {"mip_rel_gap": 0}}
    assert result.objective.tolist() == pytest.approx(
        [milp(own, constraints=constraints, **options).fun for own in costs]
    )
    assert (result.status == Status.OPTIMAL).all() and capfd.readouterr() == ("", "")


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.lists(st.integers(0, 12), min_size=1, max_size=7), st.floats(0, 40), st.sampled_from([1, 3, 10**9]))
def test_plain_knapsacks_against_enumeration(weights, capacity, unit):
    weights, capacity = [unit * weight for weight in weights], unit * round(capacity, 1)
    rewards = (uniform(len(weights), 3, len(weights)) - 2).round()
    best = (rewards @ every_packing(weights, capacity).T).amax(1)
    for method in ("auto", "highs"):
        result = LinearProgram(packing(weights, capacity), True, method=method).solve(rewards)
        assert (result.status == Status.OPTIMAL).all() and torch.equal(result.objective, best)
        assert (result.solution.numpy() @ weights <= capacity).all()


class Counted(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += 1
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("stochastic", [False, True])
def test_a_plain_knapsack_takes_as_many_operations_for_any_batch(stochastic, monkeypatch):
    monkeypatch.setattr(highs_model, "HighsModel", None)
    weights, counts = list(range(1, 21)), []
    layer = StochasticKnapsack(90, 2) if stochastic else LinearProgram(packing(weights, 90), True)
    for batch in (2, 200):
        inputs = uniform(0, batch, 20), *[torch.tensor([weights])] * stochastic
        with Counted() as counted:
            layer(*inputs)
        counts.append(counted.count)
    assert counts[0] == counts[1]


def test_a_split_table_stops_with_true_bounds(monkeypatch):
    monkeypatch.setattr(dynamic, "_BYTES", 1)
    rewards = uniform(0, 3, 6)
    best = LinearProgram(packing(), True).solve(rewards)
    assert torch.equal(best.solution, best_of(every_packing(), rewards, True))
    early = LinearProgram(packing(), True, time_limit=0).solve(rewards)
    assert early.status.tolist() == [Status.OPTIMAL, Status.LIMIT, Status.LIMIT]
    assert (early.bound >= best.objective).all() and not early.solution[1:].any()


@pytest.mark.parametrize("integer", [0, 1])
def test_an_unbounded_item_leaves_the_others_their_answers_and_gradients(integer):
    layer = LinearProgram(Domain(integer, 2 - integer, continuous_bounds=(0, math.inf), A_ub=[[1, -1]], b_ub=[0.5]))
    costs = torch.tensor([[-1.0, 4.0], [1.0, -1.0], *[[-1.0, 4.0]] * 18], requires_grad=True)
    result = layer.solve(costs)
    assert result.status.tolist() == [Status.OPTIMAL, Status.UNBOUNDED, *[Status.OPTIMAL] * 18]
    assert result.objective[1] == result.bound[1] == -math.inf and result.solution[1].isnan().all()
    result.objective.sum().backward()
    assert costs.grad.tolist() == [[0.5 * (1 - integer), 0], [0, 0], *[[0.5 * (1 - integer), 0]] * 18]
    with pytest.raises(SolveError, match="UNBOUNDED for batch items 1"):
        layer(costs)


@pytest.mark.parametrize(
    "domain",
    [
        Domain(0, 2, A_ub=[[1, 0], [-1, 0]], b_ub=[1e-12, -2e-12]),
        Domain(2, A_eq=[[2, 2]], b_eq=[1]),
        Domain(1, 1, A_eq=[[2, 0]], b_eq=[1]),
        Domain(2, integer_bounds=(0.2, 0.8)),
        Domain(2, A_ub=[[1, 1]], b_ub=[-1]),
        Domain(2, A_ub=[[0, 0]], b_ub=[-1e-12]),
    ],
    ids=["rows", "parity", "unbounded relaxation", "bounds", "negative capacity", "empty row"],
)
def test_infeasible_domains(domain):
    result = LinearProgram(domain).solve(torch.ones(2, 2))
    assert (result.status == Status.INFEASIBLE).all() and result.solution.isnan().all()


def test_a_domain_without_rows():
    layer = LinearProgram(Domain(1, 2, integer_bounds=(-2, 3), continuous_bounds=([0, -math.inf], [4, math.inf])))
    result = layer.solve(torch.tensor([[1.0, -1, 0], [0, 0, 0], [0, 0, 1]]))
    assert result.status.tolist() == [Status.OPTIMAL, Status.OPTIMAL, Status.UNBOUNDED]
    assert result.objective.tolist() == [-6, 0, -math.inf]


@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"time_limit": 0.0}], ids=str)
def test_a_limit_keeps_the_warm_start_and_a_bound(limit):
    domain, costs = market_split(rows=4, size=30)
    limits = torch.from_numpy(Region.of(domain).equal[1])
    start = torch.cat([torch.zeros(30), limits, torch.zeros(4)])
    result = LinearProgram(domain, **limit).solve(costs, warm_start=start)
    assert result.status == Status.LIMIT and result.bound < result.objective <= limits.sum()


def test_ctrl_c_ends_a_search(monkeypatch):
    run, (domain, costs), searches = highs_model.HighsModel._run, market_split(), []

    def pressing(model, highs):
        if highs is not model.relaxation:
            searches.append(highs)
            signal.raise_signal(signal.SIGINT)
        return run(model, highs)

    monkeypatch.setattr(highs_model.HighsModel, "_run", pressing)
    result = LinearProgram(domain, time_limit=20).solve(costs.expand(2, -1))
    assert [highs.getModelStatus().name for highs in searches] == ["kInterrupt"]
    assert result.interrupted and (result.status >= Status.LIMIT).all() and result.bound.isfinite().all()


def test_a_point_that_the_search_left_slightly_infeasible_is_mended(monkeypatch):
    branch = highs_model.HighsModel.branch

    def sloppy(*given):
        end, point, bound = branch(*given)
        return end, point - 1e-7, bound

    monkeypatch.setattr(highs_model.HighsModel, "branch", sloppy)
    layer = LinearProgram(Domain(1, 1, continuous_bounds=(0, 9), A_ub=[[-2, -1]], b_ub=[-1]))
    assert layer(torch.tensor([1.5, 1.0], dtype=torch.float64)).tolist() == [0, 1]


def test_items_that_the_time_does_not_reach_get_a_feasible_point(monkeypatch):
    relax, calls = highs_model.HighsModel.relax, iter([True])
    monkeypatch.setattr(
        highs_model.HighsModel,
        "relax",
        lambda *given, **options: relax(*given, **options) if next(calls, False) else (Status.LIMIT, None, None),
    )
    with pytest.warns(LimitWarning, match="items 1, 2"):
        found = LinearProgram(paths())(uniform(0, 3, 12))
    assert (found == best_of(every_path(), uniform(0, 3, 12))[0]).all()


def test_one_model_serves_every_call_and_no_copy(monkeypatch):
    built, kind = [], highs_model.HighsModel
    monkeypatch.setattr(highs_model, "HighsModel", lambda constraints: built.append(1) or kind(constraints))
    layer, costs = LinearProgram(paths()), uniform(0, 5, 12)
    found = [own(costs) for own in (layer, layer, copy.copy(layer))]
    assert len(built) == 1
    found += [own(costs) for own in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)))]
    assert len(built) == 3 and all(torch.equal(own, found[0]) for own in found)


def test_threads_share_a_layer():
    layer, costs = LinearProgram(paths()), uniform(0, 8, 20, 12)
    with ThreadPoolExecutor(4) as pool:
        assert torch.equal(torch.stack(list(pool.map(layer, costs))), best_of(every_path(), costs))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_solves():
    layer, rewards, context = (
        LinearProgram(packing(), True, method="highs"),
        uniform(0, 6),
        multiprocessing.get_context("fork"),
    )
    expected, (reader, writer) = layer(rewards).tolist(), context.Pipe(False)

    def work():
        torch.set_num_threads(1)  # As a DataLoader's workers do.
        writer.send(layer(rewards).tolist())

    child = context.Process(target=work, daemon=True)
    child.start()
    assert reader.poll(60) and reader.recv() == expected
    child.join()


def test_it_solves_between_a_users_own_threaded_highs_and_cbc():
    import highspy

    own, costs = highspy.Highs(), uniform(0, 12)
    own.setOptionValue("output_flag", False)
    own.setOptionValue("threads", 2)
    own.addVar(0, 1)
    highspy.Highs.resetGlobalScheduler(True)
    for _ in range(2):
        assert own.run() == highspy.HighsStatus.kOk
        assert StochasticKnapsack(1, 4, method="exact")(torch.tensor([1.0, 2]), torch.ones(1, 2)).tolist() == [0, 1]
        assert torch.equal(LinearProgram(paths())(costs), best_of(every_path(), costs))


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: LinearProgram(Domain(1, constraints=lambda z, theta: z)), "only linear constraints"),
        (lambda: LinearProgram([[1.0]]), "must be a torchopt_lab.cutting.Domain"),
        (lambda: LinearProgram(Domain(1), "max"), "maximize"),
        (lambda: LinearProgram(Domain(1), method="simplex"), "method"),
        (lambda: LinearProgram(Domain(2))(torch.ones(2, 3)), "each of the 2 variables"),
        (lambda: LinearProgram(Domain(2))(torch.ones(()).expand(10**12, 2)), "GB"),
    ],
)
def test_refusals(attempt, cause):
    with pytest.raises(InputError, match=cause):
        attempt()
