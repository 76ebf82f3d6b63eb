import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.calibration import CalibratedClassifierCV
from sklearn.datasets import load_iris, make_classification
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.svm.problems import documents
from tests.test_imports import ROOT
from torchopt_lab import InputError, LimitWarning, Status, load, save
from torchopt_lab.estimators import SVMClassifier


@parametrize_with_checks([SVMClassifier()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def flowers():
    iris = load_iris(as_frame=True)
    return iris.data.assign(bed=np.resize(["north", "south"], 150)), iris.target_names[iris.target]


@pytest.mark.parametrize("class_weight", [None, "balanced", {"no": 3.0}])
def test_two_classes_agree_with_libsvm(class_weight):
    X, y = make_classification(80, 5, weights=[0.7], random_state=0)
    y = np.array(["no", "yes"])[y]
    ours = SVMClassifier(2.0, class_weight=class_weight).fit(X, y)
    peer = SVC(C=2.0, kernel="linear", class_weight=class_weight, tol=1e-9).fit(X, y)
    assert ours.result_.status == Status.OPTIMAL and ours.coef_.shape == (1, 5)
    np.testing.assert_allclose(ours.decision_function(X), peer.decision_function(X), atol=1e-4)


def test_auto_finds_a_middle_class_and_keeps_the_rest_for_text():
    X, y = flowers()
    model = SVMClassifier().fit(X[["petal width (cm)"]], y)
    assert model.scheme_ == "ovo" and model.score(X[["petal width (cm)"]], y) > 0.95
    assert SVMClassifier().fit(*documents(300, classes=4)).scheme_ == "ovr"


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_cross_validation_finds_a_good_cost_in_any_units(unit):
    X, y = make_classification(3000, 150, n_informative=4, n_clusters_per_class=1, flip_y=0.2, random_state=0)
    model = SVMClassifier("cv").fit(X[:200] * unit, y[:200])
    best = max(SVC(C=C, kernel="linear").fit(X[:200], y[:200]).score(X[200:], y[200:]) for C in np.logspace(-4, 1, 11))
    assert model.path_.idxmax() == model.C_ and model.score(X[200:] * unit, y[200:]) > best - 0.03


def test_a_class_of_one_row_survives_tuning():
    X, y = flowers()
    assert "unique" in SVMClassifier("cv").fit(X, ["unique", *y[1:]]).classes_
    assert SVMClassifier("cv").fit(np.eye(3), [5, 6, 7]).predict(np.eye(3)).tolist() == [5, 6, 7]


def test_calibration_and_grid_search():
    X, y = documents(300, classes=3)
    chances = CalibratedClassifierCV(SVMClassifier(), cv=3).fit(X[:200], y[:200]).predict_proba(X[200:])
    assert np.allclose(chances.sum(1), 1) and (chances.argmax(1) == y[200:]).mean() > 0.7
    search = GridSearchCV(make_pipeline(StandardScaler(), SVMClassifier()), {"svmclassifier__C": [1e-6, 1.0]}, cv=2)
    assert search.fit(*load_iris(return_X_y=True)).best_score_ > 0.9


def test_saved_and_pickled_models_predict_alike(tmp_path):
    X, y = flowers()
    model = SVMClassifier("cv", "ovo", class_weight={"setosa": 2.0}).fit(X, y)
    save(model, tmp_path / "model.pt")
    for copy in (load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model))):
        assert np.array_equal(copy.decision_function(X), model.decision_function(X))
        assert copy.get_params() == model.get_params() and copy.path_.equals(model.path_)
    assert load(ROOT / "tests/fixtures/svm-classifier-v2.pt").score(X, y) > 0.97


def test_a_time_limit_warns_and_still_answers():
    X, y = flowers()
    with pytest.warns(LimitWarning, match="choice of C"), pytest.warns(LimitWarning, match="stopped short"):
        assert len(SVMClassifier("cv", time_limit=0).fit(X, y).predict(X)) == len(y)


def test_free_text_is_not_dropped_in_silence():
    X, y = flowers()
    with pytest.warns(UserWarning, match="Left out remark"):
        SVMClassifier().fit(X.assign(remark=[f"picked on day {day}" for day in range(150)]), y)


@pytest.mark.parametrize(
    ("settings", "y", "cause"),
    [
        ({"C": "best"}, "abab", "C must be"),
        ({"C": 0}, "abab", "C must be"),
        ({"scheme": "crammer"}, "abab", "scheme must be"),
        ({"class_weight": "even"}, "abab", "class_weight"),
        ({"class_weight": {"a": -1}}, "abab", "class_weight"),
        ({}, "aaaa", "one class"),
        ({}, ["a", None, "b", "a"], "NaN"),
    ],
)
def test_bad_input_is_refused_with_its_cause(settings, y, cause):
    with pytest.raises(InputError, match=cause):
        SVMClassifier(**settings).fit(pd.DataFrame({"x": range(4)}), list(y))


def test_cross_validation_is_not_misled_by_one_large_column_or_by_how_the_data_is_given():
    X, y = load_iris(return_X_y=True)
    dwarfed = np.column_stack([X, np.random.default_rng(0).normal(0, 2e4, 150)])
    assert SVMClassifier("cv").fit(dwarfed, y).score(dwarfed, y) > 0.95
    dated = np.column_stack([X, np.full(150, 2020)])
    for rows, weights in ((scipy.sparse.csr_array(dated), None), (dated, np.full(150, 1e-5))):
        assert SVMClassifier("cv", "ovo").fit(rows, y, weights).path_.max() > 0.97
