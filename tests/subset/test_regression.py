import math
import signal
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.shards import run_sharded
from tests.subset import reference
from torchopt_lab import InputError, LimitWarning, SolveError, Status
from torchopt_lab.core.loop import Budget, Limits, watch
from torchopt_lab.core.rows import Rows
from torchopt_lab.datasets.regressions import planted
from torchopt_lab.modules import SparseRegression
from torchopt_lab.subset import moments, search, selection, swaps, tree
from torchopt_lab.subset.least_squares import Regression
from torchopt_lab.subset.perspective import Relaxation
from torchopt_lab.subset.settings import METHODS, Settings
from torchopt_lab.subset.solve import prepare

SEEDS, KINDS = st.integers(0, 10**6), st.sampled_from(reference.KINDS)


def check(result, X, y, optimum, ridge, *, finished=True, weights=None):
    weight, bias = (part.numpy() for part in result.solution)
    weights = np.ones(len(y)) if weights is None else weights
    slack = 1e-10 * (weights @ (y - np.average(y, weights=weights)) ** 2 if bias else weights @ y**2) + 1e-20 * y @ y
    assert result.objective.item() == pytest.approx(
        weights @ (y - X @ weight - bias) ** 2 + ridge * weight @ weight, rel=1e-7, abs=slack
    )
    assert result.bound is None or result.bound <= optimum * (1 + 1e-8) + slack
    assert result.status != Status.OPTIMAL or result.objective <= optimum * (1 + 1.01e-4) + slack
    assert result.status == Status.OPTIMAL or not finished


@pytest.fixture(params=["as is", "no swaps", "no tree", "no relaxation", "columns on demand", "short steps"])
def handicap(request, monkeypatch):
    """On small problems one part of the search would otherwise hide the faults of the others."""
    if request.param != "as is":
        monkeypatch.setattr(swaps, "improve", lambda problem, rules, support, out_of_time: support)
    if request.param == "no tree":
        monkeypatch.setattr(search, "_LARGEST_LEAF", 0)
        monkeypatch.setattr(search, "LARGEST_FACTORED", 0)
        monkeypatch.setattr(search, "_ROOT_ROUNDS", 2)
        monkeypatch.setattr(search, "_NODE_ROUNDS", 0)
    if request.param == "no relaxation":
        monkeypatch.setattr(Relaxation, "_strong_diagonal", lambda self, grams: self.problem.ridge[None])
    if request.param == "columns on demand":
        monkeypatch.setattr(moments, "_LARGEST_DENSE", 0)
    if request.param == "short steps":
        for name in ("_FIRST_STEP", "_LONGEST_STEP", "_FIRST_ROUND"):
            monkeypatch.setattr(tree, name, 100.0)
        monkeypatch.setattr(tree, "_STACK_NUMBERS", 300)
        monkeypatch.setattr(tree, "_WHOLE_NUMBERS", 0)
    return request.param


@settings(max_examples=60)
@given(
    SEEDS,
    KINDS,
    st.integers(0, 9),
    st.sampled_from([0, 1e-3, 1, 100]),
    st.booleans(),
    st.sampled_from([None, None, 1, 2]),
)
def test_the_tree_agrees_with_enumeration(handicap, seed, kind, k, ridge, intercept, max_iter):
    X, y = reference.regression(seed, kind, width=7 if handicap == "no tree" else 9)
    intercept |= kind == "offset"
    result = SparseRegression(k, ridge, intercept, max_iter=max_iter).solve(X, y)
    assert result.solution.weight.count_nonzero() <= len(result.support) <= k
    check(result, X, y, reference.best(X, y, k, ridge, intercept)[0], ridge, finished=max_iter is None)


@pytest.mark.parametrize("method", ["strong", "exact", "stochastic"])
@settings(max_examples=70)
@given(SEEDS, KINDS, st.integers(0, 3), st.sampled_from([0.1, 30, 1000]), st.sampled_from([None, 3]))
def test_cutting_planes_agree_with_enumeration(method, seed, kind, k, ridge, max_iter):
    X, y = (part[..., :5] if part.ndim == 2 else part for part in reference.regression(seed, kind))
    result = SparseRegression(k, ridge, method=method, max_iter=max_iter).solve(X, y)
    optimum = reference.best(X, y, k, ridge)[0]
    check(result, X, y, optimum, ridge, finished=max_iter is None and method != "stochastic")
    if method == "stochastic":
        assert result.bound is None and result.status in (Status.CONVERGED, Status.LIMIT)
        assert max_iter or result.objective <= optimum * 1.001 + 1e-9 * y.var()


@settings(max_examples=25)
@given(SEEDS, KINDS, st.integers(1, 5), st.booleans())
def test_weights_forced_columns_and_linear_constraints(handicap, seed, kind, k, equality):
    X, y = reference.regression(seed, kind, width=7)
    generator = np.random.default_rng(seed)
    weights, order = generator.integers(1, 4, len(y)) * 0.5, generator.permutation(7)
    include, exclude = order[: seed % 2], order[2 : 2 + seed % 3]
    rows, limits = generator.integers(-1, 3, (2, 7)), generator.integers(-1, 3, 2)
    linear = (
        {"A_ub": rows[:1], "b_ub": limits[:1], "A_eq": rows[1:], "b_eq": limits[1:]}
        if equality
        else {"A_ub": rows, "b_ub": limits}
    )

    def allowed(support):
        used = rows[:, list(support)].sum(1)
        linear = (used <= limits).all() and (not equality or used[1] == limits[1])
        return linear and set(include) <= set(support) and not set(exclude) & set(support)

    result = SparseRegression(k, include=include, exclude=exclude, **linear).solve(X, y, weights)
    optimum = reference.best(X, y, k, 1.0, True, weights, allowed)[0]
    if math.isinf(optimum):
        assert result.status == Status.INFEASIBLE
    else:
        assert allowed(result.support.tolist())
        check(result, X, y, optimum, 1.0, weights=weights)


@settings(max_examples=15)
@given(SEEDS, KINDS, st.booleans())
def test_every_cut_lies_below_the_objective(seed, kind, strong):
    X, y = reference.regression(seed, kind, width=7)
    problem = Regression(Rows([torch.tensor(X), torch.tensor(y)]), 7, 0.5, intercept=True).problem
    columns, point = torch.arange(7), torch.from_numpy(np.random.default_rng(seed).random(4))
    cut = Relaxation(problem, columns[:1], columns[1:], strong=strong).cut(columns[1:5], point)
    for others in reference.supports(6, 6):
        support = [0, *(column + 1 for column in others)]
        assert cut.intercept - cut.slopes[support].sum() <= reference.fit(X, y, support, 0.5)[0] + 1e-9 * problem.total


@pytest.mark.parametrize("angle", [1e-4, 1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize("n_rows", [6, 40])
def test_columns_too_alike_for_a_gram_matrix_get_no_false_proof(angle, n_rows):
    X, y = reference.regression(0, n_rows=n_rows)
    X[:, 7] = X[:, 6] + angle * y
    result = SparseRegression(2, 0.0).solve(X, y)
    assert result.bound < 1e-6 and (result.status != Status.OPTIMAL or result.objective < 1e-6)


@pytest.mark.parametrize("angle", [1e-5, 1e-7, 1e-9])
def test_an_exact_dependence_does_not_hide_a_near_one(angle):
    X, _ = reference.regression(0, n_rows=40)
    y = X[:, :5].sum(1)
    X[:, 7] = X[:, 5] + X[:, 6] + angle * y
    result = SparseRegression(3, 0.0).solve(X, y)
    assert result.bound < 1e-6 and (result.status != Status.OPTIMAL or result.objective < 1e-6)


@pytest.mark.parametrize("angle", [1e-6, 1e-7, 1e-8])
@pytest.mark.parametrize(("repeats", "width"), [(1, 12), (5, 12), (1, 16), (1, 1600)])
def test_many_exact_dependences_do_not_hide_a_near_one(angle, repeats, width):
    X, y = reference.regression(0, "noise", n_rows=10, width=width)
    X[:, 2] = X[:, 0] + X[:, 1] + angle * y
    X, y = np.tile(X, (repeats, 1)), np.tile(y, repeats)
    result = SparseRegression(3, 0.0, include=[0]).solve(X, y)
    assert reference.fit(X, y, [0, 1, 2], 0.0)[0] < 1e-9
    assert result.bound < 1e-9 and (result.status != Status.OPTIMAL or result.objective < 1e-9)


def test_copies_and_dummies_are_proved_without_a_ridge():
    X, y = reference.regression(0, n_rows=60, width=4)
    X = np.column_stack([X, X[:, 0], -2 * X[:, 0], *(np.eye(size)[np.arange(60) % size] for size in (3, 4))])
    result = SparseRegression(3, 0.0).solve(X, y)
    assert result.status == Status.OPTIMAL
    assert result.objective.item() == pytest.approx(reference.best(X, y, 3, 0.0)[0])


def test_a_path_solves_every_size():
    X, y = reference.regression(3, "correlated")
    for k, result in enumerate(SparseRegression(5).path(X, y)):
        check(result, X, y, reference.best(X, y, k, 1.0)[0], 1.0)
    assert k == 5


def test_a_warm_start_does_not_change_the_optimum():
    X, y = reference.regression(3, "correlated")
    for start in (np.eye(8)[7], np.ones(8), SparseRegression(3)(X, y)):
        check(SparseRegression(3).solve(X, y, warm_start=start), X, y, reference.best(X, y, 3, 1.0)[0], 1.0)


@pytest.mark.parametrize(
    ("method", "shape", "ridge"), [("tree", (3000, 60), 1), ("tree", (80, 2000), 400), ("stochastic", (3000, 12), 3000)]
)
def test_planted_supports_are_found(method, shape, ridge):
    X, _, truth = planted(*shape, 3)
    result = SparseRegression(3, ridge, method=method).solve(X.float(), (X @ truth.sign()).float())
    assert result.support.tolist() == truth.nonzero()[:, 0].tolist()
    assert result.status == (Status.OPTIMAL if method == "tree" else Status.CONVERGED)


@pytest.mark.parametrize(("k", "optimum"), [(5, 1289561.00), (8, 1207789.67)])
def test_diabetes(data, k, optimum):
    table = torch.tensor(pd.read_csv(data / "regression/diabetes64.csv").to_numpy())
    result = SparseRegression(k).solve(table[:, :-1] / table[:, :-1].std(0, correction=0), table[:, -1])
    assert result.status == Status.OPTIMAL and result.objective.item() == pytest.approx(optimum, abs=0.01)


def test_limits_and_interrupts_leave_an_answer_with_its_gap():
    X, y = reference.regression(0, "noise", n_rows=60, width=50)
    with pytest.warns(LimitWarning):
        SparseRegression(12, time_limit=0)(X, y)
    with watch(lambda record: signal.raise_signal(signal.SIGINT)):
        result = SparseRegression(12).solve(X, y)
    assert result.interrupted and result.status == Status.LIMIT and len(result.support) == 12
    assert result.gap.item() == pytest.approx(1 - result.bound.item() / result.objective.item())


def test_each_item_of_a_batch_has_its_own_status_and_support():
    X, y = reference.regression(0, "noise", n_rows=60, width=50)
    targets = np.stack([y, 0 * y])
    result = SparseRegression(12, time_limit=0).solve(X, targets)
    assert result.status.tolist() == [Status.LIMIT, Status.OPTIMAL]
    assert (result.support >= 0).sum(1).tolist() == [12, 0]
    with pytest.warns(LimitWarning, match="batch items 0,"):
        SparseRegression(12, time_limit=0)(X, targets)


def test_a_limit_before_any_feasible_support_is_a_failure(monkeypatch):
    nothing = SimpleNamespace(point=None, status=Status.FAILED)
    monkeypatch.setattr(selection, "_feasible_support", lambda *_: nothing)
    monkeypatch.setattr(search, "_LARGEST_LEAF", 0)
    monkeypatch.setattr(search, "LARGEST_FACTORED", 0)
    layer = SparseRegression(3, A_eq=[[1] * 8], b_eq=[2], max_iter=1)
    result = layer.solve(*reference.regression(0))
    assert result.status == Status.FAILED and result.objective.isinf() and not len(result.support)
    with pytest.raises(SolveError, match="FAILED"):
        layer(*reference.regression(0))


def test_a_batch_of_paths_reads_each_items_rows_once(monkeypatch):
    passes, summed = [], moments.summed
    monkeypatch.setattr(moments, "summed", lambda *given: passes.append(True) or summed(*given))
    X, y = reference.regression(3, "correlated")
    path = SparseRegression(3, A_ub=[[1] * 8], b_ub=[8]).path(X, np.stack([y, y[::-1]]))
    assert len(passes) == 2
    for k, result in enumerate(path):
        optima = [reference.best(X, target, k, 1.0)[0] for target in (y, y[::-1])]
        assert result.objective.tolist() == pytest.approx(optima, rel=1e-4)


def test_a_hard_item_does_not_starve_those_after_it():
    X, y = reference.regression(0, "noise", n_rows=200, width=150)
    result = SparseRegression(40, time_limit=0.5).solve(X, np.stack([y, *[0 * y] * 4]))
    assert result.status.tolist() == [Status.LIMIT, *[Status.OPTIMAL] * 4]
    assert (result.support >= 0).sum(1).tolist() == [40, 0, 0, 0, 0]


def test_an_empty_domain_raises_when_the_layer_is_called():
    with pytest.raises(SolveError, match="INFEASIBLE"):
        SparseRegression(1, A_eq=[[1] * 8], b_eq=[2])(*reference.regression(0))


@pytest.mark.parametrize("method", METHODS)
def test_uneven_and_empty_shards_match_one_process(method):
    X, y = map(torch.tensor, reference.regression(0, "constant", n_rows=300))

    def solve(rows, processes):
        budget = Budget(Limits(1e-4))
        regression = Regression(Rows([X[rows], y[rows]], processes, rows.start), 8, 500.0, intercept=True)
        settings = Settings(2, method=method)
        result = prepare(regression, settings.rules(8, X.device), settings, budget).solve()
        return result.support.tolist(), result.objective.item()

    alone = SparseRegression(2, 500.0, method=method).solve(X, y)
    expected = alone.support.tolist(), pytest.approx(alone.objective.item())
    assert run_sharded(solve, [slice(0, 211), slice(211, 211), slice(211, 300)]) == [expected] * 3


def test_the_objective_has_the_envelope_gradient():
    X, y = (torch.tensor(part, requires_grad=True) for part in reference.regression(0, n_rows=8, width=4))
    ridge = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda X, y, ridge: SparseRegression(2, ridge).solve(X, y).objective, (X, y, ridge))


def test_duplicate_columns_without_a_ridge_have_a_finite_gradient():
    X, y = (torch.tensor(part, requires_grad=True) for part in reference.regression(0, "duplicates"))
    SparseRegression(3, 0.0, include=[0, 4])(X, y).weight.square().sum().backward()
    assert X.grad.abs().max() < 100


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda X, y: SparseRegression(-1), "k must"),
        (lambda X, y: SparseRegression(1.5), "k must"),
        (lambda X, y: SparseRegression(1, -1.0), "ridge"),
        (lambda X, y: SparseRegression(1)(X.T, y), "y must have shape"),
        (lambda X, y: SparseRegression(1)(np.where(X > 2, np.nan, X), y), r"X\[\d+, \d+\] is nan"),
        (lambda X, y: SparseRegression(1)(X * 1e200, y), "too large"),
        (lambda X, y: SparseRegression(1)(X, y, -np.ones(25)), "negative"),
        (lambda X, y: SparseRegression(1)(X, y, np.zeros(25)), "zero for every row"),
        (lambda X, y: SparseRegression(1)(torch.ones(1, 1).expand(25, 10**11), y), "GB"),
        (lambda X, y: SparseRegression(1)(torch.ones(1, 1).expand(10**12, 2), torch.ones(1).expand(10**12)), "GB"),
        (lambda X, y: SparseRegression(1, include=[0, 1])(X, y), "include has 2"),
        (lambda X, y: SparseRegression(1, exclude=[8])(X, y), "exclude holds the index 8"),
        (lambda X, y: SparseRegression(1, 0.0, method="exact")(X, y), "divide by the ridge"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(InputError, match=message):
        action(*reference.regression(0))
