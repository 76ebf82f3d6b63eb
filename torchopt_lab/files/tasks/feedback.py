"""Whether values say how much a user liked an item, or only how often they chose it."""

import re

import numpy as np

from torchopt_lab.files.tables.labels import name_key

FEEDBACKS = ("ratings", "implicit")
_COUNTED = "count play playcount click view listen purchase visit download order stream impression"
COUNT_NAMES = (*(word + end for word in _COUNTED.split() for end in ("", "s")), "quantity", "qty", "times", "n")
_AMOUNT_NAMES = ("hours", "minutes", "seconds", "playtime", "watchtime", "duration")
_COUNT_ENDINGS = ("count", "plays", "clicks", "views", "pageviews")
_DEED_NAMES = ("clicked", "purchased", "bought", "viewed", "played", "watched", "visited", "ordered", "converted")
_RATING_WORDS = ("rating", "star", "score", "grade")
_LONGEST_SCALE = 10
_COUNTS_SKEW = 1.0
"""Ratings lean towards the top of their scale, or at most a little towards its foot. Counts have a long upper tail."""
_LEAST_JUDGED = 20
"""Fewer values have no shape to speak of."""


def kind_of_values(name: str, values: np.ndarray) -> tuple[str, str]:
    """One of `FEEDBACKS`, and the reason as words that follow the column's name."""
    key = name_key(name)
    if not len(values) or (low := values.min()) < 0:
        return "ratings", ""
    if low == (high := values.max()) and high > 0:
        return "implicit", "is the same on every line"
    if any(word in key for word in _RATING_WORDS):
        return "ratings", ""
    if key in COUNT_NAMES or key in _AMOUNT_NAMES or _last_word(name) in _COUNT_ENDINGS:
        return "implicit", "is named like a count"
    if high == 1 and (key in _DEED_NAMES or _last_word(name) in _DEED_NAMES):
        return "implicit", "says whether the item was chosen"
    if len(values) < _LEAST_JUDGED or high <= 1 or (values % 1 != 0).any():
        return "ratings", ""
    apart = (values - values.mean()) / values.std()
    if (apart * apart) @ apart / len(values) < _COUNTS_SKEW:
        return "ratings", ""
    if high <= _LONGEST_SCALE:
        # On so short a scale, only values that are mostly the least and ever rarer above it are counts.
        tallies = np.bincount(values.astype(np.int64))[max(int(low), 1) :]
        if 2 * tallies[0] < tallies.sum() or (tallies[:3] != np.sort(tallies)[::-1][:3]).any():
            return "ratings", ""
    return "implicit", "holds whole numbers with a long tail, as counts do"


def _last_word(name: str) -> str:
    """`play_count` and `playCount` end in a word that `discount` only sounds like."""
    return ["", *re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)][-1].lower()
