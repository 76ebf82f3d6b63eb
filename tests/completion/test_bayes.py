"""What the Bayesian model adapts by itself: its width, and each row's spread."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from tests.completion.reference import normal
from torchopt_lab import InputError, Observed
from torchopt_lab.completion import widths
from torchopt_lab.modules import MatrixCompletion


def planted(rank, noise, height=300, width=120):
    truth = normal(0, height, rank) @ normal(1, rank, width) / rank**0.5
    noisy, seen = truth + noise * normal(2, height, width), normal(3, height, width) > 0
    return truth, noisy, seen


def test_needless_factors_are_dropped_and_the_model_keeps_its_shape():
    truth, noisy, seen = planted(3, 0.3)
    errors = {}
    for rank in (10, 30):
        model = MatrixCompletion(120, rank)
        result = model.fit(Observed.from_dense(noisy, seen))
        errors[rank] = (model(Observed.from_dense(noisy, seen)) - truth).std().item()
    assert result.solution.cols.shape == (120, 30) and result.solution.cols.any(0).sum() == widths.LEAST_NARROWED
    assert errors[30] < 1.02 * errors[10]


def test_a_narrow_start_widens_to_what_the_data_holds(monkeypatch):
    monkeypatch.setattr(widths, "first_width", lambda problem: 4)
    truth, noisy, seen = planted(13, 0.05)
    model = MatrixCompletion(120, 20)
    model.fit(Observed.from_dense(noisy, seen))
    assert (model(Observed.from_dense(noisy, seen)) - truth).std() < 0.05


def test_many_short_rows_do_not_hide_the_rank_of_the_long_ones():
    truth, noisy, _ = planted(40, 0.05, 3200, 100)
    seen = normal(3, 3200, 100) > torch.where(torch.arange(3200) < 200, -1.3, 2.05)[:, None]
    model = MatrixCompletion(100, 50)
    model.fit(Observed.from_dense(noisy, seen))
    assert (model(Observed.from_dense(noisy, seen)) - truth)[:200][~seen[:200]].std() < 0.15


def test_gaps_that_follow_a_column_do_not_bias_a_table():
    x = 50 + 20 * normal(0, 300)
    y, gone = 3 * x + 5 * normal(1, 300), (x > 60) | (torch.arange(300) % 20 == 0)
    table, model = torch.stack([x, y.where(~gone, torch.nan)], 1), MatrixCompletion(2, 1)
    model.fit(table)
    assert abs((model(table)[:, 1] - y)[gone].mean()) < 3


def test_float32_data_is_fitted_under_a_float64_default():
    torch.set_default_dtype(torch.float64)
    try:
        assert MatrixCompletion(120, 2).fit(planted(2, 0.1)[1].float()).solution.cols.dtype == torch.float32
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("ratio", [1, 4])
def test_intervals_follow_each_rows_spread(ratio):
    wild = torch.arange(300) % 2 == 0
    _, noisy, seen = planted(2, torch.where(wild, 0.2 * ratio, 0.2)[:, None])
    model, observed = MatrixCompletion(120, 3), Observed.from_dense(noisy, seen)
    model.fit(observed)
    rows, cols = (~seen).nonzero().T
    inside = (model.predict(observed, rows, cols) - noisy[rows, cols]).abs() < 1.645 * model.predict_std(
        observed, rows, cols
    )
    assert all(0.87 < inside[wild[rows] == kind].double().mean() < 0.96 for kind in (False, True))
    assert (model.noise_freedom > 50) == (ratio == 1)


def test_lines_of_ratings_given_as_a_matrix_are_pointed_to_the_recommender():
    lines = pd.DataFrame({"user": np.arange(40) // 5, "item": np.arange(40) % 7, "rating": np.arange(40) % 5 + 0.5})
    for given in (lines, lines.to_numpy(), torch.tensor(lines.to_numpy())):
        with pytest.warns(UserWarning, match="Recommender"):
            MatrixCompletion(3, max_iter=1).fit(given)
    with pytest.raises(InputError, match="Recommender"):
        MatrixCompletion(3).fit(lines.assign(user="ann"))
    with warnings.catch_warnings(action="error"):
        MatrixCompletion(3, max_iter=1).fit(normal(0, 40, 3))
        MatrixCompletion(3, max_iter=1).fit(normal(0, 200, 3).abs().round())
