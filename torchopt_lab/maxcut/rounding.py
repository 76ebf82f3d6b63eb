"""From a factor to a cut: random hyperplanes, then single flips, at falling temperatures and at last greedily."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.launches import HOST, is_host, moved_together
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.sparse import csr, times
from torchopt_lab.maxcut.problem import CHUNK, Costs

_HOTTEST, _COLDEST = 0.35, 0.03
"""Temperatures, relative to the mean local field of a vertex after rounding."""
_ANNEALED = 16
"""Only so many of the best hyperplanes are annealed."""
_MOST_ON_HOST = 2**17
"""With up to so many entries and vertices, the host ends a sweep before a GPU has launched its hundred operations."""


class Cut(NamedTuple):
    """A split of the vertices into two sides, from `MaxCutSDP.round`."""

    signs: Tensor
    """(..., n): +1 or -1, with the first vertex on the side +1."""
    value: Tensor
    """s'Cs in float64: the weight of the cut, if C is a quarter of the Laplacian."""


class _Sweeper:
    """Vertices that share no edge can flip at once, so a sweep takes one product for each colour of the graph."""

    def __init__(self, costs: Costs) -> None:
        self._costs, self._classes = costs, []
        if costs.entries is None:
            self._classes = [(slice(i, i + 1), costs.matrix[:, i : i + 1]) for i in range(costs.order)]
            return
        rows, cols, values = costs.entries
        colours = _colours(rows, cols, costs.order)
        of_entries, sizes = colours[rows], torch.bincount(colours).tolist()
        counts = torch.bincount(of_entries, minlength=len(sizes)).tolist()
        for members, own in zip(
            colours.argsort(stable=True).split(sizes), of_entries.argsort(stable=True).split(counts), strict=True
        ):
            local = torch.searchsorted(members, rows[own])
            self._classes.append((members, csr(local, cols[own], values[own], (len(members), costs.order))))

    def sweep_(self, signs: Tensor, reluctance: Tensor) -> None:
        """Flips each vertex whose flip gains more than `reluctance`, which may be negative, times four."""
        for members, rows in self._classes:
            field = rows.bmm(signs) if self._costs.entries is None else times(rows, signs[0])[None]
            own = signs[:, members]
            signs[:, members] = field.addcmul_(own, reluctance[:, members]).sign_().add_(own, alpha=0.5).sign_()

    def descend_(self, signs: Tensor) -> None:
        """Until no single flip helps."""
        margin = 1e-12 * self._costs.radii
        while (self._costs.times(signs) * signs < -2 * margin).any():
            self.sweep_(signs, margin)


def round_factor(costs: Costs, V: Tensor, trials: int, sweeps: int, seed: int, budget: Budget) -> Cut:
    entries = costs.matrix.numel() if costs.entries is None else len(costs.entries[2])
    if not is_host(V.device) and entries + costs.order <= _MOST_ON_HOST:
        return moved_together(round_factor(costs.on_host(), V.to(HOST), trials, sweeps, seed, budget), V.device)
    sweeper, generator = _Sweeper(costs), randomness.stream(seed, 3)
    best, at_once = V[..., :0], max(CHUNK // costs.radii.numel(), _ANNEALED)
    for start in range(0, trials, at_once):
        heights = V @ randomness.normal(generator, (V.shape[-1], min(at_once, trials - start)), V)
        best = _best(costs, torch.cat([best, torch.ones_like(heights).copysign(heights)], -1), _ANNEALED)
    sweeper.descend_(best)
    field = (costs.times(best) * best).mean((1, 2), keepdim=True)
    signs = best.clone()
    for temperature in np.geomspace(_HOTTEST, _COLDEST, sweeps):
        if budget.remaining == 0:
            break
        # Metropolis: a flip is taken unless it loses more than an exponential draw.
        draws = randomness.uniform(generator, signs.shape[1:], signs).log_()
        sweeper.sweep_(signs, draws * (temperature * field))
    sweeper.descend_(signs)
    signs = _best(costs, torch.cat([best, signs], -1), 1)
    return Cut((signs * signs[:, :1])[..., 0], costs.trace + (costs.times(signs) * signs).sum((1, 2)))


def _best(costs: Costs, signs: Tensor, count: int) -> Tensor:
    values = (costs.times(signs) * signs).sum(1, keepdim=True)
    return signs.take_along_dim(values.argsort(dim=-1, descending=True, stable=True)[..., :count], -1)


def _colours(rows: Tensor, cols: Tensor, order: int) -> Tensor:
    """A greedy colouring, made on the host. `rows` is sorted."""
    starts, neighbours = np.searchsorted(rows.cpu().numpy(), np.arange(order + 1)).tolist(), cols.tolist()
    colours = [-1] * order
    for vertex in range(order):
        taken = {colours[other] for other in neighbours[starts[vertex] : starts[vertex + 1]]}
        colours[vertex] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return torch.tensor(colours, device=rows.device)
