import signal
from itertools import combinations

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

from tests.logistic import reference
from tests.shards import run_sharded
from tests.subset.test_regression import KINDS, SEEDS
from tests.subset.test_search import RIDGES, by_group
from torchopt_lab import InputError, Status
from torchopt_lab.core.loop import Budget, Limits, watch
from torchopt_lab.core.rows import Rows
from torchopt_lab.logistic import problem, search, swaps
from torchopt_lab.logistic.solve import Classification
from torchopt_lab.modules import SparseLogisticRegression
from torchopt_lab.subset.settings import Settings
from torchopt_lab.subset.solve import prepare


def check(result, X, y, optimum, ridge, weights=None, *, finished=True):
    slack = 1e-8 * len(y)
    achieved = reference.objective(X, y, *(part.numpy() for part in result.solution), ridge, weights)
    assert result.objective.item() == pytest.approx(achieved, abs=slack)
    assert result.bound <= optimum + slack
    assert result.status != Status.OPTIMAL or achieved <= optimum * (1 + 1.01e-4) + slack
    assert result.status == Status.OPTIMAL or not finished


@pytest.fixture(params=["as is", "no swaps", "cuts only", "short steps", "sparse"])
def handicap(request, monkeypatch):
    if request.param != "as is":
        monkeypatch.setattr(swaps, "improve", lambda design, rules, current, *_, **__: (current, True))
    if request.param == "cuts only":
        monkeypatch.setattr(search, "_WIDEST_FITTED", 0)
        monkeypatch.setattr(search, "_MOST_PARTS", 2)
    if request.param == "short steps":
        monkeypatch.setattr(search, "_STEP_NODES", 2)
        monkeypatch.setattr(search, "_MOST_PARTS", 1)
    if request.param == "sparse":
        monkeypatch.setattr(problem, "_DENSE_CELLS", 0)
    return scipy.sparse.csr_array if request.param == "sparse" else np.asarray


@settings(max_examples=50)
@given(SEEDS, KINDS, st.integers(0, 5), RIDGES, st.booleans(), st.booleans(), st.sampled_from([None, None, 1, 2]))
def test_the_tree_agrees_with_enumeration(handicap, seed, kind, k, ridge, intercept, grouped, max_iter):
    X, y = reference.classification(seed, kind)
    generator, intercept = np.random.default_rng(seed), intercept or kind == "offset"
    groups, weights = generator.integers(0, 5, 7) if grouped else np.arange(7), generator.integers(1, 4, len(y)) * 0.5
    fits = [reference.fit(X, y, support, ridge, intercept, weights) for support in by_group(groups, k)]
    try:
        result = SparseLogisticRegression(k, ridge, intercept, groups=groups, max_iter=max_iter).solve(
            handicap(X), y, weights
        )
    except InputError as error:
        assert ridge == 0 and "separable" in str(error)
        assert max(np.abs(X @ weight + bias).max() for _, weight, bias in fits) > 15
        return
    assert len(np.unique(groups[result.support.numpy()])) <= k
    check(result, X, y, min(value for value, *_ in fits), ridge, weights, finished=max_iter is None)


@settings(max_examples=10)
@given(SEEDS, KINDS, st.integers(1, 5), st.integers(2, 8))
def test_the_n_best_with_forced_columns_agree_with_enumeration(handicap, seed, kind, k, n):
    X, y = reference.classification(seed, kind)
    values = {(*own, 6): reference.fit(X, y, (*own, 6), 0.5)[0] for own in combinations(range(1, 6), k - 1)}
    results = SparseLogisticRegression(k, 0.5, include=[6], exclude=[0]).best(handicap(X), y, n)
    assert len(results) == min(n, len(values))
    for result in results:
        check(result, X, y, min(values.values()), 0.5)
        del values[tuple(result.support.tolist())]


def cancer():
    X, y = load_breast_cancer(return_X_y=True)
    return (X - X.mean(0)) / X.std(0), y


@pytest.mark.parametrize(("k", "optimum"), [(3, 74.3076), (5, 63.0496)])
@pytest.mark.parametrize(("method", "status"), [("tree", Status.OPTIMAL), ("swaps", Status.CONVERGED)])
def test_breast_cancer(k, optimum, method, status):
    result = SparseLogisticRegression(k, method=method).solve(*cancer())
    assert result.status == status and result.objective.item() == pytest.approx(optimum, abs=1e-4)
    assert (result.bound is None) == (method == "swaps")


@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 3.0, 1: 0.5}], ids=str)
def test_all_the_columns_give_scikit_learns_fit(class_weight):
    X, y = reference.classification(0)
    peer = LogisticRegression(C=1 / (2 * 0.7), class_weight=class_weight, tol=1e-10).fit(X, y)
    for labels in (y, 2 * y - 1, y > 0):
        model = SparseLogisticRegression(7, 0.7, class_weight=class_weight)(X, labels)
        assert model.predict(X).sigmoid().numpy() == pytest.approx(peer.predict_proba(X)[:, 1], abs=1e-6)


def test_a_path_and_a_batch_solve_every_size():
    X, y = reference.classification(1, "correlated")
    for k, result in enumerate(SparseLogisticRegression(3).path(X, np.stack([y, y[::-1]]))):
        optima = [
            min(reference.fit(X, own, some, 1.0)[0] for some in combinations(range(7), k)) for own in (y, y[::-1])
        ]
        assert result.objective.tolist() == pytest.approx(optima, rel=1e-4)


@pytest.mark.parametrize("is_complete", [True, False])
def test_separable_classes_are_named_without_a_ridge(is_complete):
    X, y = reference.classification(0, "noise")
    X[:, 4] = y if is_complete else y * (np.arange(60) % 2)
    with pytest.raises(InputError, match=r"separable: column\(s\) 4 "):
        SparseLogisticRegression(2, 0.0)(X, y)
    assert SparseLogisticRegression(2, 1e-6).solve(X, y).status == Status.OPTIMAL


@pytest.mark.parametrize("angle", [1e-4, 1e-6, 1e-8, 1e-10])
def test_nearly_equal_columns_get_no_false_proof(angle):
    X, y = reference.classification(0, "noise", n_rows=200)
    signal = 2 * y + np.random.default_rng(0).normal(size=200)
    X[:, 6] = X[:, 5] + angle * signal
    optimum = reference.fit(np.c_[X[:, 5], signal], y, [0, 1], 0.0)[0]
    result = SparseLogisticRegression(2, 0.0).solve(X, y)
    assert result.bound <= optimum * (1 + 1e-5) and (
        result.status != Status.OPTIMAL or result.objective < 1.001 * optimum
    )


def test_wide_data_is_proved_under_a_strong_ridge():
    X = np.random.default_rng(0).normal(size=(200, 3000))
    result = SparseLogisticRegression(2, 100.0).solve(X, X[:, 5] + X[:, 2000] > 0)
    assert result.status == Status.OPTIMAL and result.support.tolist() == [5, 2000]


def test_limits_and_interrupts_leave_an_answer_with_its_gap():
    with watch(lambda record: signal.raise_signal(signal.SIGINT)):
        interrupted = SparseLogisticRegression(5).solve(*cancer())
    for result in (interrupted, SparseLogisticRegression(5, time_limit=0).solve(*cancer())):
        assert result.status == Status.LIMIT and len(result.support) == 5 and result.bound < 63.0496
    assert interrupted.interrupted


@pytest.mark.parametrize("method", ["tree", "swaps"])
def test_uneven_and_empty_shards_match_one_process(method):
    X, y = map(torch.tensor, reference.classification(0, "constant", n_rows=300))

    def solve(rows, processes):
        data, own = (
            Classification(Rows([X[rows], y[rows]], processes, rows.start), 7, 1.0, intercept=True),
            Settings(2, method=method),
        )
        result = prepare(data, own.rules(7, X.device), own, Budget(Limits(1e-4))).solve()
        return result.support.tolist(), result.objective.item()

    alone = SparseLogisticRegression(2, method=method).solve(X, y)
    expected = alone.support.tolist(), pytest.approx(alone.objective.item())
    assert run_sharded(solve, [slice(0, 211), slice(211, 211), slice(211, 300)]) == [expected] * 3


def test_the_objective_has_the_envelope_gradient():
    X, y = reference.classification(0, n_rows=12, width=4)
    inputs = [torch.tensor(own, requires_grad=True) for own in (X, np.arange(1.0, 13), np.array(0.7))]

    def outputs(X, weights, ridge):
        result = SparseLogisticRegression(2, ridge, class_weight="balanced").solve(X, y, weights)
        return result.objective, *result.solution

    assert torch.autograd.gradcheck(outputs, inputs)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda X, y: SparseLogisticRegression(1)(X, y + 1), "labels -1/"),
        (lambda X, y: SparseLogisticRegression(1)(X, 0 * y), "only one class"),
        (lambda X, y: SparseLogisticRegression(1)(X, y, y), "only one class"),
        (lambda X, y: SparseLogisticRegression(1)(np.where(X > 2, np.nan, X), y), r"X\[\d+, \d+\] is nan"),
        (lambda X, y: SparseLogisticRegression(1)(X * 1e200, y), "too large"),
        (lambda X, y: SparseLogisticRegression(1, method="exact"), "method must"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(InputError, match=message):
        action(*reference.classification(0))
