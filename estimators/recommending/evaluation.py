"""Holding lines out, and scoring lists on them beside the plainest baseline."""

from typing import NamedTuple

import numpy as np
import torch

from torchopt_lab.completion.ranking import LIST_LENGTH, ListQuality, hits, list_quality
from torchopt_lab.core import randomness
from torchopt_lab.estimators.recommending.interactions import wanted_pattern
from torchopt_lab.estimators.recommending.ranker import Lists, Ranker
from torchopt_lab.files.tasks.ratings import Ratings


def held_out(lines: Ratings, share: float, seed: int) -> np.ndarray:
    """A mask of a random share; or, if the lines have times, of each user's latest. A user then keeps at least one."""
    if lines.times is None:
        return randomness.held_out(len(lines), share, seed)
    # Equal times fall at random, since the lines are sorted by item.
    order = np.lexsort((randomness.stream(seed, 2).random(len(lines)), lines.times, lines.rows))
    counts, users = np.bincount(lines.rows), lines.rows[order]
    first_held = counts.cumsum() - np.minimum(np.floor(share * counts + 0.5), counts - 1)
    mask = np.empty(len(lines), dtype=bool)
    mask[order] = np.arange(len(lines)) >= first_held[users]
    return mask


class ListScores(NamedTuple):
    own: ListQuality
    popularity: ListQuality


def score_lists(ranker: Ranker, test: Ratings) -> ListScores | None:
    """None if `test` has nothing to find. Its numbers may go beyond the model's, for ids that the model never saw.

    Such a user gets the popular items, and such an item can only be missed.
    """
    data, wanted = ranker.data, ranker.data.scale.wanted(test)
    if not len(wanted):
        return None
    users, rows = np.unique(wanted.rows, return_inverse=True)
    width = max(data.n_items, int(wanted.cols.max()) + 1)
    places = np.concatenate([data.places, np.arange(data.n_items, width)])
    pattern = wanted_pattern(rows, places[wanted.cols], (len(users), width), data.device)
    known = ranker.known_users(torch.from_numpy(users[users < data.n_users]).to(data.device).long())
    popular, own = ranker.popular(known.lines, LIST_LENGTH), ranker.top(known, LIST_LENGTH)
    own = own._replace(places=own.places.where(known.lines.pattern.row_counts[:, None] > 0, popular.places))
    strangers = torch.arange(own.places.shape[1], device=data.device).expand(len(users) - len(own.places), -1)

    def quality(lists: Lists) -> ListQuality:
        return list_quality(hits(torch.cat([lists.places, strangers]), pattern), pattern.row_counts, LIST_LENGTH)

    return ListScores(quality(own), quality(popular))
