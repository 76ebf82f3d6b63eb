"""Clicks that follow tastes, with a long tail of items and of users' activity."""

import numpy as np

_BLOCK_CELLS = 2**22
"""The utilities are drawn a block at a time, so that they are never held whole."""


def planted_clicks(
    n_users: int, n_items: int, lines: int, rank: int = 16, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """About `lines` distinct pairs, sorted. A user picks by a softmax of low-rank taste and Zipf popularity."""
    generator = np.random.default_rng(seed)
    items = generator.standard_normal((rank, n_items), dtype=np.float32) * np.float32(2 / rank**0.5)
    popularity = -np.log(generator.permutation(n_items) + 10, dtype=np.float32)
    activity = generator.lognormal(0, 0.8, n_users)
    counts = np.clip((activity * (lines / activity.sum())).round(), 1, n_items // 2).astype(np.int64)
    chosen = []
    for own in np.array_split(counts, n_users * n_items // _BLOCK_CELLS + 1):
        utilities = generator.standard_normal((len(own), rank), dtype=np.float32) @ items + popularity
        # The largest utilities under Gumbel noise are a draw from the softmax without replacement.
        utilities -= np.log(generator.standard_exponential(utilities.shape, dtype=np.float32) + np.float32(1e-30))
        chosen += [np.sort(np.argpartition(-row, count)[:count]) for row, count in zip(utilities, own, strict=True)]
    return np.repeat(np.arange(n_users, dtype=np.int32), counts), np.concatenate(chosen).astype(np.int32)
