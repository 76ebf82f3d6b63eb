"""Implicit least squares, EASE and the lists, against dense formulas."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.completion.reference import normal
from tests.shards import run_sharded
from torchopt_lab import InputError, Observed, Status
from torchopt_lab.completion.ease import EaseProblem, Entries
from torchopt_lab.completion.implicit import ImplicitLeastSquares
from torchopt_lab.completion.observed import pattern_of
from torchopt_lab.completion.problem import read_problem
from torchopt_lab.completion.ranking import GROUP, best_columns
from torchopt_lab.core.loop import Budget, Limits, run
from torchopt_lab.modules import MatrixCompletion


def counts(seed, height, width):
    drawn = torch.from_numpy(np.random.default_rng(seed).poisson(0.5, (height, width))).double()
    drawn[0, 0], drawn[-1, -1] = 0.5, 3
    return drawn


def sparse(matrix):
    return Observed.from_dense(matrix, matrix > 0)


def dense_loss(matrix, rows, columns):
    return ((1 + 3 * (1 + matrix).log2()) * (matrix.clamp(max=1) - rows @ columns.T) ** 2).sum()


@given(st.integers(0, 99), st.integers(2, 12), st.integers(2, 9), st.integers(1, 4), st.booleans())
def test_the_fit_is_stationary_and_its_loss_never_rises(seed, height, width, rank, with_features):
    matrix, features = counts(seed, height, width), normal(seed, width, 2) if with_features else None
    model = MatrixCompletion(width, rank, features, method="implicit", ridge=0.7, tol=1e-15, max_iter=3000)
    result = model.fit(sparse(matrix))
    rows, columns = (part.clone().requires_grad_() for part in result.solution[:2])
    used = (matrix.sum(0) > 0)[:, None]
    prior = 0.0 if features is None else features @ model.feature_weights.detach()
    of_rows = dense_loss(matrix, rows, columns) + 0.7 * rows.square().sum()
    gradients = torch.autograd.grad(of_rows + 0.7 * (columns - prior).square().sum(), (rows, columns))
    assert gradients[0].abs().max() < 1e-6 and (gradients[1] * used).abs().max() < 1e-3
    for objective in (result.objective, model.objective(sparse(matrix))):
        assert objective.item() == pytest.approx(of_rows.item() / matrix.numel(), rel=1e-7)
    if used.all():
        assert (torch.stack([record.objective for record in result.history]).diff() < 1e-12).all()


def test_uneven_and_empty_shards_match_one_process():
    matrix = counts(0, 30, 8)

    def fit(part, processes):
        own = sparse(matrix[part])
        problem = read_problem(pattern_of(own), own.values, 3, 0, reduce=processes.reduce, first_row=part.start)
        solver = ImplicitLeastSquares(problem, 1.0, 3.0, False)
        fitted = solver.export(run(solver, Budget(Limits(0.0, 6)), reduce=processes.reduce).state)
        return fitted.model.columns, fitted.objective

    (whole,) = run_sharded(fit, [slice(0, 30)])
    for found in run_sharded(fit, [slice(0, 29), slice(29, 29), slice(29, 30)]):
        torch.testing.assert_close(found, whole)


def test_no_ridge_and_a_rank_beyond_the_data_stay_finite():
    model = MatrixCompletion(4, 9, method="implicit", ridge=0.0)
    assert model.fit(sparse(counts(0, 3, 4))).status <= Status.LIMIT
    assert model(sparse(counts(1, 2, 4))).isfinite().all()


def test_negative_strengths_and_foreign_options_are_refused():
    with pytest.raises(InputError, match="zero or more"):
        MatrixCompletion(2, method="implicit").fit(torch.tensor([[1.0, -1.0]]))
    with pytest.raises(InputError, match="confidence belongs"):
        MatrixCompletion(2, confidence=1.0)


@given(st.integers(0, 99), st.integers(2, 12), st.integers(2, 12), st.sampled_from([3, 99]), st.booleans())
def test_ease_regresses_each_column_on_the_others(seed, height, width, largest_side, known):
    matrix, weights = counts(seed, height, width), normal(seed, height).abs() + 0.5
    entries = Entries(pattern_of(sparse(matrix)), sparse(matrix).values)
    ease, scores = EaseProblem(entries, weights, largest_side).solve(0.8, last=True), torch.zeros_like(matrix)
    ease.add_scores(scores, 2.0, entries, entries.transposed(), torch.arange(height) if known else None)
    for column in range(ease.width):
        others = matrix[:, [other for other in range(ease.width) if other != column]]
        gram = others.T @ (weights[:, None] * others) + 0.8 * torch.eye(ease.width - 1, dtype=torch.float64)
        expected, unseen = (
            others @ torch.linalg.solve(gram, others.T @ (weights * matrix[:, column])),
            matrix[:, column] == 0,
        )
        torch.testing.assert_close(scores[unseen, column], 2 * expected[unseen])


@given(st.integers(0, 99), st.sampled_from([5, GROUP, 50 * GROUP]), st.integers(1, 20))
def test_the_best_columns_are_those_of_a_sort(seed, width, count):
    scores = normal(seed, 3, width)
    expected = scores.sort(descending=True)
    torch.testing.assert_close(best_columns(scores, count), (expected.values[:, :count], expected.indices[:, :count]))
