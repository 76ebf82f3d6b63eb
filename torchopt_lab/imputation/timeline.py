"""Rows in order of time: on an even grid for a model of their dynamics, and interpolated as they stand."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.state import checkpointed

_LONGEST_SKIP = 48
"""Times that the table skips become empty rows, up to this many steps. After a longer skip a series starts afresh."""
_MOST_GROWTH = 3
"""Times so uneven that the grid would be longer than this many tables are taken as evenly spaced."""


@checkpointed()
class Timeline(NamedTuple):
    order: Tensor
    """The rows, by series and then by time. The other fields are in this order."""
    times: Tensor
    is_first: Tensor

    @classmethod
    def of(cls, times: Tensor, series: Tensor | None = None) -> "Timeline":
        series = torch.zeros_like(times) if series is None else series
        order = times.argsort(stable=True)
        order = order[series[order].argsort(stable=True)]
        times, series = times[order], series[order]
        is_first = torch.nn.functional.pad(series.diff() != 0, (1, 0), value=True)
        return cls(order, times, is_first)

    @property
    def usual_step(self) -> float:
        steps = self.times.diff()[~self.is_first[1:]]
        return steps[steps > 0].median().item() if (steps > 0).any() else 1.0

    def grid(self, step: float, least_length: int) -> "Grid":
        steps = (self.times.diff(prepend=self.times[:1]) / step).round_().clamp_(min=1)
        is_first = self.is_first | (steps > _LONGEST_SKIP)
        steps = steps.masked_fill_(is_first, 1).long()
        if steps.sum() > _MOST_GROWTH * len(steps):
            steps = torch.ones_like(steps)
        stretch = is_first.cumsum(0) - 1
        natural = steps.new_zeros(int(stretch[-1]) + 1).index_add_(0, stretch, steps)
        lengths = natural.clamp(min=least_length)
        padding = (lengths - natural).cumsum(0) - (lengths - natural)
        places = torch.empty_like(steps).index_copy_(0, self.order, steps.cumsum(0) - 1 + padding[stretch])
        return Grid(places, lengths.cumsum(0) - lengths, lengths)

    def informed(self, has_cells: Tensor) -> Tensor:
        """The rows whose series has a cell anywhere."""
        series = self.is_first.cumsum(0) - 1
        counts = torch.zeros_like(series).index_add_(0, series, has_cells[self.order].long())
        return torch.empty_like(has_cells).index_copy_(0, self.order, counts[series] > 0)

    def interpolated(self, coded: Tensor, fallback: Tensor) -> Tensor:
        """Straight between a hole's neighbours in its series, and level beyond the last of them."""
        cells, count = coded[self.order], len(coded)
        rows, holes = torch.arange(count, device=coded.device)[:, None], cells.isnan()
        series = self.is_first.cumsum(0)
        before = torch.where(holes, 0, rows).cummax(0).values
        after = torch.where(holes, count - 1, rows).flip(0).cummin(0).values.flip(0)
        early, late = (cells.gather(0, end).where(series[end] == series[:, None], math.nan) for end in (before, after))
        share = ((self.times[:, None] - self.times[before]) / (self.times[after] - self.times[before])).nan_to_num(0.5)
        line = torch.lerp(early.where(~early.isnan(), late), late.where(~late.isnan(), early), share.clamp_(0, 1))
        line = torch.empty_like(line).index_copy_(0, self.order, line)
        return line.where(~line.isnan(), fallback)


class Grid(NamedTuple):
    """Unbroken stretches of evenly spaced rows, end to end."""

    places: Tensor
    """Of each of the table's rows."""
    starts: Tensor
    lengths: Tensor

    def spread(self, rows: Tensor, blank: float) -> Tensor:
        return rows.new_full((int(self.lengths.sum()), rows.shape[1]), blank).index_copy_(0, self.places, rows)

    @property
    def depths(self) -> Tensor:
        """How many rows of its stretch come before each."""
        starts = self.starts.repeat_interleave(self.lengths)
        return torch.arange(len(starts), device=starts.device) - starts
