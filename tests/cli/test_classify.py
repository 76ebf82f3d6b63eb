import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import precision_recall_fscore_support
from sklearn.svm import LinearSVC

from tests.svm.problems import libsvm_solution, problem
from torchopt_lab import load

FIXTURES = Path(__file__).parent.parent / "fixtures"
FRUIT = FIXTURES / "classes-v1.csv"
X, Y = problem(0, count=60, width=3)
X = (X * torch.tensor([1.0, 1000.0, 0.01]) + torch.tensor([5.0, 0.0, 0.0])) * (X > -1)


def column(path, name):
    with open(path, newline="") as file:
        return [row[name] for row in csv.DictReader(file)]


def write_table(path, labels=("no", "yes")):
    lines = (",".join([*map(repr, row), labels[sign > 0]]) for row, sign in zip(X.tolist(), Y.tolist(), strict=True))
    Path(path).write_text("\n".join(["a,b,c,Answer", *lines]))


def write_libsvm(path, extra=""):
    pairs = (" ".join(f"{j}:{x!r}" for j, x in enumerate(row, 1) if x) for row in X.tolist())
    Path(path).write_text("".join(f"{sign:+.0f} {row}{extra}\n" for sign, row in zip(Y.tolist(), pairs, strict=True)))


@pytest.mark.parametrize("kind", ["table", "libsvm"])
def test_the_model_is_that_of_standardised_columns_in_the_users_units(command, kind):
    (write_table if kind == "table" else write_libsvm)("in.txt")
    target = ["--target", "answer"] if kind == "table" else []
    found = command.json("classify", "in.txt", *target, "--C", 2, "--holdout", 0, "--save", "m.pt")
    scaled = (X - X.mean(0)) / X.std(0, correction=0)
    weight, bias = libsvm_solution(scaled, Y, 2.0)
    scores = scaled @ weight + bias
    torch.testing.assert_close(load("m.pt")(X)[0], scores, rtol=0, atol=1e-4)
    assert (found["status"], found["held_out"]) == ("optimal", 0)
    assert found["accuracy"] == (scores.sign() == Y).double().mean().item() > found["baseline_accuracy"]
    assert command.json("predict", "m.pt", "in.txt", "--out", "p.csv")["accuracy"] == found["accuracy"]
    assert column("p.csv", "prediction") == [found["classes"][score > 0] for score in scores.tolist()]


@pytest.mark.parametrize(("method", "status"), [("exact", "optimal"), ("stochastic", "converged")])
def test_methods_holdout_and_report(command, method, status):
    write_table("in.csv")
    found = command.json("classify", "in.csv", "--target", "Answer", "--method", method, "--ignore", "c")
    assert (found["status"], found["rows"], found["held_out"], found["features"]) == (status, 48, 12, ["a", "b"])


def test_several_classes_with_text_and_holes(command):
    arguments = "--target", "fruit", "--C", 100, "--scheme", "ovr", "--test", FRUIT, "--out", "p.csv", "--plot", "p.svg"
    outcome = command("classify", FRUIT, *arguments)
    assert "standardised" in outcome.out and "each against the rest" in outcome.out and "1 missing" in outcome.out
    # No plane parts apples from the rest, so their scores can tie with another class's.
    pairs = zip(column("p.csv", "prediction"), column(FRUIT, "fruit"), strict=True)
    assert [found for found, true in pairs if true != "apple"] == ["banana"] * 3 + ["cherry"] * 3
    assert "cherry" in Path("p.svg").read_text()


def test_test_files_may_respell_add_or_omit_labels_and_features(command):
    write_libsvm("in.svm")
    write_libsvm("test.svm", extra=" 9:4")
    Path("test.svm").write_text(Path("test.svm").read_text().replace("+1 ", "1.0 ") + "7 1:1\n1:1\n")
    found = command.json("classify", "in.svm", "--test", "test.svm")
    assert found["accuracy"] == pytest.approx(found["training_accuracy"] * 60 / 61)
    assert len(found["notes"]) == 2


def test_a_holdout_leaves_every_class_a_training_row(command):
    found = command.json("classify", FRUIT, "--target", "fruit", "--holdout", 0.9)
    assert found["classes"] == ["apple", "banana", "cherry"] and found["rows"] == 3


def test_signs_are_labels_and_a_time_limit_gives_an_answer(command):
    write_table("in.csv", ("-", "+"))
    found = command.json("classify", "in.csv", "--target", "Answer", "--time-limit", 0)
    assert (found["classes"], found["status"]) == (["+", "-"], "limit") and found["gap"] > 1e-4


def test_refusals(command):
    write_table("in.csv")
    write_table("one.csv", ("yes", "Yes"))
    write_libsvm("in.svm")
    for arguments, cause in [
        (["in.csv"], "--target"),
        (["in.csv", "--target", "nothing"], "no column 'nothing'"),
        (["one.csv", "--target", "Answer"], "only one class"),
        (["in.csv", "--target", "a"], "too many for classes"),
        (["in.csv", "--target", "Answer", "--ignore", "a", "b", "c"], "no usable column"),
        (["in.csv", "--target", "Answer", "--test", FRUIT], "lacks the column"),
        (["in.csv", "--target", "Answer", "--test", "in.svm"], "is not a table"),
        (["in.svm", "--ignore", "a"], "feature indices"),
    ]:
        assert cause in command.refusal("classify", *arguments)


def test_real_data(command, data):
    found = command.json("classify", data / "regression/hitters.csv", "--target", "League")
    assert (
        found["status"] == "optimal"
        and found["accuracy"] > 0.9
        and all(None not in fit.values() for fit in found["coefficients"].values())
    )


def test_a_middle_class_is_found_and_served(command):
    pd.DataFrame({"x": range(45), "grade": np.repeat(list("abc"), 15)}).to_csv("in.csv", index=False)
    found = command.json("classify", "in.csv", "--target", "grade", "--holdout", 0, "--save", "m.pt")
    assert (found["accuracy"], found["scheme"], list(found["coefficients"])) == (1, "ovo", list("abc"))
    assert [own["strongest"] for own in found["by_class"]] == [["low x"], [], ["x"]]
    borders = [-pair["intercept"] / pair["coefficients"]["x"] for pair in found["pairs"]]
    assert borders == pytest.approx([14.5, 22, 29.5])
    assert command.json("predict", "m.pt", "in.csv", "--out", "p.csv")["accuracy"] == 1
    assert load("m.pt")(torch.tensor([[3.0], [20.0], [40.0]])).argmax(0).tolist() == [0, 1, 2]


def write_reviews(path):
    generator = np.random.default_rng(0)
    moods = {"good": ["lovely", "好", "अच्छा"], "bad": ["awful", "坏", "=cmd"], "odd": ["strange", "weird", "uncanny"]}
    labels = generator.choice(list(moods), 90)
    texts = [
        f"the film was {generator.choice(moods[mood])} and {generator.choice(['long', 'short'])}, take {row}"
        for row, mood in enumerate(labels)
    ]
    frame = pd.DataFrame({"review": ["", *texts[1:]], "minutes": generator.normal(100, 9, 90), "mood": labels})
    frame.to_csv(path, index=False)


def test_free_text_is_noticed_learnt_from_and_served(command):
    write_reviews("in.csv")
    assert any("--text review" in note for note in command.json("classify", "in.csv", "--target", "mood")["notes"])
    assert "--text review" in command.refusal("classify", "in.csv", "--target", "mood", "--ignore", "minutes")
    arguments = "--target", "mood", "--text", "Review", "--C", "cv", "--save", "m.pt", "--out", "fitted.csv"
    found = command.json("classify", "in.csv", *arguments)
    assert found["accuracy"] > 0.9 and found["features"] == ["minutes"] and found["status"] == "optimal"
    assert set(found["by_class"][1]["strongest"][:3]) == {"lovely", "好", "अच्छा"}
    served = command.json("predict", "m.pt", "in.csv", "--out", "served.csv")
    assert column("served.csv", "prediction") == column("fitted.csv", "prediction")
    assert any("1 row(s), review has no word" in note for note in served["notes"])
    for wrong, cause in [("mood", "is the --target"), ("nothing", "no column 'nothing'")]:
        assert cause in command.refusal("classify", "in.csv", "--target", "mood", "--text", wrong)


def test_a_kept_model_of_text_still_predicts(command):
    found = command.json("predict", FIXTURES / "text-v2.pt", FIXTURES / "text-v2.csv", "--out", "p.csv")
    assert found["accuracy"] == 1


def test_real_text_is_classified_as_well_as_by_liblinear(command, data):
    nouns = pd.read_csv(data / "wordnet/nouns.csv.gz", nrows=9000)
    nouns = nouns[nouns.category.map(nouns.category[:6000].value_counts()) > 20]
    train, test = nouns[:6000], nouns[6000:]
    train.to_csv("train.csv", index=False), test.to_csv("test.csv", index=False)
    arguments = "--target", "category", "--text", "gloss", "--test", "test.csv", "--out", "p.csv"
    found = command.json("classify", "train.csv", *arguments)
    words = TfidfVectorizer().fit(train.gloss)
    peer = LinearSVC(loss="hinge", max_iter=10**4).fit(words.transform(train.gloss), train.category)
    assert found["status"] == "optimal"
    assert found["accuracy"] > peer.score(words.transform(test.gloss), test.category) - 0.01
    precision, recall, *_ = precision_recall_fscore_support(
        test.category, column("p.csv", "prediction"), labels=found["classes"], zero_division=0
    )
    assert [own["precision"] or 0 for own in found["by_class"]] == pytest.approx(precision)
    assert [own["recall"] for own in found["by_class"]] == pytest.approx(recall)


def test_what_would_flatter_or_fail_the_model_gets_a_note(command):
    write_reviews("in.csv")
    frame = pd.concat([pd.read_csv("in.csv")] * 2).assign(review_id=range(1, 181))
    frame.to_csv("twice.csv", index=False)
    arguments = "--target", "mood", "--text", "review", "--C", "cv", "--time-limit", 0
    notes = " ".join(command.json("classify", "twice.csv", *arguments)["notes"])
    assert "repeat a training row" in notes and "review_id counts the rows" in notes and "choice of C" in notes
    frame.assign(mood=["rare"] * 9 + ["usual"] * 171)[["minutes", "mood"]].to_csv("uneven.csv", index=False)
    assert "--balanced" in command.json("classify", "uneven.csv", "--target", "mood")["notes"][-1]
