"""The pieces of an imputation, beside the textbook's formulas."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchopt_lab.core.loop import Budget, Limits, run
from torchopt_lab.imputation import holdout
from torchopt_lab.imputation.autoregression import Autoregression
from torchopt_lab.imputation.conditional import Gaussians, blocks_of, conditionals
from torchopt_lab.imputation.gaussian import GaussianEM
from torchopt_lab.imputation.stacking import stacked_weights
from torchopt_lab.imputation.timeline import Timeline


def covariance(generator, width):
    factor = generator.normal(size=(width, width + 2))
    return factor @ factor.T


def given_the_rest(mean, full, row):
    gone, seen = np.isnan(row), ~np.isnan(row)
    gain = np.linalg.solve(full[np.ix_(seen, seen)], full[np.ix_(seen, gone)]).T
    return mean[gone] + gain @ (row - mean)[seen], full[np.ix_(gone, gone)] - gain @ full[np.ix_(seen, gone)]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 6), st.floats(0, 0.8))
def test_conditionals_are_the_textbooks(seed, width, share):
    generator = np.random.default_rng(seed)
    means, fulls = generator.normal(size=(2, width)), np.stack([covariance(generator, width) for _ in range(2)])
    table = np.where(generator.random((12, width)) < share, np.nan, generator.normal(size=(12, width)))
    (part,) = conditionals(blocks_of(torch.tensor(table), 2), Gaussians(torch.tensor(means), torch.tensor(fulls)))
    for own, row in enumerate(table[part.block.places]):
        seen = ~np.isnan(row)
        mean, spread = given_the_rest(means[1], fulls[1], row)
        np.testing.assert_allclose(part.deviations[1, own, ~seen], mean - means[1, ~seen], atol=1e-8)
        np.testing.assert_allclose(part.variances()[part.block.cell_rows == own, 1], spread.diagonal(), atol=1e-8)
        marginal = means[1, seen], fulls[1][np.ix_(seen, seen)]
        density = scipy.stats.multivariate_normal(*marginal).logpdf(row[seen]) if seen.any() else 0
        assert part.log_density[own, 1].item() == pytest.approx(density, abs=1e-8)


def test_em_finds_the_closed_form_for_one_incomplete_column():
    x, noise = np.random.default_rng(0).normal(size=(2, 5000))
    y, seen = 1 + 2 * x + 0.3 * noise, x < 0
    table, floor = torch.tensor(np.column_stack([x, np.where(seen, y, np.nan)])), torch.zeros(2).double()
    found = run(GaussianEM.of(table, floor, None), Budget(Limits(1e-6, 200))).state.gaussian
    assert found.means[0, 1].item() == pytest.approx(np.polyval(np.polyfit(x[seen], y[seen], 1), x.mean()), abs=1e-3)


def test_an_autoregression_fills_as_the_whole_series_covariance_does():
    steps = np.arange(14)
    full = np.kron(0.8 ** np.abs(steps[:, None] - steps), [[1, 0.5], [0.5, 2]])
    whitener = torch.tensor(np.linalg.inv(np.linalg.cholesky(full[:6, :6])))
    cells = np.random.default_rng(0).normal(size=28)
    cells[[0, 3, 8, 9, 10, 11, 27]] = np.nan
    table, timeline = torch.tensor(cells).view(14, 2), Timeline.of(torch.arange(14.0))
    found = Autoregression(torch.zeros(2).double(), whitener, 1.0).fills(table, table.nan_to_num(), timeline)
    np.testing.assert_allclose(found[table.isnan()], given_the_rest(np.zeros(28), full, cells)[0], atol=1e-3)


def test_interpolation_follows_the_times_and_stays_within_a_series():
    times, series = torch.tensor([4.0, 0, 1, 0, 1, 7]).double(), torch.tensor([0, 0, 0, 1, 1, 2.0])
    cells = torch.tensor([[8.0], [0], [np.nan], [np.nan], [5], [np.nan]]).double()
    assert Timeline.of(times, series).interpolated(cells, -torch.ones_like(cells))[:, 0].tolist() == [8, 0, 2, 5, 5, -1]


def test_many_cells_give_the_best_weights():
    errors = np.random.default_rng(0).normal(size=(100_000, 3)) @ np.array([[1, 0, 2], [0, 2, 1], [0, 0, 1]])
    products, total = errors.T @ errors, {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    best = scipy.optimize.minimize(lambda w: w @ products @ w / 1e5, [0.3] * 3, bounds=[(0, 1)] * 3, constraints=total)
    found = stacked_weights(torch.tensor(products)[None], torch.tensor([100_000]), torch.ones(3).double() / 3)
    np.testing.assert_allclose(found[0], best.x, atol=0.01)


def test_held_out_cells_copy_the_tables_gaps():
    holes, generator = np.zeros((1000, 4), dtype=bool), np.random.default_rng(0)
    holes[100:130, :2] = holes[600:630, :2] = True
    by_rows, by_time = (
        holdout.like_rows(holes, 0.1, generator),
        holdout.like_stretches(holes, np.arange(len(holes)) == 0, 0.1, generator),
    )
    for held in (by_rows, by_time):
        assert held[:, 0].sum() > 50 and (held[:, 0] == held[:, 1]).all() and not (held & holes).any()
    assert (by_time[1:, 0] & by_time[:-1, 0]).sum() > 0.9 * by_time[:, 0].sum()
