"""Lists from `complete`, `predict` and `train`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.estimators import reference
from tests.estimators.reference import as_lists, quality
from tests.test_imports import ROOT
from torchopt_lab import load
from torchopt_lab.estimators import Recommender
from torchopt_lab.estimators.recommending import fitting, tuning
from torchopt_lab.modules import MatrixCompletion

CLICKS, RATINGS = reference.clicks(), reference.ratings()


@pytest.fixture
def untuned(monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_HITS", 10**9)


@pytest.mark.parametrize("frame", [CLICKS, RATINGS], ids=["clicks", "ratings"])
def test_the_reports_metrics_are_those_of_the_lists(command, untuned, frame):
    train, test = reference.split(frame)
    test = pd.concat([test, test[:3].assign(user=7), test[:1].assign(item="new")])
    train.to_csv("train.csv", index=False)
    test.to_csv("test.csv", index=False)
    report = command.json("complete", "train.csv", "--test", "test.csv", "--top", 10, "--save", "model.pt")
    wanted = test[test["rating"] >= 4] if "rating" in test else test
    command.json("predict", "model.pt", "--top", 10, "--for", *wanted["user"].unique(), "--out", "top.csv")
    own, popular = as_lists(pd.read_csv("top.csv")), reference.popular_lists(train, wanted["user"].unique())
    assert (report["ndcg"], report["recall"]) == pytest.approx(quality(own, wanted))
    assert (report["popularity_ndcg"], report["popularity_recall"]) == pytest.approx(quality(popular, wanted))


@pytest.mark.parametrize("split", ["random", "time"])
def test_tuning_never_sees_the_scored_lines(command, monkeypatch, split):
    CLICKS.assign(timestamp=np.arange(len(CLICKS)) * 7919 % 10007).to_csv("clicks.csv", index=False)
    seen, choose = {}, fitting._chosen_recipe
    monkeypatch.setattr(
        fitting, "_chosen_recipe", lambda data, lines, *rest: seen.update(tuned=lines) or choose(data, lines, *rest)
    )
    monkeypatch.setattr("torchopt_lab.cli.lists.score_lists", lambda ranker, test: seen.update(scored=test))
    command.json("complete", "clicks.csv", "--top", 3, "--split", split, "--method", "ease")
    tuned, scored = seen["tuned"], seen["scored"]
    assert len(tuned) + len(scored) == len(CLICKS) and not np.isin(scored.keys, tuned.keys).any()
    if split == "time":
        latest = pd.Series(tuned.times).groupby(tuned.rows).max()
        assert (scored.times > latest[scored.rows].to_numpy()).all()


SKEWED = np.random.default_rng(0).zipf(2, len(CLICKS))
LAYOUTS = {
    "bare": (CLICKS, True, "implicit"),
    "bare, no header": (CLICKS, False, "implicit"),
    "a time": (CLICKS.assign(timestamp=1_600_000_000), True, "implicit"),
    "a time, no header": (CLICKS.assign(at="2024-01-05 10:00:00"), False, "implicit"),
    "a time by another name": (CLICKS.assign(clicked_at=1_600_000_000 + np.arange(len(CLICKS))), True, "implicit"),
    "milliseconds": (CLICKS.assign(seen=1_600_000_000_000 + np.arange(len(CLICKS))), True, "implicit"),
    "words, no header": (CLICKS.assign(user="u" + CLICKS["user"].astype(str)), False, "implicit"),
    "true and false": (CLICKS.assign(liked=RATINGS["rating"] > 3), True, "ratings"),
    "a discount": (CLICKS.assign(discount=RATINGS["rating"]), True, "ratings"),
    "an event's name": (CLICKS.assign(event="view"), True, "implicit"),
    "ones": (CLICKS.assign(rating=1), True, "implicit"),
    "named counts": (CLICKS.assign(plays=RATINGS["rating"], timestamp=5), True, "implicit"),
    "unnamed counts": (CLICKS.assign(weight=SKEWED), True, "implicit"),
    "unnamed stars": (RATINGS, False, "ratings"),
    "thumbs": (CLICKS.assign(liked=(RATINGS["rating"] > 4).astype(int)), True, "ratings"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_feedback_is_told_from_the_file_and_said(command, untuned, layout):
    frame, header, expected = LAYOUTS[layout]
    frame.to_csv("lines.csv", index=False, header=header)
    report = command.json("complete", "lines.csv", "--top", 5)
    assert report["feedback"] == expected and report["ndcg"] > report["popularity_ndcg"]
    assert report["entries"] == len(frame) and (report["rmse"] is None) == (expected == "implicit")
    assert any("click" in note or "implicit" in note for note in report["notes"]) == (expected == "implicit")


def test_a_named_time_is_never_the_value(command, untuned):
    CLICKS.assign(week=np.arange(len(CLICKS)) % 50).to_csv("lines.csv", index=False)
    assert command.json("complete", "lines.csv", "--split", "time", "--time", "week")["feedback"] == "implicit"


def test_rare_positives_are_the_hits(command, untuned):
    rare = (np.arange(len(CLICKS)) % 20 == 0).astype(int)
    CLICKS.assign(thumb=rare).to_csv("thumbs.csv", index=False)
    CLICKS.assign(clicked=rare).to_csv("shown.csv", index=False)
    assert command.json("complete", "thumbs.csv", "--top", 3)["liked"] == 1
    assert command.json("complete", "shown.csv")["entries"] == rare.sum()


def test_a_model_of_clicks_takes_no_values_from_newer_lines(command, untuned):
    CLICKS.to_csv("lines.csv", index=False)
    command.json("complete", "lines.csv", "--save", "model.pt")
    new = CLICKS[:5].assign(user="new")
    new.to_csv("bare.csv", index=False)
    new.assign(price=[0, 900, 3, 1, 2]).to_csv("priced.csv", index=False)
    bare, priced = (
        command.json("predict", "model.pt", "--top", 3, "--ratings", f)["top"] for f in ("bare.csv", "priced.csv")
    )
    assert bare == priced
    tuples = [("new", item, 900 * place) for place, item in enumerate(new["item"])]
    assert load("model.pt").recommend(history=tuples, n=3)["item"].tolist() == [own["id"] for own in bare["new"]]


def test_the_flag_settles_the_feedback(command, untuned):
    CLICKS.assign(plays=SKEWED).to_csv("plays.csv", index=False)
    RATINGS.to_csv("stars.csv", index=False)
    assert command.json("complete", "plays.csv", "--feedback", "ratings")["rmse"] > 0
    assert command.json("complete", "stars.csv", "--feedback", "implicit")["rmse"] is None


@pytest.mark.parametrize("frame", [CLICKS, RATINGS], ids=["clicks", "ratings"])
def test_a_saved_model_serves_the_same_lists_everywhere(command, untuned, frame):
    frame.to_csv("lines.csv", index=False)
    first = command.json("complete", "lines.csv", "--top", 4, "--for", 1001, "--save", "model.pt")["top"]
    served = command.json("predict", "model.pt", "--top", 4, "--for", 1001, "stranger")["top"]
    expected = [item["id"] for item in first["1001"]]
    assert [item["id"] for item in served["1001"]] == expected and served["stranger"][0]["popular"]
    frame[frame["user"] == 1001].assign(user="new").to_csv("new.csv", index=False)
    assert [
        item["id"] for item in command.json("predict", "model.pt", "--top", 4, "--ratings", "new.csv")["top"]["new"]
    ] == expected
    model = load("model.pt")
    assert model.recommend(1001, 4)["item"].tolist() == expected
    similar = command.json("predict", "model.pt", "--similar", "i3", "--top", 2, "--out", "like.csv")["similar"]["i3"]
    assert (
        [item["id"] for item in similar]
        == model.similar("i3", 2)["similar"].tolist()
        == pd.read_csv("like.csv")["similar"].tolist()
    )


def test_a_model_of_ratings_is_still_a_matrix_completion(command, untuned):
    RATINGS.to_csv("lines.csv", index=False)
    command.json("complete", "lines.csv", "--save", "model.pt")
    model, row = load("model.pt"), np.full((1, RATINGS["item"].nunique() + 1), np.nan)
    assert isinstance(model, MatrixCompletion) and model.n_cols == len(model.metadata["col_ids"]) + 1
    stranger = pd.DataFrame({"user": ["nobody"], "item": model.metadata["col_ids"][:1]})
    assert model.predict(row, [0], [0]).clamp(1, 5).item() == pytest.approx(model.predict(stranger)[0], rel=1e-5)


def test_a_model_of_format_1_lists_and_advises_a_refit(command):
    path = ROOT / "tests/fixtures/ratings-v1.pt"
    report = command.json("predict", path, "--top", 2)
    assert any(report["top"].values()) and "Refitting" in report["notes"][0]
    with pytest.warns(UserWarning, match="Refitting"):
        assert len(Recommender.from_model(load(path)).recommend(n=1))


def test_train_fits_clicks_and_saves_a_model_that_serves(command):
    CLICKS.to_csv("clicks.csv", index=False)
    config = ROOT / "configs/implicit.yaml"
    report = command.json("train", "--config", config, "--data.path", "clicks.csv", "--save", "model.pt")
    assert report["ndcg"] > 0.3
    assert len(command.json("predict", "model.pt", "--top", 3, "--for", 1001)["top"]["1001"]) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["complete", "clicks.csv", "--feedback", "ratings"], "each line needs"),
        (["complete", "clicks.csv", "--split", "time"], "--time"),
        (["complete", "clicks.csv", "--feedback", "implicit", "--method", "als"], "is about ratings"),
        (["complete", "negative.csv", "--feedback", "implicit"], "line 3, column plays: '-2' is negative"),
        (["complete", "verdicts.csv"], "verdicts such as 'no'"),
        (["predict", "model.pt"], "--top N"),
        (["predict", "model.pt", "clicks.csv", "--out", "out.csv"], "no rating to predict"),
        (["predict", "model.pt", "clicks.csv", "--top", "3"], "--ratings clicks.csv"),
        (["predict", "model.pt", "--similar", "nothing"], "no such item"),
        (["predict", ROOT / "tests/fixtures/regression-v1.pt", "--top", "3"], "makes no lists"),
    ],
)
def test_refusals(command, arguments, message):
    Path("clicks.csv").write_text("user,item\na,x\nb,y\n")
    Path("verdicts.csv").write_text("user,item,liked\na,x,yes\nb,y,no\n")
    Path("negative.csv").write_text("user,item,plays\na,x,1\nb,y,-2\n")
    command.json("complete", "clicks.csv", "--save", "model.pt")
    assert message in command.refusal(*arguments)
