"""Each estimator gives the same answers with `device="cuda"`, and is then saved for the CPU."""

import numpy as np
import pandas as pd
import pytest

from tests.estimators.test_best_subset import homes
from tests.pretend_cuda import pretend_cuda
from tests.svm.problems import documents
from torchopt_lab import load, save
from torchopt_lab.estimators import BestSubsetClassifier, BestSubsetRegressor, Imputer, Recommender, SVMClassifier

HOMES, PRICES, SOLD = (part[:80] for part in homes())
HOMES = HOMES.drop(columns="name")
HOLED = HOMES.mask(np.random.default_rng(0).random(HOMES.shape) < 0.1)
CLICKS = pd.DataFrame(np.random.default_rng(0).integers(0, [25, 15], (150, 2)), columns=["user", "item"])
TEXTS, TOPICS = documents(40, 2500, 3)
JOBS = {
    "regressor": (BestSubsetRegressor, lambda own: own.fit(HOMES, PRICES), lambda own: own.predict(HOMES)),
    "classifier": (
        BestSubsetClassifier,
        lambda own: own.set_params(k=2).fit(HOMES, SOLD),
        lambda own: own.predict_proba(HOMES),
    ),
    "text": (
        SVMClassifier,
        lambda own: own.set_params(tol=1e-9).fit(TEXTS, TOPICS),
        lambda own: own.decision_function(TEXTS),
    ),
    "imputer": (Imputer, lambda own: own.fit(HOLED), lambda own: own.transform(HOLED)["age"]),
    "recommender": (
        Recommender,
        lambda own: own.fit(CLICKS, user="user", item="item"),
        lambda own: own.recommend(users=[1, 2], n=3)["score"],
    ),
}


@pytest.mark.parametrize("name", JOBS)
def test_an_estimator_runs_on_the_device(name, tmp_path):
    kind, fit, answer = JOBS[name]
    expected = answer(fit(kind()))
    with pretend_cuda() as device:
        model = fit(kind(device="cuda"))
        assert device.operations > 20
        np.testing.assert_allclose(answer(model), expected, rtol=1e-3, atol=1e-3)
        save(model, tmp_path / "model.pt")
    np.testing.assert_allclose(answer(load(tmp_path / "model.pt")), expected, rtol=1e-3, atol=1e-3)
