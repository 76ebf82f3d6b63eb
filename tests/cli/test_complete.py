import os
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchopt_lab.completion.solve import METHODS

FIXTURES = Path(__file__).parent.parent / "fixtures"


@pytest.fixture
def ratings(command):
    """Films are liked for their genres. `films.csv` also lists one that nobody rated."""
    generator = np.random.default_rng(0)
    genres = generator.random((41, 3)) < 0.5
    truth = 3 + generator.normal(size=(60, 3)) @ genres.T
    users, films = np.nonzero(generator.random((60, 40)) < 0.6)
    frame = pd.DataFrame({"user": [f"u{user}" for user in users], "film": [f"{film:03}" for film in films]})
    frame["rating"] = truth[users, films] + 0.05 * generator.normal(size=len(frame))
    frame.to_csv("ratings.csv", index=False)
    lists = ["|".join(np.array(["Action", "Comedy", "Drama"])[row]) for row in genres]
    titles = [f"=[bold]Film\x1b[2J {film}" for film in range(41)]
    pd.DataFrame({"film": [f"{film:03}" for film in range(41)], "title": titles, "genres": lists}).to_csv(
        "films.csv", index=False
    )
    return truth


def read(path):
    return pd.read_csv(path, dtype={"film": str}, keep_default_na=False)


@pytest.mark.parametrize("features", [[], ["--features", "films.csv"]], ids=["plain", "features"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_beats_the_mean(command, ratings, method, features):
    report = command.json("complete", "ratings.csv", "--method", method, "--rank", 4, *features)
    assert report["rmse"] < report["baseline_rmse"] / 3
    assert report["status"] in ("converged", "limit") and report["bound"] is None and report["seconds"] > 0


def test_predict_keeps_the_order_and_marks_unseen_ids(command, ratings):
    command.json("complete", "ratings.csv", "--features", "films.csv", "--save", "model.pt")
    Path("pairs.csv").write_text("film,user,prediction\n007,u5,a\n7,u5,b\n040,u1,c\n007,new,d\n7,new,e\n")
    assert command.json("predict", "model.pt", "pairs.csv", "--out", "out.csv")["unseen"] == 3
    out = read("out.csv")
    assert out["prediction_in"].tolist() == list("abcde")
    assert out["unseen"].tolist() == ["", "film", "", "user", "user and film"]
    np.testing.assert_allclose(out["prediction"][[0, 2]], ratings[[5, 1], [7, 40]], atol=0.2)
    assert out["std"][0] < out["std"][3]


@pytest.mark.parametrize("lines", ["u5,007\n", "u5,007\nu1,040\n"])
def test_pairs_need_no_header(command, ratings, lines):
    command.json("complete", "ratings.csv", "--save", "model.pt")
    Path("pairs.csv").write_text(lines)
    command.json("predict", "model.pt", "pairs.csv", "--out", "out.csv")
    assert read("out.csv")["user"].tolist() == [line[:2] for line in lines.split()]


def test_a_new_users_ratings_need_no_refit(command, ratings):
    everyone = read("ratings.csv")
    everyone[everyone["user"] != "u0"].to_csv("old.csv", index=False)
    everyone[everyone["user"] == "u0"].to_csv("new.csv", index=False)
    command.json("complete", "old.csv", "--save", "model.pt")
    report = command.json("predict", "model.pt", "new.csv", "--ratings", "new.csv", "--out", "out.csv")
    assert report["unseen"] == 0 and report["rmse"] < 0.1


def test_the_error_on_a_test_file_is_that_of_the_saved_model(command, ratings):
    everyone = read("ratings.csv")
    everyone.iloc[::4].to_csv("test.csv", index=False)
    everyone.drop(everyone.index[::4]).to_csv("train.csv", index=False)
    report = command.json("complete", "train.csv", "--test", "test.csv", "--save", "model.pt")
    command.json("predict", "model.pt", "test.csv", "--out", "out.csv")
    out = read("out.csv")
    assert report["rmse"] == pytest.approx(np.sqrt(np.mean((out["prediction"] - out["rating"]) ** 2)), rel=1e-3)


def test_recommendations_are_unrated_ordered_and_inert(command, ratings):
    outcome = command(
        "complete", "ratings.csv", "--features", "films.csv", "--top", 50, "--out", "top.csv", "--plot", "p.png"
    )
    assert "=[bold]Film\\x1b[2J" in outcome.out and "\x1b" not in outcome.out
    top, rated = read("top.csv"), read("ratings.csv")
    assert len(top) + len(rated) == 60 * 41 and top.merge(rated, on=["user", "film"]).empty
    assert (top.groupby("user")["score"].diff().dropna() <= 0).all()
    assert top["title"].str.startswith("'=").all()
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    command.json("complete", "ratings.csv", "--features", "films.csv", "--for", "u3", "--out", "top.xlsx")
    sheet = openpyxl.load_workbook("top.xlsx").active
    assert (sheet["A2"].value, sheet["E2"].data_type) == ("u3", "s")


def test_row_features_serve_users_without_ratings(command):
    lines = [f"u{user},f{film},{1 + 4 * ((user + film) % 2)}" for user in range(30) for film in range(8)]
    Path("ratings.csv").write_text("\n".join(["user,film,rating", *lines]))
    Path("users.csv").write_text("\n".join(["user,group", *(f"u{user},{'ab'[user % 2]}" for user in range(32))]))
    Path("pairs.csv").write_text("user,film\nu30,f0\nu31,f0\nnobody,f0\n")
    command.json("complete", "ratings.csv", "--row-features", "users.csv", "--save", "model.pt")
    command.json("predict", "model.pt", "pairs.csv", "--out", "out.csv")
    np.testing.assert_allclose(read("out.csv")["prediction"], [1, 5, 3], atol=0.3)


def test_a_feature_file_is_joined_on_its_ids_and_not_on_its_row_numbers(command):
    Path("ratings.csv").write_text("user,film,rating\na,1,1\na,2,3\nb,3,2\nb,1,4\n")
    Path("films.csv").write_text(",code,length\n0,3,90\n1,1,80\n2,2,70\n3,9,70\n")
    assert "took column code" in command("complete", "ratings.csv", "--features", "films.csv").out


def test_what_is_merged_or_dropped_is_counted(command):
    Path("ratings.csv").write_text("user,film,rating\na,x,1\na,x,3\nb,x,\nb,y,4\n")
    report = command.json("complete", "ratings.csv")
    assert report["entries"] == 2
    assert [note for note in report["notes"] if "1 line(s)" in note] == report["notes"] and len(report["notes"]) == 2


def test_seed_and_time_limit(command, ratings):
    errors = [command.json("complete", "ratings.csv", "--seed", seed)["rmse"] for seed in (1, 1, 2)]
    assert errors[0] == errors[1] != errors[2]
    assert command.json("complete", "ratings.csv", "--time-limit", 0)["status"] == "limit"


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        (None, ["absent.csv"], "No such file"),
        ("user,film,rating\na,x,good\nb,y,bad\n", ["bad.csv"], "line 2, column rating"),
        ("user,film,rating\na,x,1\nb,y,inf\n", ["bad.csv"], "not finite"),
        ("user,film,rating\na,x,\n", ["bad.csv"], "no numbers"),
        ("film,year\nq,1\nr,2\n", ["ratings.csv", "--features", "bad.csv"], "no id"),
        ("user,film,timestamp\na,x,1\nb,y,2\n", ["bad.csv", "--feedback", "ratings"], "looks like a time"),
        (None, ["ratings.csv", "--row-features", "films.csv"], "swapped"),
        (None, ["ratings.csv", "--rank", "0"], "at least 1"),
        (None, ["ratings.csv", "--holdout", "1"], "share"),
        (None, ["ratings.csv", "--device", "abacus"], "--device"),
        (None, ["ratings.csv", "--for", "nobody"], "no such user"),
        (None, ["ratings.csv", "--out", "ratings.csv"], "would be lost"),
        (None, ["ratings.csv", "--out", "absent/top.csv"], "does not exist"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(command, ratings, content, arguments, message):
    if content:
        Path("bad.csv").write_text(content)
    assert message in command.refusal("complete", *arguments, "--save", "model.pt")
    assert set(os.listdir()) <= {"ratings.csv", "films.csv", "bad.csv"}


def test_a_model_of_format_1_still_predicts(command):
    report = command.json(
        "predict", FIXTURES / "ratings-v1.pt", FIXTURES / "ratings-v1.csv", "--value", "expected", "--out", "out.csv"
    )
    assert report["rmse"] < 1e-4


def test_the_demo(command):
    report = command.json("demo")
    assert report["rmse"] < 0.87 < 1 < report["baseline_rmse"] and "GroupLens" in report["credit"]
    assert all(film["title"] for film in report["top"]["1"])
    assert report["ndcg"] > 2 * report["popularity_ndcg"] and "Godfather" in report["similar"]["858"][0]["title"]


@pytest.mark.parametrize(("features", "allowed"), [(False, 0.845), (True, 0.820)])
def test_movielens(command, data, features, allowed):
    everyone = pd.read_csv(data / "movielens-small/ratings.csv")
    everyone.iloc[4::5].to_csv("test.csv", index=False)
    everyone.drop(everyone.index[4::5]).to_csv("train.csv", index=False)
    extra = ["--features", data / "movielens-small/movies.csv"] if features else []
    assert command.json("complete", "train.csv", "--test", "test.csv", *extra)["rmse"] < allowed
