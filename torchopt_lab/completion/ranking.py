"""Lists from scores, and how good they are."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.completion.model import Factors
from torchopt_lab.completion.pattern import Pattern
from torchopt_lab.core.reduce import Reduce

GROUP = 32
"""Scores come padded to a multiple of this many columns, so that `best_columns` can search them in groups."""
LIST_LENGTH = 10
"""Of the lists that reports score."""
_CELLS = 2**21
"""The scores that are held at once."""


def best_columns(scores: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each row's `count` highest scores in falling order, and their columns.

    The best lie in the groups whose own best are highest, and finding a group's best is far cheaper than a selection.
    """
    height, width = scores.shape
    groups, count = width // GROUP, min(count, width)
    if width % GROUP or 4 * count > groups:
        values, columns = scores.topk(count)
        return values, columns
    # A group is every so many columns, which lets the maximum run on whole vectors.
    chosen = scores.view(height, GROUP, groups).amax(1).topk(count, sorted=False).indices
    members = (chosen[:, None] + groups * torch.arange(GROUP, device=scores.device)[:, None]).flatten(1)
    values, places = scores.gather(1, members).topk(count)
    return values, members.gather(1, places)


class ListQuality(NamedTuple):
    """Means over the rows that have something to find."""

    recall: float
    """The share of a row's wanted columns that its list holds."""
    ndcg: float
    """Hits count 1 / log2(1 + place), relative to a list that has as many as it can at its top."""
    rows: int


def hits(lists: Tensor, wanted: Pattern) -> Tensor:
    """Which places of `lists` (rows, n) hold one of the row's entries in `wanted`. A column of -1 is no hit."""
    keys = wanted.entry_rows().long() * wanted.n_cols + wanted.cols
    if not len(keys):
        return torch.zeros_like(lists, dtype=torch.bool)
    asked = torch.arange(len(lists), device=lists.device)[:, None] * wanted.n_cols + lists
    return (keys[torch.searchsorted(keys, asked).clamp_(max=len(keys) - 1)] == asked) & (lists >= 0)


def list_quality(found: Tensor, wanted_counts: Tensor, length: int) -> ListQuality:
    """Of the first `length` places, given their `hits` and how many columns each row wants."""
    found, counts = found[wanted_counts > 0, :length], wanted_counts[wanted_counts > 0]
    recall = found.sum(1, dtype=torch.float64) / counts
    return ListQuality(recall.mean().item(), ndcg(found, counts, length).mean().item(), len(counts))


def ndcg(found: Tensor, wanted_counts: Tensor, length: int) -> Tensor:
    """For each row. Each must want something."""
    found = found[:, :length].double()
    discounts = 1 / torch.arange(2, length + 2, dtype=torch.float64, device=found.device).log2()
    return found @ discounts[: found.shape[1]] / discounts.cumsum(0)[wanted_counts.long().clamp(max=length) - 1]


def factor_list_quality(factors: Factors, seen: Pattern, wanted: Pattern, reduce: Reduce) -> ListQuality:
    """Of the lists that rank by `rows @ cols.T` and leave out what is `seen`, over the rows of all processes."""
    found = []
    for rows, _, block in seen.blocks(max(_CELLS // seen.n_cols, 1)):
        scores = factors.rows[rows] @ factors.cols.T
        scores[block.entry_rows(), block.cols] = -torch.inf
        found.append(best_columns(scores, LIST_LENGTH)[1])
    recall, gain, count = list_quality(hits(torch.cat(found), wanted), wanted.row_counts, LIST_LENGTH)
    own = factors.rows.new_tensor([recall * count, gain * count, count], dtype=torch.float64).nan_to_num_()
    totals = reduce(own)
    return ListQuality((totals[0] / totals[2]).item(), (totals[1] / totals[2]).item(), int(totals[2]))
