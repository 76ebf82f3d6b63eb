import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.low_rank.reference import holed, objective, soft_impute
from torchopt_lab import InputError, Status
from torchopt_lab.modules import LowRankCompletion, MatrixCompletion


@settings(max_examples=25)
@given(
    st.integers(0, 10**6), st.integers(1, 7), st.integers(1, 7), st.integers(1, 8), st.sampled_from([0.3, 1.0, 30.0])
)
def test_the_bound_holds_for_every_rank_and_a_full_rank_meets_it(seed, rows, columns, rank, ridge):
    X = holed(seed, rows, columns)
    result, best = LowRankCompletion(rank, ridge).solve(X), objective(X, soft_impute(X, 7, ridge), ridge)
    assert result.objective.item() == pytest.approx(objective(X, result.solution, ridge).item(), rel=1e-7, abs=1e-12)
    assert result.bound <= best * (1 + 1e-10)
    assert result.status != Status.OPTIMAL or result.objective <= best * (1 + 2e-6)
    assert rank < min(rows, columns) or result.objective <= best * (1 + 1e-6) + 1e-12


def test_it_recovers_the_holes_of_each_matrix():
    truth = holed(0, 4, 30, 25, known=1.0, noise=0.0)
    found = LowRankCompletion(2, 1e-3)(holed(0, 4, 30, 25, known=0.5, noise=0.0))
    assert (found - truth).abs().max() < 0.01


def test_empty_rows_and_matrices_get_zeros_and_holes_no_gradient():
    X = holed(1, 2, 6, 5)
    X[0, 2], X[1] = torch.nan, torch.nan
    completed = LowRankCompletion(2, 0.3)(X.requires_grad_())
    assert completed[0, 2].abs().max() < 1e-12 and not completed[1].any()
    completed.cos().sum().backward()
    assert X.grad.isfinite().all() and X.grad[0].any() and not X.grad[X.isnan()].any()


def test_a_crawling_fit_ends_with_newton_steps():
    result = LowRankCompletion(2, 1e-3).solve(holed(3, 6, 12, 10, known=0.45))
    assert (result.status <= Status.CONVERGED).all() and result.iterations < 150


def test_fitting_a_batch_as_one_matrix_warns_and_names_this_layer():
    with pytest.warns(UserWarning, match="LowRankCompletion"):
        MatrixCompletion(5, 2, max_iter=2).fit(holed(0, 3, 6, 5))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: LowRankCompletion(0), "rank must be"),
        (lambda: LowRankCompletion(1, 0.0), "ridge must be a positive"),
        (lambda: LowRankCompletion(1)(torch.ones(3)), "rows, columns"),
        (lambda: LowRankCompletion(1)(torch.full((2, 2), torch.inf)), "is inf"),
        (lambda: LowRankCompletion(1, torch.ones(3))(torch.ones(2, 2, 2)), "do not broadcast"),
        (lambda: LowRankCompletion(1)(torch.ones(()).expand(10**6, 10**6)), "MatrixCompletion"),
        (lambda: LowRankCompletion(1).solve(torch.ones(2, 2), warm_start=torch.ones(3, 2)), "warm_start"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
