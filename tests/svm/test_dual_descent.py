import signal

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.svm.problems import KINDS, documents, libsvm_solution, objective, problem
from tests.svm.test_answers import assert_honest
from tests.svm.test_gradients import gradients
from torchopt_lab import InputError, Status
from torchopt_lab.core.loop import watch
from torchopt_lab.modules import SVM
from torchopt_lab.svm import dual_descent

X, LABELS = documents()
DENSE, Y = torch.tensor(X.toarray()), torch.tensor(2.0 * LABELS - 1)


@given(st.integers(0, 10**6), st.sampled_from(KINDS), st.integers(-5, 1), st.booleans())
def test_it_proves_what_newton_solves_exactly(seed, kind, exponent, fit_intercept):
    (X, y), C = problem(seed, kind), 10.0**exponent
    result = SVM(C, fit_intercept, method="coordinate").solve(X, y)
    assert (result.status, result.method) == (Status.OPTIMAL, "coordinate")
    assert_honest(result, X, y, C, SVM(C, fit_intercept, method="newton").solve(X, y).objective.item())


@pytest.mark.parametrize("C", [0.01, 1.0, 100.0])
def test_text_goes_to_coordinate_descent_and_agrees_with_libsvm(C):
    result = SVM(C).solve(X, Y)
    assert (result.status, result.method) == (Status.OPTIMAL, "coordinate")
    assert_honest(result, DENSE, Y, C, objective(libsvm_solution(DENSE, Y, C), DENSE, Y, C))


def test_tall_data_and_batches_of_matrices_go_to_newton():
    tall, y = problem(0, count=9000, width=5)
    assert SVM().solve(tall, y).method == SVM().solve(tall.view(2, -1, 5), y.view(2, -1)).method == "newton"


def test_columns_of_very_different_sizes_end_with_newton(monkeypatch):
    monkeypatch.setattr(dual_descent, "_STEP_WORK", 1e6)
    stretched = scipy.sparse.hstack([X, 1e4 * np.random.default_rng(0).normal(size=(len(Y), 3))], "csr")
    result, dense = SVM().solve(stretched, Y), torch.tensor(stretched.toarray())
    assert (result.status, result.method) == (Status.OPTIMAL, "coordinate+newton")
    assert_honest(result, dense, Y, 1.0, SVM(method="newton").solve(dense, Y).objective.item())


@pytest.mark.parametrize("method", ["coordinate", "newton"])
def test_columns_may_come_in_any_order_or_twice(method):
    repeated = scipy.sparse.csr_array((X.data.repeat(4) / 4, X.indices.repeat(4), 4 * X.indptr), X.shape)
    backwards = scipy.sparse.csr_array((X.data[::-1], X.indices[::-1], X.nnz - X.indptr[::-1]), X.shape)
    expected, before = SVM().solve(DENSE, Y).objective.item(), repeated.data.copy()
    for matrix, y in ((repeated, Y), (backwards, Y.flip(0)), (X.tocsc(), Y), (X.tocoo(), Y)):
        result = SVM(method=method).solve(matrix, y)
        assert result.status == Status.OPTIMAL and result.objective.item() == pytest.approx(expected, rel=2e-4)
    assert np.array_equal(repeated.data, before)


def test_a_damaged_matrix_is_refused():
    outside, unordered = X.copy(), X.copy()
    outside.indices[3], unordered.indptr[2] = X.shape[1], 0
    for matrix, cause in ((outside, "holds the index 3000"), (unordered, "indptr")):
        with pytest.raises(InputError, match=cause):
            SVM()(matrix, Y)


def test_ctrl_c_returns_a_true_gap(monkeypatch):
    monkeypatch.setattr(dual_descent, "_STEP_WORK", 0.0)
    with watch(lambda record: signal.raise_signal(signal.SIGINT)):
        result = SVM(100.0, tol=1e-9).solve(X, Y)
    assert result.interrupted and result.status == Status.LIMIT
    assert_honest(result, DENSE, Y, 100.0, SVM(100.0).solve(X, Y).objective.item())


def test_threads_change_no_digit():
    labels = torch.stack([Y, Y.roll(1), Y.roll(2)])
    alone = SVM().solve(X, labels)
    torch.set_num_threads(2)
    try:
        torch.testing.assert_close(SVM().solve(X, labels).solution, alone.solution, rtol=0, atol=0)
    finally:
        torch.set_num_threads(1)


def test_the_gradient_is_newtons():
    X, y = problem(0, count=60, width=20)
    torch.testing.assert_close(gradients(X + 5, y, 0.1, method="coordinate"), gradients(X + 5, y, 0.1))
