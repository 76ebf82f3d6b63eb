"""Lists and their scores by the plainest means, and small data with tastes."""

import math

import numpy as np
import pandas as pd

from torchopt_lab.datasets.clicks import planted_clicks


def clicks(users=300, items=80, lines=4000):
    rows, cols = planted_clicks(users, items, lines, rank=3)
    return pd.DataFrame({"user": rows.astype(int) + 1000, "item": [f"i{col}" for col in cols]})


def ratings():
    frame, generator = clicks(), np.random.default_rng(1)
    quality = dict(zip(frame["item"].unique(), generator.normal(size=80), strict=False))
    stars = 3.3 + frame["item"].map(quality) + 0.5 * generator.normal(size=len(frame))
    return frame.assign(rating=stars.round().clip(1, 5))


def split(frame, seed=0):
    held = np.random.default_rng(seed).random(len(frame)) < 0.2
    return frame[~held], frame[held]


def as_lists(frame):
    return {user: list(own["item"]) for user, own in frame.groupby("user")}


def popular_lists(train, users):
    counts = train.groupby("item", sort=False).size()
    order, seen = list(counts.sort_values(ascending=False, kind="stable").index), as_lists(train)
    return {user: [item for item in order if item not in seen.get(user, ())][:10] for user in users}


def quality(lists, test):
    """Mean NDCG@10 and recall@10."""
    scores = []
    for user, wanted in as_lists(test).items():
        places = [place for place, item in enumerate(lists[user][:10]) if item in wanted]
        ideal = sum(1 / math.log2(place + 2) for place in range(min(len(wanted), 10)))
        scores.append((sum(1 / math.log2(place + 2) for place in places) / ideal, len(places) / len(wanted)))
    return tuple(np.mean(scores, 0))
