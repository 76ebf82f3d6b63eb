import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.logistic import reference as logistic
from tests.subset import reference
from tests.test_imports import ROOT
from torchopt_lab import InputError, Status, load, save
from torchopt_lab.estimators import BestSubsetClassifier, BestSubsetRegressor


@parametrize_with_checks([BestSubsetRegressor(), BestSubsetClassifier()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def homes(count=300):
    generator = np.random.default_rng(0)
    X = pd.DataFrame(
        generator.normal(size=(count, 4)) * [1e3, 1, 1e-3, 1] + 50, columns=["area", "age", "tiny", "noise"]
    )
    X["town"], X["colour"] = (
        generator.choice(list("abc"), count, p=[0.2, 0.5, 0.3]),
        generator.choice(["red", "tan"], count),
    )
    X["name"] = [f"home {row}" for row in range(count)]
    signal = 2e-3 * X["area"] + 2e3 * (X["tiny"] - 50) + X["town"].map({"a": 3, "b": 0, "c": -3})
    return (
        X,
        signal + generator.normal(size=count),
        np.where(signal + generator.logistic(size=count) > 0, "sold", "kept"),
    )


@pytest.mark.parametrize("k", ["bic", "cv", 3])
def test_a_category_is_one_variable_and_units_are_the_users(k):
    X, price, sold = homes()
    model = BestSubsetRegressor(k).fit(X, price)
    assert X.columns[model.get_support()].tolist() == ["area", "tiny", "town"] and model.k_ == 3
    expected = {"area": 2e-3, "age": 0, "tiny": 2e3, "noise": 0, "town=a": 3, "town=c": -3, "colour=tan": 0}
    assert model.term_names_[:6] == list(expected)[:6] and model.coef_ == pytest.approx(
        list(expected.values()), rel=0.12
    )
    assert model.result_.status == Status.OPTIMAL and model.score(X, price) > 0.9
    classifier = BestSubsetClassifier(k).fit(X, sold)
    assert classifier.get_support(indices=True).tolist() == [0, 2, 4] and classifier.score(X, sold) > 0.8
    for text in (model.summary(), classifier.summary()):
        assert all(part in text for part in ("town=c", "ignore the selection", "runners-up", "name rarely", "with b"))


@pytest.mark.parametrize("criterion", ["bic", "aic"])
@pytest.mark.parametrize("seed", range(4))
def test_criteria_agree_with_enumeration(criterion, seed):
    (X, y), (Z, labels) = reference.regression(seed, "correlated", 60, 6), logistic.classification(seed, width=6)
    price = np.log(60) if criterion == "bic" else 2
    for model, deviance in (
        (BestSubsetRegressor(criterion).fit(X, y), lambda own: 60 * np.log(reference.fit(X, y, own, 0.0)[0] / 60)),
        (BestSubsetClassifier(criterion).fit(Z, labels), lambda own: 2 * logistic.fit(Z, labels, own, 0.0)[0]),
    ):
        scores = {own: deviance(own) + price * (len(own) + 1) for own in reference.supports(6, 6)}
        assert tuple(model.get_support(indices=True)) == min(scores, key=scores.get)
        assert model.path_["score"][model.k_] == pytest.approx(min(scores.values()), abs=0.01)
        ranked = sorted(combinations(range(6), model.k_), key=scores.get)[1:4]
        assert model.runners_up_["selected"].tolist() == [[f"x{column}" for column in own] for own in ranked]


def test_coefficients_and_standard_errors_are_those_of_a_plain_fit():
    X, price, sold = homes()
    model, line = BestSubsetRegressor(1).fit(X[["area"]], price), scipy.stats.linregress(X["area"], price)
    assert (model.coef_[0], model.intercept_) == pytest.approx((line.slope, line.intercept), rel=1e-5)
    assert all(f"{error:.3g}" in model.summary() for error in (line.stderr, line.intercept_stderr))
    area = X[["area"]] / 1000
    classifier, peer = BestSubsetClassifier(1).fit(area, sold), LogisticRegression(C=1e12, tol=1e-10).fit(area, sold)
    chances, design = peer.predict_proba(area), np.c_[area, np.ones(len(area))]
    assert classifier.predict_proba(area) == pytest.approx(chances, abs=1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv((design.T * chances.prod(1)) @ design)))
    assert all(f"{error:.3g}" in classifier.summary() for error in errors)


def test_wide_noise_is_not_selected():
    generator = np.random.default_rng(0)
    X = generator.normal(size=(60, 300))
    model = BestSubsetRegressor(max_k=4, runners_up=0).fit(X, 2 * X[:, 7] + generator.normal(size=60))
    assert model.get_support(indices=True).tolist() == [7] and "extended" in model.summary()


@pytest.mark.parametrize("k", ["bic", "cv"])
def test_sparse_rows_and_weights(k):
    X, y = reference.regression(0, "binary", n_rows=200)
    dense, weights = BestSubsetRegressor(k).fit(X, 3 * y), np.ones(200)
    sparse = BestSubsetRegressor(k).fit(scipy.sparse.csr_array(X), 3 * y, weights / 200)
    assert sparse.coef_ == pytest.approx(dense.coef_) and sparse.intercept_ == pytest.approx(dense.intercept_)


def test_in_a_grid_search():
    X, price, sold = homes()
    for model, y in ((BestSubsetRegressor(), price), (BestSubsetClassifier(class_weight="balanced"), sold)):
        assert GridSearchCV(model, {"k": [1, 3]}, cv=3, error_score="raise").fit(X, y).best_params_ == {"k": 3}


def test_forced_columns_and_new_levels():
    X, price, _ = homes()
    model = BestSubsetRegressor(4, include=["colour"]).fit(X, price)
    assert X.columns[model.get_support()].tolist() == ["area", "tiny", "town", "colour"]
    assert model.predict(X.assign(town="z")) == pytest.approx(model.predict(X.assign(town="b")))


def test_saved_pickled_and_stored_models_answer_alike(tmp_path):
    X, price, sold = homes()
    for name, model in (
        ("regressor", BestSubsetRegressor().fit(X, price)),
        ("classifier", BestSubsetClassifier().fit(X, sold)),
    ):
        save(model, tmp_path / "model.pt")
        for copy in (load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model))):
            assert (copy.predict(X) == model.predict(X)).all() and copy.summary() == model.summary()
        assert load(ROOT / f"tests/fixtures/best-subset-{name}-v2.pt").coef_ == pytest.approx(model.coef_)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda X, y: BestSubsetRegressor("gcv").fit(X, y), "k must"),
        (lambda X, y: BestSubsetRegressor().fit(X.assign(age=np.nan), y), "'age' is NaN"),
        (lambda X, y: BestSubsetRegressor().fit(X.assign(day=pd.Timestamp(0)), y), "'day' holds datetime"),
        (lambda X, y: BestSubsetRegressor(include=["size"]).fit(X, y), "include names 'size'"),
        (lambda X, y: BestSubsetClassifier().fit(X, X["town"]), "Only binary"),
        (lambda X, y: BestSubsetClassifier(1, ridge=0).fit(X, X["age"] > 50), r"column\(s\) age "),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(InputError, match=message):
        action(*homes()[:2])


def test_a_category_of_many_levels_does_not_crowd_out_the_rest():
    generator = np.random.default_rng(0)
    maker = generator.integers(0, 40, 120)
    size = generator.normal(size=40)[maker] + generator.normal(size=120) / 5
    X = pd.DataFrame({"maker": maker.astype(str), "size": size})
    model = BestSubsetRegressor().fit(X, size + generator.normal(size=120) * 1.5)
    assert model.get_support().tolist() == [False, True] and "better without maker" in model.summary()


@pytest.mark.parametrize("k", ["bic", 1])
def test_separable_classes_get_no_certainty(k):
    X = np.random.default_rng(0).normal(size=(60, 3))
    model = BestSubsetClassifier(k).fit(X, X[:, 1] > 0)
    assert "separable" in model.summary() and model.coef_ == pytest.approx(
        BestSubsetClassifier(k, ridge=1).fit(X, X[:, 1] > 0).coef_
    )


def test_a_column_that_tells_some_rows_class_is_named():
    X, _, y = homes()
    X["auctioned"] = (y == "sold") & (np.arange(len(y)) % 3 == 0)
    summary = BestSubsetClassifier(k=3, include=["auctioned"]).fit(X, y).summary()
    assert "One value of auctioned" in summary and summary.count("One value of") == 1
