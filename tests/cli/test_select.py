from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

from tests.test_imports import ROOT
from torchopt_lab.core import randomness


@pytest.fixture
def houses(command):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.normal(size=(300, 6)), columns=list("abcdef"))
    frame["area"], frame["constant"] = 5000 + 1000 * generator.normal(size=300), 1
    frame["town"], frame["garden"] = (
        generator.choice(["Ely", "Hull", "York"], 300),
        generator.choice(["no", "yes"], 300),
    )
    frame["price"] = 7 + 0.002 * frame["area"] + 3 * (frame["town"] == "York") + 2 * (frame["garden"] == "yes")
    frame["price"] += 0.1 * generator.normal(size=300)
    frame.loc[:4, "price"], frame.loc[9:12, "a"] = np.nan, np.nan
    frame.to_csv("houses.csv", index=False)
    return frame


def test_coefficients_are_in_the_users_units_and_predict_needs_only_their_columns(command, houses):
    report = command.json(
        "select", "houses.csv", "--target", "Price", "--k", 3, "--save", "model.pt", "--out", "out.csv"
    )
    assert (report["status"], report["rows"]) == ("optimal", 295)
    assert report["coefficients"] == pytest.approx({"area": 0.002, "town=York": 3, "garden=yes": 2}, rel=0.02)
    assert pd.read_csv("out.csv")["column"].tolist() == [*report["selected"], "(intercept)"]
    houses[["garden", "price", "town", "area"]].to_csv("new.csv", index=False)
    assert command.json("predict", "model.pt", "new.csv", "--out", "out.csv")["rmse"] == pytest.approx(
        report["training_rmse"]
    )


def test_predict_tells_new_levels_from_those_that_were_not_selected(command, houses):
    command.json("select", "houses.csv", "--target", "price", "--k", 3, "--save", "model.pt")
    Path("new.csv").write_text("area,town,garden\n1,hull,no\n2,Yrok,yes\n3,York,\n")
    unseen, blank = command.json("predict", "model.pt", "new.csv", "--out", "out.csv")["notes"]
    assert "1 row(s) have a value of town that training never saw (Yrok)" in unseen
    assert "1 row(s) have no garden" in blank


def test_cross_validation_finds_k(command, houses):
    report = command.json("select", "houses.csv", "--target", "price", "--plot", "path.png")
    assert report["k"] == 3 and report["path"][3]["selected"] == report["selected"]
    assert report["path"][3]["rmse"] == pytest.approx(0.1, rel=0.2)
    assert "<- chosen" in command("select", "houses.csv", "--target", "price").out


def test_each_fold_is_scaled_and_filled_by_the_other_folds_alone(command):
    generator = np.random.default_rng(0)
    X = generator.normal(size=(40, 2))
    y = X.sum(1) + generator.normal(size=40)
    X[0, 0], X[1:12, 0] = 300, np.nan
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y})
    frame.to_csv("rows.csv", index=False)
    path = command.json("select", "rows.csv", "--target", "y", "--ridge", 20, "--include", "a", "b")["path"]
    fold_of, errors = randomness.stream(0, 2**32 - 2).permutation(40) % 10, []
    for fold in range(10):
        frame[fold_of != fold].to_csv("training.csv", index=False)
        frame[fold_of == fold].to_csv("held.csv", index=False)
        command.json("select", "training.csv", "--target", "y", "--ridge", 20, "--k", 2, "--save", "fold.pt")
        errors.append(command.json("predict", "fold.pt", "held.csv", "--out", "out.csv")["rmse"])
    assert path[0]["rmse"] == pytest.approx(np.sqrt(np.mean(np.square(errors))))


def test_columns_can_be_forced_in_or_left_out(command, houses):
    report = command.json("select", "houses.csv", "--target", "price", "--k", 2, "--include", "B", "--ignore", "area")
    assert report["selected"] == ["b", "town=York"]


def test_a_model_of_no_columns_predicts_the_mean(command, houses):
    command.json("select", "houses.csv", "--target", "price", "--k", 0, "--save", "model.pt", "--plot", "none.png")
    command.json("predict", "model.pt", "houses.csv", "--out", "out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv")["prediction"], houses["price"].mean())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--target", "cost"], "no column 'cost'"),
        (["--target", "town"], "use classify"),
        (["--target", "price", "--k", "-1"], "whole number"),
        (["--target", "price", "--k", "2.5"], "whole number"),
        (["--target", "price", "--include", "z"], "--include z"),
        (["--target", "price", "--include", "town", "--k", 2], "name one alone as 'town=Ely'"),
        (["--target", "price", "--include", "garden=no"], "only as garden=yes"),
        (["--target", "price", "--include", "price"], "that is the target"),
    ],
)
def test_bad_input_exits_2(command, houses, arguments, message):
    assert message in command.refusal("select", "houses.csv", *arguments)


def test_hitters_has_the_textbook_subset(command, data):
    report = command.json("select", data / "regression/hitters.csv", "--target", "Salary", "--k", 6, "--ridge", 0)
    assert report["selected"] == ["AtBat", "Hits", "Walks", "CRBI", "Division=W", "PutOuts"]
    assert report["intercept"] == pytest.approx(91.5118, abs=1e-3)


@pytest.fixture
def customers(command):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.normal(size=(400, 3)).round(3) * [10, 1, 1], columns=["months", "calls", "noise"])
    frame["plan"] = generator.choice(["basic", "plus", "pro"], 400)
    odds = -0.15 * frame["months"] + frame["calls"] + frame["plan"].map({"basic": 2, "plus": 0, "pro": -2})
    frame["left"] = np.where(odds + generator.logistic(size=400) > 0, "Yes", "No")
    frame.to_csv("customers.csv", index=False)
    return frame


def test_a_yes_or_no_target_gets_a_logistic_model_and_probabilities(command, customers):
    found = command.json("select", "customers.csv", "--target", "left", "--k", 2, "--ignore", "plan", "--save", "m.pt")
    assert (found["loss"], found["classes"], found["selected"]) == ("logistic", ["No", "Yes"], ["months", "calls"])
    X = customers[["months", "calls"]]
    standard = (X - X.mean()) / X.std(ddof=0)
    chances = LogisticRegression(C=0.5, tol=1e-10).fit(standard, customers["left"]).predict_proba(standard)[:, 1]
    served = command.json("predict", "m.pt", "customers.csv", "--out", "out.csv")
    written = pd.read_csv("out.csv")
    assert written["probability"].to_numpy() == pytest.approx(chances, abs=1e-6)
    assert (written["prediction"] == np.where(chances > 0.5, "Yes", "No")).all()
    assert (
        served["log_loss"] == pytest.approx(found["training_log_loss"])
        and served["log_loss"] < found["baseline_log_loss"]
    )
    stored = command.json("predict", ROOT / "tests/fixtures/logistic-v2.pt", "customers.csv", "--out", "out.csv")
    assert stored["log_loss"] == pytest.approx(served["log_loss"])


@pytest.mark.parametrize("criterion", ["cv", "bic"])
def test_criteria_whole_categories_and_runners_up(command, customers, criterion):
    flags = "--criterion", criterion, "--whole-categories", "--runners-up", 2, "--plot", "path.png"
    found = command.json("select", "customers.csv", "--target", "left", *flags)
    assert found["k"] == 3 and found["selected"] == ["months", "calls", "plan=basic", "plan=plus", "plan=pro"]
    scores = [step["log_loss" if criterion == "cv" else criterion] for step in found["path"]]
    assert scores[3] < scores[2] < scores[0]
    assert found["objective"] < found["runners_up"][0]["objective"] < found["runners_up"][1]["objective"]


def test_numbers_are_logistic_only_on_request(command, customers):
    customers.assign(left=1 * (customers["left"] == "Yes"), told=customers["left"]).to_csv("coded.csv", index=False)
    arguments = "select", "coded.csv", "--target", "left", "--k", 1
    assert command.json(*arguments)["loss"] == "squared"
    assert command.json(*arguments, "--loss", "logistic")["classes"] == ["0", "1"]
    assert "separable: column(s) told=Yes" in command.refusal(*arguments, "--loss", "logistic", "--ridge", 0)
    assert "needs two" in command.refusal("select", "coded.csv", "--target", "plan", "--loss", "logistic")
    assert "tree or swaps" in command.refusal(*arguments, "--loss", "logistic", "--method", "exact")
