import signal

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.svm.problems import KINDS, libsvm_solution, objective, primal_solution, problem
from torchopt_lab import InputError, LimitWarning, LinearModel, Status
from torchopt_lab.core.loop import watch
from torchopt_lab.core.scaling import Scaling
from torchopt_lab.modules import SVM
from torchopt_lab.svm import newton

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def assert_honest(result, X, y, costs, attained):
    """`attained` is the objective of somebody else's point, so no bound may pass it."""
    assert result.objective.item() == pytest.approx(objective(result.solution, X, y, costs), rel=1e-8)
    assert result.bound <= attained * (1 + 1e-10)
    assert result.gap.item() == pytest.approx(1 - (result.bound / result.objective).item(), abs=1e-12)
    assert result.status != Status.OPTIMAL or (result.gap <= 1e-4 and result.objective * (1 - 1e-4) <= attained)


@pytest.mark.parametrize("kind", KINDS)
def test_methods_agree_with_independent_solvers_and_bounds_hold_at_every_step(kind):
    for seed in range(25):
        (X, y), C, fit_intercept = problem(seed, kind), 10.0 ** (seed % 5 - 2.5), seed % 4 > 0
        reference = libsvm_solution(X, y, C) if fit_intercept else primal_solution(X, y, C, False)
        attained = objective(reference, X, y, C)
        for method in ("newton", "exact") if seed % 4 == seed % 3 else ("newton",):
            result = SVM(C, fit_intercept, method=method).solve(X, y)
            assert result.status == Status.OPTIMAL, (seed, method)
            assert_honest(result, X, y, C, attained)
            assert all(record.bound <= attained * (1 + 1e-10) for record in result.history)
            assert fit_intercept or result.solution.bias == 0
            torch.testing.assert_close(result.solution.weight, reference[0], rtol=0, atol=0.02 * attained**0.5)


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from(KINDS), st.integers(-6, 6), st.booleans(), st.booleans())
def test_any_units_cost_and_precision_are_proved(seed, kind, exponent, fit_intercept, single):
    X, y = problem(seed, kind)
    if single:
        X = X.float()
    else:
        X, exponent = X * torch.tensor(10 ** np.random.default_rng(seed).uniform(-4, 5, X.shape[1])), exponent // 2
    result = SVM(10.0**exponent, fit_intercept).solve(X, y)
    assert result.status == Status.OPTIMAL and result.solution.weight.dtype == X.dtype
    assert result.objective.item() == pytest.approx(objective(result.solution, X, y, 10.0**exponent), rel=1e-5)


def test_units_and_offsets_move_the_solution_with_them():
    X, y = problem(3, count=30, width=4)
    plain, moved = SVM(2.0)(X, y), SVM(2e-12)(X * 1e6 + 1e12, y)
    torch.testing.assert_close(moved.predict(X * 1e6 + 1e12), plain.predict(X), rtol=0, atol=1e-6)


def test_a_free_intercept_is_the_middle_of_its_interval():
    X = problem(1, count=20, width=3)[0]
    y = torch.tensor([1.0, -1.0]).double().repeat(10)
    torch.testing.assert_close(tuple(SVM(1e-3)(X, y)), libsvm_solution(X, y, 1e-3), rtol=0, atol=1e-7)


@pytest.mark.parametrize("class_weight", ["balanced", {-1: 3.0, 1: 0.5}])
def test_class_weights_match_scikit_learn(class_weight):
    X, y = problem(2, count=35, width=3)
    expected = libsvm_solution(X, y, 1.0, class_weight=class_weight)
    torch.testing.assert_close(tuple(SVM(class_weight=class_weight)(X, y)), expected, rtol=0, atol=1e-5)


def test_weights_count_as_repeats_and_labels_take_any_form():
    X, y = problem(4, count=30, width=3)
    repeats, layer = torch.arange(30) % 3, SVM(class_weight="balanced")
    expected = layer(X.repeat_interleave(repeats, 0), y.repeat_interleave(repeats))
    for labels in (y.tolist(), y > 0, (y > 0).long().numpy()):
        torch.testing.assert_close(layer(X, labels, repeats), expected)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(("count", "width", "density"), [(40, 10, 0.3), (30_000, 150, 0.005), (300, 20_000, 0.002)])
def test_sparse_matrices_are_solved_as_dense_ones(count, width, density):
    generator = np.random.default_rng(0)
    X = scipy.sparse.random(count, width, density, "csr", random_state=generator)
    y = torch.tensor(X @ generator.standard_normal(width) + 0.1 * generator.standard_normal(count)).sign()
    dense = torch.tensor(X.toarray())
    result = SVM(0.1).solve(X if count > 40 else dense.to_sparse_csr(), y)
    assert result.status == Status.OPTIMAL
    assert_honest(result, dense, y, 0.1, SVM(0.1).solve(dense, y).objective.item())


@pytest.mark.parametrize("method", ["newton", "exact", "stochastic"])
def test_limits_and_ctrl_c_return_the_best_point_with_its_true_gap(method):
    X, y = problem(5, count=400, width=6)
    attained = objective(libsvm_solution(X, y, 1.0), X, y, 1.0)
    with watch(lambda record: record.iteration == 2 and signal.raise_signal(signal.SIGINT)):
        interrupted = SVM(method=method).solve(X, y)
    assert interrupted.interrupted and interrupted.iterations == 2
    for result in (interrupted, SVM(method=method, time_limit=0).solve(X, y)):
        assert result.status == Status.LIMIT
        assert_honest(result, X, y, 1.0, attained)
    with pytest.warns(LimitWarning):
        SVM(method=method, max_iter=1)(X, y)


def test_sampled_cuts_come_close_and_claim_no_proof():
    X, y = problem(6, count=10_000, width=4)
    optimum = SVM(0.01).solve(X, y).objective.item()
    first, again, other = (SVM(0.01, method="stochastic", seed=seed).solve(X, y) for seed in (0, 0, 1))
    assert first.status == Status.CONVERGED and first.objective < 1.05 * optimum
    assert first.objective == again.objective != other.objective
    assert_honest(first, X, y, 0.01, optimum)


@pytest.mark.parametrize("method", ["newton", "exact"])
def test_a_warm_start_is_kept_if_good_and_never_changes_the_optimum(method):
    X, y = problem(7, count=100, width=4)
    cold = SVM(method=method).solve(X, y)
    assert SVM(method=method, max_iter=1).solve(X, y, warm_start=cold.solution).objective <= cold.objective + 1e-9
    wild = LinearModel(torch.full((4,), 1e9), torch.tensor(-1e9))
    for start in (cold.solution, wild):
        result = SVM(method=method).solve(X, y, warm_start=start)
        assert result.status == Status.OPTIMAL and result.objective == pytest.approx(cold.objective.item(), rel=1e-4)


def test_results_have_the_batch_shape():
    X, y = problem(8, count=12, width=2)
    result = SVM().solve(torch.stack([X, 2 * X, 9 * X]), torch.stack([y, -y])[:, None])
    assert result.solution.weight.shape == (2, 3, 2)
    assert result.status.shape == result.gap.shape == result.history[0].bound.shape == (2, 3)
    torch.testing.assert_close(result.solution.weight[1, 2], -SVM()(9 * X, y).weight)


X4, Y4 = torch.arange(8.0).view(4, 2), torch.tensor([0, 1, 0, 1])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: SVM()(X4, torch.ones(4)), "only one class"),
        (lambda: SVM()(X4, torch.stack([Y4, 0 * Y4])), r"one class in batch item \[1\]"),
        (lambda: SVM()(X4, Y4, Y4), "positive sample_weight"),
        (lambda: SVM()(X4, Y4, -Y4), "must not be negative"),
        (lambda: SVM()(X4, Y4 + 1), "holds 1, 2"),
        (lambda: SVM()(X4, [-1, 0, 1, 1]), "holds -1, 0, 1"),
        (lambda: SVM()(X4 / X4, Y4), r"X\[0, 0\] is nan"),
        (lambda: SVM()(X4.T, Y4), "one entry per row of X"),
        (lambda: SVM()(X4[:, :0], Y4), "at least one row and column"),
        (lambda: SVM().solve(X4, Y4, warm_start=LinearModel(torch.ones(3), torch.zeros(()))), "warm_start"),
        (lambda: SVM(0.0), "C must be a positive"),
        (lambda: SVM(method="smo"), "method must be"),
        (lambda: SVM(sample_size=10), "takes no samples"),
        (lambda: SVM(class_weight={2: 1.0}), "class_weight"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_rare_indicator_columns_do_not_stall_newton(data):
    table = torch.tensor(pd.read_csv(data / "covertype/covtype.csv.gz", nrows=16_000).to_numpy(float))
    X = Scaling.of(table[:, :54]).apply(table[:, :54])
    for label in (4, 7):
        assert SVM(max_iter=80).solve(X, table[:, 54] == label).status == Status.OPTIMAL


def test_a_start_from_a_sample_changes_no_answer(monkeypatch):
    X, y = problem(9, count=12_000, width=3)
    X, y = X[y.argsort()], y.sort().values
    plain = SVM(tol=1e-8).solve(X, y)
    monkeypatch.setattr(newton, "_SAMPLED_CELLS", 0)
    sampled = SVM(tol=1e-8).solve(X, y)
    assert sampled.history[0].objective < 1.05 * plain.objective < plain.history[0].objective
    assert sampled.status == Status.OPTIMAL and sampled.objective == pytest.approx(plain.objective.item(), rel=1e-8)
