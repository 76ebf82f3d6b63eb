import pickle
import uuid

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from tests.estimators import reference
from tests.estimators.reference import as_lists, quality
from tests.test_imports import ROOT
from torchopt_lab import InputError, Status, load, save
from torchopt_lab.estimators import Recommender
from torchopt_lab.estimators.recommending.evaluation import held_out
from torchopt_lab.files.tasks.ratings import Ratings

CLICKS, RATINGS = reference.clicks(), reference.ratings()
WIDE = reference.clicks(60, 400, 1500)


def quick(frame=CLICKS, value=None, **options):
    return Recommender(tune=False, **options).fit(frame, value=value)


@pytest.fixture(scope="module", params=["clicks", "ratings", "wide"])
def fitted(request):
    frame = {"clicks": CLICKS, "ratings": RATINGS, "wide": WIDE}[request.param]
    return quick(frame, "rating" if "rating" in frame else None), frame


@pytest.mark.parametrize("method", ["auto", "implicit", "ease"])
def test_tuned_lists_beat_popularity(method):
    train, test = reference.split(CLICKS)
    model, users = Recommender(method).fit(train), test["user"].unique()
    own, popular = as_lists(model.recommend(users)), reference.popular_lists(train, users)
    assert quality(own, test)[0] > 1.3 * quality(popular, test)[0]
    assert model.settings_["ease_share"] == {"implicit": 0, "ease": 1}.get(method, model.settings_["ease_share"])
    assert model.result_.status == Status.CONVERGED


def test_ratings_steer_lists_towards_what_is_liked():
    train, test = reference.split(RATINGS)
    liked = test[test["rating"] >= 4]
    with_values, without = (
        as_lists(quick(train, value).recommend(liked["user"].unique())) for value in ("rating", None)
    )
    assert quality(with_values, liked)[0] > 1.1 * quality(without, liked)[0]


def test_lists_are_ranked_new_and_in_the_users_own_ids(fitted):
    model, frame = fitted
    lists = model.recommend(n=7)
    assert list(lists.columns[:5]) == ["user", "item", "rank", "score", "popular"]
    assert lists["user"].dtype == frame["user"].dtype and lists.merge(frame, on=["user", "item"]).empty
    assert lists["rank"].tolist() == [*range(1, 8)] * frame["user"].nunique() and not lists["popular"].any()
    assert (lists.groupby("user")["score"].diff().dropna() <= 0).all()
    one = model.recommend(1003, n=1000)
    assert len(one) == frame["item"].nunique() - (frame["user"] == 1003).sum()
    assert one["item"][:7].tolist() == as_lists(lists)[1003]


def test_a_history_gets_the_list_of_a_known_user_with_those_lines(fitted):
    model, frame = fitted
    known = model.recommend([1001, 1002], n=5)
    history = frame[frame["user"].isin([1001, 1002])]
    new = model.recommend(history=history.assign(user=history["user"].map({1001: "a", 1002: "b"})), n=5)
    assert new["user"].tolist() == ["a"] * 5 + ["b"] * 5
    pd.testing.assert_frame_equal(new.drop(columns="user"), known.drop(columns="user"), rtol=2e-3, atol=1e-4)


def test_a_known_users_new_lines_join_their_old_ones(fitted):
    model, frame = fitted
    best = model.recommend(1001, n=1)["item"][0]
    history = pd.DataFrame({"user": 1001, "item": [best, "never seen"], "rating": 5})
    listed = set(model.recommend(history=history, n=1000)["item"])
    assert listed == set(frame["item"]) - {best, *frame["item"][frame["user"] == 1001]}


def test_an_unknown_user_gets_the_popular_items_marked(fitted):
    model, frame = fitted
    lists = model.recommend(["nobody", 1001])
    assert lists["popular"].tolist() == [True] * 10 + [False] * 10
    assert lists["item"][:10].tolist() == reference.popular_lists(frame, ["nobody"])["nobody"]
    assert lists["item"][10:].tolist() == model.recommend(1001)["item"].tolist()


@pytest.mark.parametrize("user", [1001, "nobody"])
def test_candidates_and_exclusions_only_filter(fitted, user):
    model, _ = fitted
    everything = model.recommend(user, n=1000)["item"].tolist()
    some = model.recommend(user, candidates=[*everything[5:11], "unknown"], exclude=everything[6])
    assert some["item"].tolist() == [everything[5], *everything[7:11]]
    assert model.recommend(user, candidates=[]).empty and model.recommend([]).empty


def test_similar_items_share_their_users():
    frame = pd.DataFrame([(f"{kind}{n}", f"{kind}{(n + k) % 4}") for kind in "ab" for n in range(30) for k in range(3)])
    similar = Recommender().fit(frame, 0, 1).similar(["a0", "b1"], n=3)
    assert list(similar.columns) == ["item", "similar", "rank", "score"]
    assert set(similar["similar"][:3]) == {"a1", "a2", "a3"} and set(similar["similar"][3:]) == {"b0", "b2", "b3"}


def test_a_saved_or_pickled_model_answers_alike(fitted, tmp_path):
    model, frame = fitted
    save(model, tmp_path / "model.pt")
    for copy in (load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(copy.recommend(), model.recommend())
        pd.testing.assert_frame_equal(copy.recommend(history=frame[:9]), model.recommend(history=frame[:9]))
        pd.testing.assert_frame_equal(copy.similar(frame["item"][0]), model.similar(frame["item"][0]))


@pytest.mark.parametrize("name", ["clicks", "ratings"])
def test_a_recommender_of_format_2_still_lists(name):
    expected = pd.read_csv(ROOT / f"tests/fixtures/recommender-{name}-v2.csv")
    found = load(ROOT / f"tests/fixtures/recommender-{name}-v2.pt").recommend(n=3)
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-4)


def test_predictions_beat_the_mean_and_match_the_lists():
    train, test = reference.split(RATINGS)
    model = quick(train, "rating")
    predicted, deviations = model.predict(test, return_std=True)
    assert np.std(predicted - test["rating"]) < 0.6 * test["rating"].std() and (deviations > 0).all()
    lists = model.recommend([1001, "nobody"])
    np.testing.assert_allclose(model.predict(lists), lists["prediction"], rtol=1e-4)
    np.testing.assert_allclose(model.predict([[1001, lists["item"][0]]]), lists["prediction"][:1], rtol=1e-4)


def test_new_items_are_listed_by_their_features_under_cold_start():
    lines = [(f"{kind}{n}", f"{kind}{(n + k) % 5}") for kind in "ab" for n in range(30) for k in range(3)]
    items = [f"{kind}{n}" for kind in "ab" for n in range(6)]
    features = pd.DataFrame({"item": items, "kind": [item[0] for item in items]})
    model = Recommender(cold_start=True).fit(pd.DataFrame(lines, columns=["user", "item"]), features=features)
    assert set(model.recommend("a0", n=3)["item"]) == {"a3", "a4", "a5"}


def test_matrices_and_other_ids(tmp_path):
    rows, cols = CLICKS["user"] - 1000, CLICKS["item"].str[1:].astype(int)
    from_matrix = quick(scipy.sparse.csr_array((np.ones(len(rows)), (rows, cols))))
    assert from_matrix.feedback_ == "implicit" and len(from_matrix.recommend(torch.tensor([0, 1]))) == 20
    names = {user: uuid.UUID(int=int(user)) for user in CLICKS["user"]}
    model = quick(CLICKS.assign(user=CLICKS["user"].map(names), item=CLICKS["item"].astype("category")))
    save(model, tmp_path / "model.pt")
    assert not load(tmp_path / "model.pt").recommend(names[1001])["popular"].any()
    assert quick().recommend(["1001", 1002.0])["item"].tolist() == quick().recommend([1001, 1002])["item"].tolist()


@pytest.mark.parametrize("lines", [[(1, 1)], [(1, 1), (2, 1)], [(1, 1), (1, 2)], [(1, 1), (2, 2)]], ids=str)
@pytest.mark.parametrize("value", [None, 2])
def test_tiny_frames(lines, value):
    frame = pd.DataFrame([(*line, 1 + place) for place, line in enumerate(lines)])
    lists = Recommender().fit(frame, 0, 1, value).recommend([1, 9])
    assert len(lists) == 2 * frame[1].nunique() - (frame[0] == 1).sum() and np.isfinite(lists["score"]).all()


def test_no_time_still_gives_lists():
    model = Recommender(time_limit=0).fit(RATINGS, value="rating")
    assert model.result_.status == Status.LIMIT and len(model.recommend(1001)) == 10


def test_a_split_by_time_holds_out_each_users_latest():
    lines = Ratings(np.array([0] * 5 + [1]), np.arange(6), np.ones(6), np.array([3, 9, 1, 8, 2, 5]))
    assert held_out(lines, 0.4, 0).tolist() == [False, True, False, True, False, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Recommender().recommend(), "fit first"),
        (lambda: Recommender().fit(CLICKS, user="who"), "no column 'who'"),
        (lambda: Recommender().fit(CLICKS[:0]), "no lines"),
        (lambda: Recommender().fit(CLICKS.assign(user=None)), "no id in row"),
        (lambda: Recommender().fit(CLICKS.assign(stars="many"), value="stars"), "must hold numbers"),
        (lambda: Recommender().fit(CLICKS.assign(stars=np.inf), value="stars"), "infinite"),
        (lambda: Recommender(feedback="implicit").fit(CLICKS.assign(n=-1), value="n"), "negative"),
        (lambda: Recommender(feedback="ratings").fit(CLICKS), "value="),
        (lambda: Recommender("svd"), "method"),
        (lambda: Recommender(device="abacus"), "device"),
        (lambda: quick().predict(CLICKS), "no rating to predict"),
        (lambda: quick().similar("nothing"), "No item"),
        (lambda: quick().recommend(1001, n=0), "n must"),
        (lambda: quick().recommend(1001, candidates=[1, 2]), "No candidate"),
        (lambda: quick(RATINGS, "rating").recommend(history=CLICKS), "no column 'rating'"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_movielens(data):
    frame = pd.read_csv(data / "movielens-small/ratings.csv").rename(columns={"userId": "user", "movieId": "item"})
    train, test = reference.split(frame)
    model = quick(train, "rating")
    assert quality(as_lists(model.recommend()), test[test["rating"] >= 4])[0] > 0.31
    assert model.similar(858, n=1)["similar"][0] == 1221, "The Godfather's sequel"
    predicted, deviations = model.predict(test, return_std=True)
    fifths = pd.qcut(train.groupby("user")["rating"].std(), 5, labels=False)[test["user"]].to_numpy()
    coverage = ((predicted - test["rating"]).abs() < 1.645 * deviations).groupby(fifths).mean()
    assert coverage.between(0.87, 0.93).all()


def test_features_are_not_joined_by_position_when_a_column_holds_the_ids():
    frame = reference.clicks().assign(item=lambda own: own["item"].str[1:].astype(int))
    films = pd.DataFrame({"film": np.arange(80)[::-1], "long": np.arange(80) % 2})
    with pytest.raises(InputError, match="'film' seems to hold the ids"):
        Recommender(tune=False).fit(frame, features=films)
    assert len(Recommender(tune=False).fit(frame, features=films[["long"]]).recommend(1000, 3)) == 3


def test_spaces_around_an_id_do_not_make_a_second_item():
    frame = reference.clicks().assign(item=lambda own: own["item"] + " ")
    films = pd.DataFrame({"item": frame["item"].unique()}).assign(long=lambda own: own.index % 2)
    assert f"{len(films)} items" in repr(Recommender(tune=False).fit(frame, features=films))


def test_a_sparse_history_keeps_its_values():
    frame = reference.ratings().assign(item=lambda own: own["item"].str[1:].astype(int))
    model, new = Recommender(tune=False).fit(frame, value="rating"), frame[:6].assign(user=0).drop_duplicates("item")
    matrix = scipy.sparse.coo_matrix((new["rating"], (new["user"], new["item"])))
    pd.testing.assert_frame_equal(model.recommend(history=matrix), model.recommend(history=new))
