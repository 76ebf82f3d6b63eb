"""SI-NNLS+ (Padmanabhan 2023, chapter 6) for A >= 0: accelerated dual averaging on random blocks, with restarts.

This is the lazy form, whose steps touch only the rows of one block. It starts with the weights of the main text, since
those of the appendix break the method's own step conditions.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.nnls.matrices import squared_norm
from torchopt_lab.nnls.problem import Certificate, Problem

_LEAST_BLOCKS, _DEFAULT_BLOCKS = 4, 8
"""The published step sizes need at least four blocks; missing ones count as empty."""


class Epoch(NamedTuple):
    """The run since an item's last restart, in the chapter's letters. The output is x + r / S."""

    origin: Tensor
    x: Tensor
    p: Tensor
    r: Tensor
    q: Tensor
    """A x."""
    s: Tensor
    """A r."""
    t: Tensor
    """A times the last move."""
    a: Tensor
    """The next step's weight."""
    total: Tensor
    """S, the sum of the weights so far."""
    s_share: Tensor
    t_share: Tensor
    """What s and t count for in the next extrapolated point."""
    first_kkt: Tensor


class Passes(NamedTuple):
    done: int
    best: Certificate
    epoch: Epoch


class SINNLS:
    def __init__(self, problem: Problem[Any], first: Tensor, block_size: int | None, restart: bool, seed: int) -> None:
        self.problem, self.restart, self.seed = problem, restart, seed
        size = problem.matrix.shape[1]
        width = block_size or math.ceil(size / _DEFAULT_BLOCKS)
        self.parts = [slice(start, min(start + width, size)) for start in range(0, size, width)]
        self.blocks = [problem.matrix.block(part) for part in self.parts]
        # The proof needs four blocks; with fewer, the rest are empty.
        self.count = max(len(self.parts), _LEAST_BLOCKS)
        self.curvature = torch.cat(
            [squared_norm(block, first).expand(-1, block.shape[1]) for _, block in self.blocks], 1
        )
        self.upper = problem.correlation.clamp(min=0)
        self.first = torch.minimum(first, self.upper)

    def start(self) -> Passes:
        point = self.problem.certify(self.first)
        return Passes(0, point, self._begin(point))

    def step(self, state: Passes, budget: Budget) -> Passes:
        """As many steps as there are blocks."""
        epoch = Epoch(*(part.clone() for part in state.epoch))
        for number in randomness.stream(self.seed, state.done).integers(self.count, size=self.count).tolist():
            epoch = self._move(epoch, number)
        point = self.problem.certify((epoch.x + epoch.r / epoch.total).clamp_(min=0))
        halved = point.kkt.unsqueeze(1) <= epoch.first_kkt / 2
        if self.restart and halved.any():
            epoch = Epoch(*(torch.where(halved, new, old) for new, old in zip(self._begin(point), epoch, strict=True)))
        return Passes(state.done + 1, point.where(point.error < state.best.error, state.best), epoch)

    def measure(self, state: Passes) -> Measure:
        return self.problem.measure(state.best, state.best.error)

    def _begin(self, point: Certificate) -> Epoch:
        """The first step, which moves every coordinate."""
        n, matrix, one = self.count, self.problem.matrix, torch.ones_like(point.kkt).unsqueeze(1)
        weight = 1 / (math.sqrt(2) * n**1.5)
        p = weight * point.gradient
        x = torch.minimum((point.x - p / self.curvature).clamp_(min=0), self.upper)
        q, t = matrix.times(x), matrix.times(x - point.x)
        r, s = torch.zeros_like(x), torch.zeros_like(q)
        a, total = one * weight / (n - 1), one * weight
        return Epoch(point.x, x, p, r, q, s, t, a, total, one * 0, one * (n - 1), point.kkt.unsqueeze(1))

    def _move(self, epoch: Epoch, number: int) -> Epoch:
        n, (origin, x, p, r, q, s, t, a, total, s_share, t_share, _) = self.count, epoch
        if number >= len(self.parts):
            t.zero_()
        else:
            part, (rows, block) = self.parts[number], self.blocks[number]
            extrapolated = torch.addcmul(q[:, rows], s_share, s[:, rows]).addcmul_(t_share, t[:, rows])
            p[:, part].addcmul_(a, block.back(extrapolated).sub_(self.problem.correlation[:, part]), value=n)
            new = torch.addcdiv(origin[:, part], p[:, part], self.curvature[:, part], value=-1).clamp_(min=0)
            move = torch.minimum(new, self.upper[:, part]).sub_(x[:, part])
            image, lag = block.times(move), (n - 1) * a - total
            x[:, part].add_(move)
            r[:, part].addcmul_(lag, move)
            q[:, rows] += image
            s[:, rows] += lag * image
            t.zero_()[:, rows] = image
        new_total = total + a
        new_a = torch.minimum(a * (n / (n - 1)), new_total.sqrt() / (2 * n))
        w = a.square() / (new_a * total)
        return epoch._replace(a=new_a, total=new_total, s_share=(1 - w) / new_total, t_share=(n - 1) * w)
