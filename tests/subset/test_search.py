"""Groups, shared supports, rankings, batches, sparse data, threads and processes, against enumeration."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.shards import run_sharded
from tests.subset import reference
from tests.subset.test_regression import KINDS, SEEDS, check, handicap  # noqa: F401
from torchopt_lab import InputError, Status
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.rows import Rows
from torchopt_lab.modules import SparseRegression
from torchopt_lab.subset import batch_search, moments, tree
from torchopt_lab.subset.least_squares import Regression
from torchopt_lab.subset.settings import Settings
from torchopt_lab.subset.solve import prepare

RIDGES = st.sampled_from([0, 1e-3, 1, 100])


def by_group(groups, k):
    labels = np.unique(groups)
    return [np.flatnonzero(np.isin(groups, some)) for some in combinations(labels, min(k, len(labels)))]


@settings(max_examples=40)
@given(SEEDS, KINDS, st.integers(0, 6), RIDGES, st.sampled_from([None, None, 1, 2]))
def test_groups_agree_with_enumeration(handicap, seed, kind, k, ridge, max_iter):  # noqa: F811
    X, y = reference.regression(seed, kind, n_rows=40, width=12)
    groups = 3 * np.random.default_rng(seed).integers(-2, 5, 12)
    result = SparseRegression(k, ridge, groups=groups, max_iter=max_iter).solve(X, y)
    chosen = np.unique(groups[result.support.numpy()])
    assert len(chosen) <= k and result.support.tolist() == np.flatnonzero(np.isin(groups, chosen)).tolist()
    optimum = min(reference.fit(X, y, support, ridge)[0] for support in by_group(groups, k))
    check(result, X, y, optimum, ridge, finished=max_iter is None and (ridge > 0 or kind != "wide"))


@pytest.mark.parametrize("method", ["tree", "strong", "swaps"])
def test_rules_act_on_whole_groups(method):
    X, y = reference.regression(0, n_rows=40, width=10)
    rules = {"include": [9], "exclude": [0], "A_ub": [[1] * 10], "b_ub": [5]}
    result = SparseRegression(3, 30.0, groups=[0, 0, 1, 1, 1, 2, 3, 3, 4, 4], method=method, **rules).solve(X, y)
    allowed = [[8, 9, *others] for others in ([], [2, 3, 4], [5], [6, 7], [5, 6, 7])]
    assert result.support.tolist() == sorted(min(allowed, key=lambda own: reference.fit(X, y, own, 30.0)[0]))


@settings(max_examples=20)
@given(SEEDS, KINDS, st.integers(0, 5), RIDGES, st.booleans())
def test_a_shared_support_agrees_with_enumeration(handicap, seed, kind, k, ridge, grouped):  # noqa: F811
    X, y = reference.regression(seed, kind, width=7)
    Y = np.stack([y, np.roll(y, 1), y.std() * np.random.default_rng(seed).normal(size=len(y))])
    groups = np.array([0, 1, 1, 2, 3, 3, 4] if grouped else range(7))
    result = SparseRegression(k, ridge, groups=groups, shared_support=True).solve(X, Y)
    optimum = min(sum(reference.fit(X, own, support, ridge)[0] for own in Y) for support in by_group(groups, k))
    weight, bias = (part.numpy() for part in result.solution)
    slack = 1e-9 * len(y) * Y.var(1).sum() + 1e-20 * (Y**2).sum()
    achieved = ((Y - weight @ X.T - bias[:, None]) ** 2).sum() + ridge * (weight**2).sum()
    assert result.objective.item() == pytest.approx(achieved, rel=1e-6, abs=slack) and result.bound <= optimum + slack
    if ridge > 0:
        assert result.status == Status.OPTIMAL and achieved <= optimum * (1 + 1.01e-4) + slack


@settings(max_examples=20)
@given(SEEDS, KINDS, st.integers(1, 7), st.integers(1, 12), st.sampled_from([None, 2]), st.booleans())
def test_the_n_best_agree_with_enumeration(handicap, seed, kind, k, n, max_iter, constrained):  # noqa: F811
    X, y = reference.regression(seed, kind, width=7)
    rules = {"A_ub": [[1, 1, 1, 0, 0, 0, 0]], "b_ub": [1]} if constrained else {}
    allowed = [
        own for own in reference.supports(7, k) if (sum(j < 3 for j in own) <= 1 if constrained else len(own) == k)
    ]
    values = {own: reference.fit(X, y, own, 0.5)[0] for own in allowed}
    results = SparseRegression(k, 0.5, max_iter=max_iter, **rules).best(X, y, n)
    assert max_iter or len(results) == min(n, len(allowed))
    for result in results:
        check(result, X, y, min(values.values()), 0.5, finished=max_iter is None)
        del values[tuple(result.support.tolist())]


@pytest.mark.parametrize("route", ["enumeration", "compiled", "in turn"])
@settings(max_examples=25)
@given(SEEDS, KINDS, st.integers(0, 5), RIDGES, st.booleans(), st.booleans(), st.booleans())
def test_batches_agree_with_enumeration(route, monkeypatch, seed, kind, k, ridge, shared, weighted, intercept):
    monkeypatch.setattr(batch_search, "_ENUMERATED_ON_HOST", 10**9 * (route == "enumeration"))
    monkeypatch.setattr(batch_search, "_ITEM_WORK", 1.0 if route == "in turn" else 1e7)
    X, Y = map(np.stack, zip(*(reference.regression(seed + item, kind, width=7) for item in range(4)), strict=True))
    weights, intercept = np.random.default_rng(seed).integers(1, 4, Y.shape) * 0.5, intercept or kind == "offset"
    result = SparseRegression(k, ridge, intercept).solve(X[0] if shared else X, Y, weights if weighted else None)
    for item, y in enumerate(Y):
        own, shares = X[0 if shared else item], weights[item] if weighted else None
        parts = {name: getattr(result, name)[item] for name in ("objective", "bound", "status")}
        one = type("One", (), {**parts, "solution": [part[item] for part in result.solution]})
        check(
            one,
            own,
            y,
            reference.best(own, y, k, ridge, intercept, shares)[0],
            ridge,
            weights=shares,
            finished=ridge > 0,
        )
        assert set(one.solution[0].nonzero()[:, 0].tolist()) <= set(result.support[item].tolist())


def test_a_batch_with_groups_and_forced_columns_matches_a_loop():
    X, Y = map(np.stack, zip(*(reference.regression(item, width=10) for item in range(5)), strict=True))
    layer = SparseRegression(3, groups=[5, 0, 5, 1, 1, 1, 2, 3, 4, 0], include=[1], exclude=[6])
    together = layer.solve(X, Y)
    for item, alone in enumerate(map(layer.solve, X, Y)):
        assert together.support[item][together.support[item] >= 0].tolist() == alone.support.tolist()
        torch.testing.assert_close(together.solution.weight[item], alone.solution.weight)


@settings(max_examples=25)
@given(SEEDS, st.sampled_from(["plain", "correlated", "noise", "constant"]), st.integers(1, 4), st.booleans())
def test_swaps_end_where_no_swap_helps_in_a_batch_or_alone(seed, kind, k, forced):
    X, y = reference.regression(seed, kind)
    Y, layer = np.stack([y, y[::-1]]), SparseRegression(k, method="swaps", include=[7] * forced, exclude=[6] * forced)
    together = layer.solve(X, Y)
    assert together.bound is None and (together.status == Status.CONVERGED).all()
    for target, objective in zip(Y, together.objective, strict=True):
        alone = layer.solve(X, target)
        support = set(alone.support.tolist())
        assert alone.status == Status.CONVERGED and alone.objective.item() == pytest.approx(objective.item())
        for leaving in support - ({7} if forced else set()):
            for joining in set(range(8)) - support - ({6} if forced else set()):
                assert reference.fit(X, target, support - {leaving} | {joining}, 1.0)[0] >= objective * (1 - 1e-9)


@pytest.mark.parametrize("on_demand", [False, True])
@settings(max_examples=25)
@given(SEEDS, KINDS, st.integers(0, 4), RIDGES, st.booleans())
def test_a_sparse_matrix_gets_the_answer_of_the_dense_one(on_demand, monkeypatch, seed, kind, k, ridge, intercept):
    monkeypatch.setattr(moments, "_SPARSE_WORK", 0 if on_demand else 1e10)
    X, y = reference.regression(seed, kind)
    generator, intercept = np.random.default_rng(seed), intercept or kind == "offset"
    X[:, 5:] *= generator.random(X[:, 5:].shape) < 0.4
    weights = generator.integers(1, 4, len(y)) * 0.5
    result = SparseRegression(k, ridge, intercept).solve(scipy.sparse.csr_array(X), y, weights)
    check(
        result, X, y, reference.best(X, y, k, ridge, intercept, weights)[0], ridge, weights=weights, finished=ridge > 0
    )


def test_a_matrix_too_large_to_be_dense_is_solved():
    X = scipy.sparse.random_array((20_000, 100_000), density=2e-4, format="csc", rng=0)
    X = scipy.sparse.hstack([X, scipy.sparse.random_array((20_000, 2), density=0.1, rng=1)])
    result = SparseRegression(2, 100.0).solve(X, X @ np.r_[np.zeros(100_000), 3, -2])
    assert result.status == Status.OPTIMAL and result.support.tolist() == [100_000, 100_001]


@pytest.mark.parametrize("options", [{"shared_support": True}, {"groups": [0, 1, 1, 2]}, {"method": "swaps"}], ids=str)
def test_gradients(options):
    X, y = reference.regression(0, n_rows=8, width=4)
    inputs = [
        torch.tensor(own, requires_grad=True) for own in (X, np.stack([y, y[::-1]]), np.arange(1.0, 9), np.array(0.7))
    ]

    def outputs(X, Y, weights, ridge):
        result = SparseRegression(2, ridge, **options).solve(X, Y, weights)
        return *result.solution, result.objective

    assert torch.autograd.gradcheck(outputs, inputs)


def test_a_sparse_matrix_gets_the_gradient_of_its_entries():
    X, y = map(torch.tensor, reference.regression(0))
    dense, sparse = (X * (X > 0)).requires_grad_(), (X * (X > 0)).to_sparse().requires_grad_()
    for own in (dense, sparse):
        SparseRegression(3)(own, y).weight.square().sum().backward()
    torch.testing.assert_close(sparse.grad.to_dense(), dense.grad * (X > 0))


def hard_problem():
    X, y = reference.regression(0, "noise", n_rows=60, width=36)
    return torch.tensor(X + 3 * X[:, :1]), torch.tensor(y)


def test_threads_share_the_search():
    X, y = hard_problem()
    alone = SparseRegression(9, 1e-3, tol=1e-9).best(X, y, 3)
    torch.set_num_threads(3)
    try:
        shared = SparseRegression(9, 1e-3, tol=1e-9).best(X, y, 3)
    finally:
        torch.set_num_threads(1)
    assert [own.support.tolist() for own in shared] == [own.support.tolist() for own in alone]


def test_processes_share_the_tree(monkeypatch):
    X, y = hard_problem()
    monkeypatch.setattr(tree, "_FIRST_STEP", 1e4)
    monkeypatch.setattr(tree, "_FIRST_ROUND", 1e3)
    workers, run = set(), tree.run
    monkeypatch.setattr(tree, "run", lambda tables, *others: workers.add(id(tables)) or run(tables, *others))

    def solve(rows, processes):
        regression, own = (
            Regression(Rows([X[rows], y[rows]], processes, rows.start), 36, 1e-3, intercept=True),
            Settings(9),
        )
        result = prepare(regression, own.rules(36, X.device), own, Budget(Limits(1e-9))).solve()
        return result.support.tolist(), int(result.status)

    answers = run_sharded(solve, [slice(0, 45), slice(45, 60)])
    assert len(workers) == 2
    assert answers == [(SparseRegression(9, 1e-3, tol=1e-9).solve(X, y).support.tolist(), Status.OPTIMAL)] * 2


def test_a_hard_proof_on_real_data(data):
    table = torch.tensor(pd.read_csv(data / "regression/diabetes64.csv").to_numpy())
    result = SparseRegression(15).solve(table[:, :-1] / table[:, :-1].std(0, correction=0), table[:, -1])
    assert result.status == Status.OPTIMAL and result.objective.item() == pytest.approx(1152675.933, abs=0.01)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda X, y: SparseRegression(1, groups=[0, 1])(X, y), "each of X's 8 columns"),
        (lambda X, y: SparseRegression(1, groups=[0.5] * 8), "whole number"),
        (lambda X, y: SparseRegression(1, groups=[0] * 8, include=[0], exclude=[1])(X, y), "group of column 0"),
        (lambda X, y: SparseRegression(1, shared_support=True)(X, y), r"\(\.\.\., targets, 25\)"),
        (lambda X, y: SparseRegression(1, method="swaps").best(X, y, 2), "Only method='tree'"),
        (lambda X, y: SparseRegression(1).best(X, y, 0), "n must"),
        (lambda X, y: SparseRegression(1)(np.where(X > 2, np.nan, X), np.stack([y, y])), r"X\[\d+, \d+\] is nan"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(InputError, match=message):
        action(*reference.regression(0))
