"""Lists beside `implicit`'s ALS and EASE: their hits on MovieLens, and the time to read, fit and serve."""

import itertools
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from threadpoolctl import threadpool_limits

from benchmarks.harness import THREADS, Bench, data_file, in_fresh_process
from torchopt_lab import Observed, load, save
from torchopt_lab.cli.main import main
from torchopt_lab.datasets.clicks import planted_clicks
from torchopt_lab.estimators import Recommender
from torchopt_lab.files.tables.reader import read_table
from torchopt_lab.files.tasks.dataset import RatingsDataset
from torchopt_lab.modules import MatrixCompletion

_RANK, _WEIGHT = 64, 4.0
_SCORED_USERS = 5000
Scorer = Callable[[np.ndarray], np.ndarray]
"""From users' numbers to their scores for all items."""


def movielens() -> pd.DataFrame:
    frame = pd.read_csv(data_file("movielens-small/ratings.csv"))
    return frame.assign(user=pd.factorize(frame["userId"])[0], item=pd.factorize(frame["movieId"])[0])


@cache
def clicks(users: int, items: int, lines: int) -> pd.DataFrame:
    return pd.DataFrame(dict(zip(("user", "item"), planted_clicks(users, items, lines), strict=True)))


def split(frame: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    held = np.random.default_rng(seed).random(len(frame)) < 0.2
    return frame[~held], frame[held]


def matrix(frame: pd.DataFrame, whole: pd.DataFrame) -> scipy.sparse.csr_matrix:
    shape = whole["user"].max() + 1, whole["item"].max() + 1
    return scipy.sparse.csr_matrix((np.ones(len(frame), np.float32), (frame["user"], frame["item"])), shape)


def liked(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[frame["rating"] >= 4] if "rating" in frame else frame


def ndcg(lists: pd.DataFrame, wanted: pd.DataFrame) -> float:
    counts, found = wanted.groupby("user").size(), lists.merge(wanted, on=["user", "item"])
    gains = (1 / np.log2(found["rank"] + 1)).groupby(found["user"]).sum().reindex(counts.index, fill_value=0)
    return (gains / np.cumsum(1 / np.log2(np.arange(2, 12)))[counts.clip(upper=10) - 1]).mean()


def scorer_ndcg(scorer: Scorer, seen: scipy.sparse.csr_matrix, wanted: pd.DataFrame) -> float:
    wanted = wanted[wanted["user"] < _SCORED_USERS]
    users = wanted["user"].unique()
    top = torch.from_numpy(np.where(seen[users].toarray() > 0, -np.inf, scorer(users))).topk(10).indices.numpy()
    return ndcg(
        pd.DataFrame({"user": users.repeat(10), "item": top.ravel(), "rank": [*range(1, 11)] * len(users)}), wanted
    )


def peer_als(lines: scipy.sparse.csr_matrix, rank: int, ridge: float, weight: float, sweeps: int = 15) -> Any:
    from implicit.cpu.als import AlternatingLeastSquares

    # As its authors advise: its own threads, over BLAS on one.
    with threadpool_limits(1, "blas"), warnings.catch_warnings(action="ignore"):
        model = AlternatingLeastSquares(rank, ridge, weight, iterations=sweeps, num_threads=THREADS, random_state=0)
        model.fit(lines, show_progress=False)
    return model


def als_scorer(lines: scipy.sparse.csr_matrix, *settings: Any) -> Scorer:
    model = peer_als(lines, *settings)
    return lambda users: model.user_factors[users] @ model.item_factors.T


def ease_scorer(lines: scipy.sparse.csr_matrix, ridge: float) -> Scorer:
    """By Woodbury's identity, since MovieLens has fewer users than films."""
    dense = lines.toarray()
    kernel = dense @ dense.T
    solved = np.linalg.solve(kernel + ridge * np.eye(len(dense), dtype=np.float32), dense)
    return lambda users: kernel[users] @ solved / (1 - (solved * dense).sum(0))


def list_quality(bench: Bench, *, rated: bool) -> None:
    """Each peer is tuned on a fifth of the training lines. The figures are means over three splits."""
    whole = movielens() if rated else movielens()[["user", "item"]]
    ridges = [(ridge,) for ridge in (50, 100, 200, 400, 800, 1600)]
    settings = list(itertools.product((32, 64, 128), (10, 20, 40, 80), (2, 4, 11)))
    peers = {"implicit, tuned": (als_scorer, settings, False), "EASE, tuned": (ease_scorer, ridges, False)}
    if rated:
        peers |= {"implicit on liked lines, tuned": (als_scorer, settings, True)}
        peers |= {"EASE on liked lines, tuned": (ease_scorer, ridges, True)}
    found: dict[str, list[tuple[float, float]]] = {name: [] for name in ("Recommender", *peers, "most popular")}
    for seed in range(3):
        (train, test), started = split(whole, seed), time.perf_counter()
        lists = Recommender().fit(train, value="rating" if rated else None).recommend()
        found["Recommender"].append((time.perf_counter() - started, ndcg(lists, liked(test))))
        (inner, validation), seen = split(train, 10 + seed), matrix(train, whole)
        for name, (fit, grid, only_liked) in peers.items():
            started = time.perf_counter()
            part, all_ = (matrix(liked(lines) if only_liked else lines, whole) for lines in (inner, train))
            scores = [scorer_ndcg(fit(part, *own), matrix(inner, whole), liked(validation)) for own in grid]
            quality = scorer_ndcg(fit(all_, *grid[np.argmax(scores)]), seen, liked(test))
            found[name].append((time.perf_counter() - started, quality))
        found["most popular"].append(
            (0.0, scorer_ndcg(lambda _, seen=seen: np.asarray(seen.sum(0)), seen, liked(test)))
        )
    for name, runs in found.items():
        seconds, quality = np.mean(runs, 0)
        bench.say(f"{name:<34}{seconds:9.3f} s   NDCG@10 {quality:.4f}")


def one_fit(bench: Bench, data: Callable[[], pd.DataFrame], ridge: float) -> None:
    """The same objective on both sides. The peer also runs the fewest sweeps that come within 0.5% of our NDCG."""
    whole = data()[["user", "item"]]
    train, test = split(whole, 0)
    seen = matrix(train, whole)

    def ours(**options: Any) -> Scorer:
        model = MatrixCompletion(
            seen.shape[1], _RANK, method="implicit", ridge=ridge, confidence=_WEIGHT - 1, **options
        )
        rows, cols = (part.numpy() for part in model.fit(seen).solution[:2])
        return lambda users: rows[users] @ cols.T

    def fewest(fit: Callable[[int], Scorer]) -> int:
        return next((count for count in range(1, 15) if scorer_ndcg(fit(count), seen, test) >= aim), 15)

    peer = partial(als_scorer, seen, _RANK, ridge, _WEIGHT)
    aim = 0.995 * min(scorer_ndcg(scorer, seen, test) for scorer in (ours(), peer()))
    own_sweeps, peer_sweeps = fewest(lambda count: ours(max_iter=count)), fewest(peer)

    def accuracy(scorer: Scorer) -> str:
        return f"NDCG@10 {scorer_ndcg(scorer, seen, test):.4f}"

    bench.compare({"ours, defaults": ours, "implicit, defaults (15 sweeps)": peer}, accuracy)
    short = {f"ours, {own_sweeps} sweeps": partial(ours, max_iter=own_sweeps)}
    bench.compare(short | {f"implicit, {peer_sweeps} sweeps": partial(peer, peer_sweeps)}, accuracy)


def large() -> pd.DataFrame:
    return clicks(60_000, 10_000, 5_000_000)


def large_file(folder: str, *, rated: bool = False, shuffled: bool = False) -> str:
    frame, generator = large(), np.random.default_rng(0)
    if rated:
        biases = generator.normal(0, 0.4, 60_000)[frame["user"]] + generator.normal(0, 0.4, 10_000)[frame["item"]]
        stars = (2 * (3.5 + biases + generator.normal(0, 0.8, len(frame)))).round().clip(1, 10) / 2
        frame = frame.assign(rating=stars, timestamp=generator.integers(9 * 10**8, 15 * 10**8, len(frame)))
    (frame.sample(frac=1, random_state=0) if shuffled else frame).to_csv(path := f"{folder}/lines.csv", index=False)
    return path


def reading(bench: Bench, **layout: bool) -> None:
    """The last also numbers the ids, sorts the lines and merges repeats, which pandas leaves to its user."""
    with tempfile.TemporaryDirectory() as folder:
        path = large_file(folder, **layout)
        readers = {
            "pandas.read_csv": lambda: len(pd.read_csv(path)),
            "ours, the cells": lambda: len(read_table(path)),
            "ours, numbered and sorted": lambda: len(RatingsDataset.read(read_table(path), feedback=None).ratings),
        }
        bench.compare(readers, lambda count: f"{count:,} lines")


def all_lists(bench: Bench) -> None:
    whole = large()
    (train, test), started = split(whole, 0), time.perf_counter()
    model, seen = Recommender().fit(train), matrix(train, whole)
    bench.say(f"tuned and fitted in {time.perf_counter() - started:.0f} s: {model.settings_}")
    peer, users = peer_als(seen, _RANK, 200.0, _WEIGHT), np.arange(seen.shape[0])

    def peer_lists() -> pd.DataFrame:
        items = peer.recommend(users, seen, N=10)[0].ravel()
        return pd.DataFrame({"user": users.repeat(10), "item": items, "rank": np.tile(np.arange(1, 11), len(users))})

    bench.compare(
        {"Recommender": model.recommend, "implicit": peer_lists}, lambda lists: f"NDCG@10 {ndcg(lists, test):.4f}"
    )
    _one_user(bench, model, train)


def whole_command(bench: Bench, *, rated: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        outputs = ["--out", f"{folder}/top.csv", "--save", f"{folder}/model.pt", "--json"]
        arguments, started = ["complete", large_file(folder, rated=rated), *outputs], time.perf_counter()
        peak = in_fresh_process(main, arguments)[1]
        bench.say(f"complete --out --save: {time.perf_counter() - started:.0f} s, {peak:.2f} GB at the peak")


def one_user(bench: Bench) -> None:
    frame = movielens()[["user", "item", "rating"]]
    _one_user(bench, Recommender().fit(frame, value="rating"), frame)


def _one_user(bench: Bench, model: Recommender, frame: pd.DataFrame) -> None:
    with tempfile.TemporaryDirectory() as folder:
        save(model, path := Path(folder, "model.pt"))
        size, model = path.stat().st_size, load(path)
    histories = [frame[frame["user"] == user].assign(user=-1) for user in range(200)]
    calls = {
        "a known user": [partial(model.recommend, [user]) for user in range(200)],
        "a new history": [partial(model.recommend, history=history) for history in histories],
    }
    for name, own in calls.items():
        times = [Bench.seconds(call) for call in own]
        bench.say(f"one list for {name}: {1000 * median(times):.2f} ms, from a file of {size / 1e6:.0f} MB")


def ratings(bench: Bench) -> None:
    whole = movielens()
    (train, test), shape = split(whole, 0), matrix(whole, whole).shape
    observed = Observed.from_coo(train["user"], train["item"], train["rating"].astype(np.float32), shape)

    def fitted(rank: int) -> MatrixCompletion:
        model = MatrixCompletion(shape[1], rank)
        model.fit(observed)
        return model

    def accuracy(model: MatrixCompletion) -> str:
        asked = observed, test["user"].to_numpy(), test["item"].to_numpy()
        errors = model.predict(*asked).detach().numpy().clip(0.5, 5) - test["rating"]
        fifths = pd.qcut(train.groupby("user")["rating"].std(), 5, labels=False)[test["user"]].to_numpy()
        covered = (errors.abs() < 1.645 * model.predict_std(*asked).numpy()).groupby(fifths).mean()
        return (
            f"RMSE {np.sqrt((errors**2).mean()):.4f}; 90% intervals cover {', '.join(f'{own:.1%}' for own in covered)}"
        )

    bench.compare({f"rank {rank}": partial(fitted, rank) for rank in (10, 20, 40)}, accuracy)


WORKLOADS = {
    "MovieLens lists, from ratings": partial(list_quality, rated=True),
    "MovieLens lists, from bare lines": partial(list_quality, rated=False),
    "one implicit fit, MovieLens": partial(one_fit, data=movielens, ridge=40.0),
    "one implicit fit, 5,000,000 planted lines": partial(one_fit, data=large, ridge=200.0),
    "reading 5,000,000 ratings with times": partial(reading, rated=True),
    "reading 5,000,000 bare lines, shuffled": partial(reading, shuffled=True),
    "lists for 60,000 users of 10,000 items": all_lists,
    "the whole command, 5,000,000 clicks": partial(whole_command, rated=False),
    "the whole command, 5,000,000 ratings": partial(whole_command, rated=True),
    "one user's list, MovieLens": one_user,
    "ratings by rank, MovieLens": ratings,
}
