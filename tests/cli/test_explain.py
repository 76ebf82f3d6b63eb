import numpy as np
import pandas as pd
import pytest

GENRES = np.array(["Action", "Comedy", "Drama", "Horror", "War"])


@pytest.fixture
def files(command):
    """Tastes differ on Comedy and Horror, and the young like Horror more."""
    generator = np.random.default_rng(0)
    genres, young = generator.random((50, 5)) < 0.4, np.arange(80) % 2
    tastes = 0.5 * generator.normal(size=(80, 2)) + np.outer(young, [0, 3])
    users, films = np.nonzero(generator.random((80, 50)) < 0.6)
    values = 3 + (tastes @ genres[:, [1, 3]].T)[users, films] + 0.1 * generator.normal(size=len(users))
    pd.DataFrame({"user": users, "film": films, "rating": values}).to_csv("ratings.csv", index=False)
    lengths = np.where(np.arange(50) % 9, generator.normal(100, 10, 50), np.nan)
    described = {"film": range(50), "genres": ["|".join(GENRES[row]) for row in genres], "length": lengths, "same": 1}
    pd.DataFrame(described).to_csv("films.csv", index=False)
    pd.DataFrame({"user": range(80), "young": young, "shoe": generator.normal(size=80)}).to_csv(
        "users.csv", index=False
    )
    return "explain", "ratings.csv", "--features", "films.csv"


@pytest.mark.parametrize("method", ["tree", "cutplanes"])
def test_the_features_that_matter_are_named_and_proved(command, files, method):
    report = command.json(
        *files, "--k", 2, "--method", method, "--save", "model.pt", "--out", "tastes.csv", "--plot", "p.png"
    )
    assert (report["selected"], report["status"]) == (["genres=Comedy", "genres=Horror"], "optimal")
    assert report["rmse"] < report["baseline_rmse"] / 3 and report["complete_rmse"] < report["baseline_rmse"] / 3
    assert report["by_feature"][0]["feature"] == "genres=Horror" and 0.5 < report["by_feature"][0]["adds"] < 1
    assert pd.read_csv("tastes.csv").shape == (80, 3)
    assert command.json("predict", "model.pt", "ratings.csv", "--out", "out.csv")["rmse"] < report["rmse"]


def test_row_features_give_pairs(command, files):
    report = command.json(*files, "--row-features", "users.csv", "--k", 3, "--save", "model.pt", "--out", "pairs.csv")
    assert set(report["selected"]) == {"young x genres=Horror", "genres=Horror", "young"}
    assert command.json("predict", "model.pt", "ratings.csv", "--out", "out.csv")["rmse"] < 0.55


def test_k_above_the_number_of_features_takes_all(command, files):
    report = command.json(*files, "--k", 99, "--holdout", 0)
    assert report["k"] == 7 and report["rmse"] is None and "only 7" in report["notes"][-1]


def test_features_that_match_nothing_are_refused(command, files):
    pd.DataFrame({"film": ["a", "b"], "year": [1, 2]}).to_csv("films.csv", index=False)
    assert "no id" in command.refusal(*files, "--k", 1)
