import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.test_imports import ROOT
from torchopt_lab import InputError, Status, load, save
from torchopt_lab.estimators import Imputer


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


def holed(table, share=0.2, seed=9):
    gone = np.random.default_rng(seed).random(table.shape) < share
    return table.mask(gone) if isinstance(table, pd.DataFrame) else np.where(gone, np.nan, table)


def rmse(filled, truth, table):
    return np.sqrt(np.mean((np.asarray(filled) - truth)[np.isnan(table)] ** 2))


def mixed(count=300):
    size = normal(0, count)
    columns = {
        "size": size.astype(np.float32),
        "rooms": pd.array((20 + 5 * size).round().astype(int), "Int64"),
        "big": pd.array(size > 0, "boolean"),
        "band": pd.cut(size, [-9, -0.5, 0.5, 9], labels=["low", "middle", "high"]),
        "side": np.where(size > 0, "east", "west"),
        "note": [f"note {row}" for row in range(count)],
        "user_id": np.arange(count, dtype=float),
        "seen": pd.date_range("2024-01-01", periods=count),
    }
    return pd.DataFrame(columns).set_axis([f"r{row // 2}" for row in range(count)])


@parametrize_with_checks([Imputer()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_in_a_cross_validated_pipeline():
    X = normal(0, 300, 1) + 0.3 * normal(1, 300, 4)
    assert cross_val_score(make_pipeline(Imputer(), LinearRegression()), holed(X, 0.3), X.sum(1), cv=3).min() > 0.9


def test_a_frame_keeps_its_index_types_and_observed_cells():
    truth = mixed()
    table = holed(truth)
    before, model = table.copy(), Imputer().fit(table)
    for filled in (model.transform(table), *model.sample(table, 2)):
        assert filled.dtypes.equals(truth.dtypes) and not filled.iloc[:, :5].isna().any().any()
        pd.testing.assert_frame_equal(filled.mask(table.isna().to_numpy()), table)
        pd.testing.assert_frame_equal(filled.iloc[:, 5:], table.iloc[:, 5:])
        for name in ("big", "band", "side"):
            assert (filled[name].array == truth[name].array)[table[name].isna().to_numpy()].mean() > 0.75
    pd.testing.assert_frame_equal(table, before)
    assert model.result_.status == Status.CONVERGED and (model.errors_["error"] < model.errors_["baseline"]).all()


def test_one_new_row_is_filled_as_it_is_among_others():
    table = holed(mixed())
    model = Imputer().fit(table[:200])
    rows = [model.transform(table[row : row + 1]) for row in range(200, 210)]
    pd.testing.assert_frame_equal(pd.concat(rows), model.transform(table[200:210]), atol=1e-4)
    new = model.transform(table[200:201].assign(side="north", size=np.nan, big=np.nan))
    assert new["side"].item() == "north" and new["big"].item() in (True, False)


@pytest.mark.parametrize("noise", [0, 5, 30])
def test_gaps_that_depend_on_a_column_cause_no_bias(noise):
    x = np.linspace(0, 100, 400)
    y, gone = 3 * x + noise * normal(0, 400), x > 70
    filled = Imputer().fit_transform(np.column_stack([x, np.where(gone, np.nan, y)]))[gone, 1]
    line = np.polyval(np.polyfit(x[~gone], y[~gone], 1), x[gone])
    assert abs((filled - line).mean()) < 0.01 + 0.05 * noise


def test_a_curve_is_followed():
    x = np.linspace(-2, 2, 500)
    truth = np.column_stack([x, x**2 + 0.1 * normal(0, 500)])
    table = np.column_stack([x, holed(truth[:, 1])])
    assert rmse(Imputer().fit_transform(table), truth, table) < 0.14


def test_a_rare_level_is_filled_where_the_row_points_to_it():
    kind = np.where(np.arange(600) % 30 == 0, "rare", np.where(np.arange(600) % 2, "odd", "even"))
    truth = pd.DataFrame({"x": normal(0, 600) + 6 * (kind == "rare"), "noise": normal(1, 600), "kind": kind})
    filled = Imputer().fit_transform(truth.assign(kind=truth["kind"].mask(truth.index < 150)))
    assert ((filled["kind"] == "rare") == (kind == "rare")).all()


def test_fills_and_draws_keep_a_columns_sign():
    table = holed(np.exp(normal(0, 300, 1) + normal(1, 300, 3)) * [1, 1, -1])
    model = Imputer().fit(table)
    assert all((own * [1, 1, -1] >= 0).all() for own in (model.transform(table), *model.sample(table, 3)))


def test_gross_errors_do_not_spoil_other_cells():
    truth = 50 + normal(0, 400, 1) + 0.3 * normal(1, 400, 4)
    table = holed(truth)
    spoilt = np.where((np.arange(400)[:, None] % 100 == [0, 1, 2, 3]) & ~np.isnan(table), [1e6, -999, 9999, 0], table)
    filled = Imputer().fit_transform(spoilt)
    assert rmse(filled, truth, table) < 1.05 * rmse(Imputer().fit_transform(table), truth, table)
    assert (filled == spoilt)[~np.isnan(table)].all()


def test_draws_restore_the_spread_and_the_correlation():
    truth = normal(0, 3000, 2) @ np.linalg.cholesky([[1, 0.6], [0.6, 1]]).T
    table = holed(truth, 0.4)
    draws = Imputer().fit(table).sample(table, 5)
    np.testing.assert_allclose(np.mean([np.cov(own.T) for own in draws], 0), np.cov(truth.T), atol=0.05)


def test_a_long_outage_is_scored_as_one():
    truth = np.sin(np.arange(1500)[:, None] / [7, 11, 17, 23]) + 0.1 * normal(0, 1500, 4)
    table = truth.copy()
    table[700:800] = np.nan
    frame = pd.DataFrame(table, pd.date_range("2024-01-01", periods=1500, freq="h", name="at"))
    model = Imputer("at").fit(frame)
    true = rmse(model.transform(frame), truth, table)
    assert true < 0.6 and 1 / 1.5 < np.sqrt((model.errors_["error"] ** 2).mean()) / true < 1.5
    assert 0.5 < np.nanstd(model.sample(frame, 1)[0][700:800]) < 1


def test_a_wide_table_is_filled_by_a_low_rank_model():
    truth = normal(0, 60, 2) @ normal(1, 2, 250) + 0.1 * normal(2, 60, 250)
    model, table = Imputer(), holed(truth)
    assert rmse(model.fit_transform(table), truth, table) < 0.13 and model.result_.members == ("low_rank",)
    assert 0.12 < rmse(model.sample(table, 1)[0], truth, table) < 0.2


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 60), st.integers(1, 9), st.sampled_from([1e-150, 1, 1e150]), st.booleans())
def test_any_table_is_filled_and_its_cells_stay(seed, height, width, unit, timed):
    generator = np.random.default_rng(seed)
    truth = (normal(seed, height, width) * generator.choice([0, 0.5, 99], width)).round()[
        :, generator.choice(width, width)
    ]
    table = np.column_stack([np.vstack([truth[:1], holed(truth[1:], generator.random())]) * unit, np.arange(height)])
    model = Imputer(width if timed else None).fit(table)
    for filled in (model.transform(table), *model.sample(table, 1)):
        assert np.isfinite(filled).all() and (filled == table)[~np.isnan(table)].all()


def test_it_is_stored_and_pickled(tmp_path):
    table = holed(mixed()).assign(seen=mixed()["seen"])
    model = Imputer("seen", rank=2).fit(table)
    save(model, tmp_path / "model.pt")
    for copy in (load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(copy.transform(table), model.transform(table))
        pd.testing.assert_frame_equal(copy.sample(table, 1)[0], model.sample(table, 1)[0])


def test_an_imputer_of_format_2_still_fills():
    expected = pd.read_csv(ROOT / "tests/fixtures/imputer-v2.csv")
    table = expected.assign(**holed(expected.drop(columns="time")))
    filled = load(ROOT / "tests/fixtures/imputer-v2.pt").transform(table)
    pd.testing.assert_frame_equal(filled, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "table", "message"),
    [
        ({}, {"a": [1, np.inf]}, "'a' contains infinity, in row 1"),
        ({}, {"name": ["ann", "bob"]}, "no column of numbers or categories"),
        ({"time": "day"}, {"a": [1, 2]}, "no column 'day' for the time"),
        ({"time": "day"}, {"a": [1, 2], "day": [1, None]}, "no time in row 1"),
        ({"series": "a"}, {"a": [1, 2]}, "with their time"),
        ({"holdout": 1}, {"a": [1, 2]}, "below 1"),
    ],
)
def test_refusals(options, table, message):
    with pytest.raises(InputError, match=message):
        Imputer(**options).fit(pd.DataFrame(table))


@pytest.mark.parametrize(("far", "share"), [([499.0, 999.0], 0.3), ([999.0], 0.1), (np.arange(2700.0, 3300), 0.08)])
def test_a_group_of_far_values_is_no_error(far, share):
    generator = np.random.default_rng(0)
    is_large = generator.random(600) < share
    fee = np.where(is_large, generator.choice(far, 600), generator.uniform(5, 20, 600))
    table = pd.DataFrame({"plan": np.where(is_large, "large", "small"), "fee": holed(fee)})
    model = Imputer().fit(table)
    assert not model.outliers(table).any(axis=None)
    assert model.transform(table)["fee"][is_large & table["fee"].isna()].mean() == pytest.approx(np.mean(far), rel=0.15)


@pytest.mark.parametrize(("top", "code"), [(5, -9999), (5, 99), (1, -9), (90_000, -9999)])
def test_codes_for_missing_inform_no_fill(top, code):
    value = np.random.default_rng(0).integers(0, top + 1, 500).astype(float)
    table = np.column_stack([value + top * normal(1, 500) / 4, value])
    table[:10, 1], table[400:, 1] = code, np.nan
    model = Imputer().fit(table)
    fills = model.transform(table)[400:, 1]
    assert model.outliers(table).sum().tolist() == [0, 10]
    assert fills.min() >= 0 and fills.mean() == pytest.approx(value[400:].mean(), abs=top / 15)


@pytest.mark.parametrize(("relation", "edge"), [(np.round, 9.5), (lambda x: 0.1 * x, 9.9)], ids=["scale", "share"])
def test_a_guessed_limit_gives_way_to_a_tight_relation(relation, edge):
    x = np.random.default_rng(0).uniform(0, 20, 500)
    fills = Imputer().fit_transform(np.column_stack([x, np.where(x > edge, np.nan, relation(x))]))[x > edge, 1]
    assert fills.mean() == pytest.approx(relation(x)[x > edge].mean(), rel=0.02)


def test_the_error_of_a_dead_sensor_is_believable():
    ratios = []
    for seed in range(7):
        walk = (normal(seed, 500) + 0.5).cumsum()
        table = pd.DataFrame({"time": range(500), "y": np.where(np.arange(500) < 450, walk, np.nan)})
        model = Imputer("time").fit(table)
        ratios.append(model.errors_["error"]["y"] / rmse(model.transform(table)["y"], walk, table["y"].to_numpy()))
    assert 0.5 < np.median(ratios) < 2


def test_draws_keep_a_rarely_seen_groups_mean_and_a_columns_zeros():
    generator = np.random.default_rng(0)
    group = generator.integers(0, 5, 1000)
    gone = generator.random(1000) < np.where(group == 4, 0.9, 0.1)
    table = pd.DataFrame({"group": group.astype(str), "y": np.where(gone, np.nan, 100 * group + normal(1, 1000))})
    means = [drawn["y"][group == 4].mean() for drawn in Imputer().fit(table).sample(table, 8)]
    assert np.mean(means) == pytest.approx(400, abs=6)
    debt = np.where(generator.random(1000) < 0.7, 0, np.exp(3 + normal(2, 1000)))
    table = np.column_stack([normal(3, 1000), holed(debt, 0.3)])
    drawn = np.stack(Imputer().fit(table).sample(table, 4))[:, np.isnan(table[:, 1]), 1]
    assert (drawn == 0).mean() == pytest.approx(0.7, abs=0.07)


def test_names_that_only_look_like_ids_and_sparse_columns_are_filled():
    size = normal(0, 100)
    table = holed(pd.DataFrame({"minutes_on_phone": (30 + 5 * size).round(), "has_id": 1.0 * (size > 0), "x": size}))
    assert Imputer().fit_transform(table.astype({"x": pd.SparseDtype(float)})).notna().all(axis=None)


def test_reordered_columns_are_refused_whatever_their_names():
    table = holed(pd.DataFrame(normal(0, 50, 2), columns=[2020, 2021]))
    with pytest.raises(InputError, match="same order"):
        Imputer().fit(table).transform(table[[2021, 2020]])
