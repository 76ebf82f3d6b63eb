"""Levenberg-Marquardt for every region and start at once. Each has its own damping, so none affects another.

The loss has long curved valleys. A step that keeps the direction of the one before is therefore accepted even if it
climbs the valley's side a little (Transtrum and Sethna's bold acceptance), which nearly halves the number of steps.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.epidemic.loss import UNKNOWNS, Loss, Targets

_NUDGE = 1e-7
_LEAST_DAMPING, _HOPELESS_DAMPING = 1e-9, 1e8
# After each round of this many steps, only the better half of a region's starts goes on.
_ROUND = 4
# A loss this small is an exact fit, against which relative progress means nothing.
_EXACT = 1e-6


class Walkers(NamedTuple):
    """One entry for each region and start."""

    unknowns: Tensor
    products: Tensor
    """[r J]' [r J], which holds the loss, half its gradient and the Gauss-Newton matrix."""
    damping: Tensor
    heading: Tensor
    error: Tensor
    answer: Tensor
    """Where the walker converged, or else the lowest point that it has seen."""
    loss: Tensor
    """At `answer`."""

    def take(self, *index: Tensor) -> "Walkers":
        return Walkers(*(part[index] for part in self))

    def best(self, count: int) -> "Walkers":
        order = self.loss.argsort(dim=1, stable=True)[:, :count]
        return self.take(torch.arange(len(order), device=order.device)[:, None], order)


class State(NamedTuple):
    walkers: Walkers
    steps: int


class Marquardt:
    def __init__(self, loss: Loss, targets: Targets, starts: Tensor) -> None:
        self.loss, self.targets, self.starts = loss, targets, starts
        self.identity = torch.eye(UNKNOWNS, dtype=starts.dtype, device=starts.device)
        self.nudges = torch.nn.functional.pad(_NUDGE * self.identity, (1, 0))[..., None]

    def start(self) -> State:
        count, starts, _ = self.starts.shape
        regions = torch.arange(count, device=self.starts.device).repeat_interleave(starts)
        products = self._products(self.starts.flatten(0, 1), regions).unflatten(0, (count, starts))
        ones = self.starts.new_ones(count, starts)
        heading, loss = torch.zeros_like(self.starts), products[..., 0, 0]
        return State(Walkers(self.starts, products, ones, heading, ones * torch.inf, self.starts, loss), 0)

    def step(self, state: State, budget: Budget) -> State:
        walkers = state.walkers
        if state.steps and state.steps % _ROUND == 0:
            walkers = walkers.best((walkers.loss.shape[1] + 1) // 2)
        active = (walkers.error > budget.tol).nonzero(as_tuple=True)
        moved = self._advance(walkers.take(*active), active[0], budget.tol)
        merged = (old.index_put(active, new) for old, new in zip(walkers, moved, strict=True))
        return State(Walkers(*merged), state.steps + 1)

    def measure(self, state: State) -> Measure:
        return Measure(state.walkers.loss.amin(1) * self.targets.unit.square(), state.walkers.error.amax(1))

    def _advance(self, walkers: Walkers, regions: Tensor, tol: float) -> Walkers:
        move, promised = self._move(walkers.products, walkers.damping)
        trial = self._products(walkers.unknowns + move, regions)
        gain = (walkers.products[:, 0, 0] - trial[:, 0, 0]) / promised
        turn = 1 - torch.cosine_similarity(move, walkers.heading, 1)
        accepted = (gain > 0) | (turn.clamp(max=1).square() * trial[:, 0, 0] < walkers.loss)
        factor = torch.where(gain > 0, (1 - (2 * gain - 1) ** 3).clamp(min=0.15), torch.where(accepted, 2, 4))
        damping = (walkers.damping * factor).clamp(min=_LEAST_DAMPING)
        unknowns = torch.where(accepted[:, None], walkers.unknowns + move, walkers.unknowns)
        products = torch.where(accepted[:, None, None], trial, walkers.products)
        heading, loss = torch.where(accepted[:, None], move, walkers.heading), products[:, 0, 0]
        # What a nearly undamped step would still gain. Where no step, however short, gains anything, that is nothing.
        error = self._move(products, damping.clamp(max=1e-2))[1] / (loss + _EXACT)
        error = error.masked_fill(damping > _HOPELESS_DAMPING, 0.0)
        kept = (loss < walkers.loss) | (error <= tol)
        answer = torch.where(kept[:, None], unknowns, walkers.answer)
        return Walkers(unknowns, products, damping, heading, error, answer, torch.where(kept, loss, walkers.loss))

    def _move(self, products: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
        """The damped step, and the fall in the loss that the linear model promises for it."""
        slope = products[:, 1:, 0]
        move = torch.linalg.solve_ex(products[:, 1:, 1:] + damping[:, None, None] * self.identity, -slope).result
        return move, (move * (damping[:, None] * move - slope)).sum(1)

    def _products(self, unknowns: Tensor, regions: Tensor) -> Tensor:
        """One simulation of 13 copies gives the residuals and their Jacobian. A breakdown has an infinite loss."""
        with torch.inference_mode():
            columns = self.loss.residuals(unknowns.T[:, None] + self.nudges, self.targets.take(regions))
            columns[:, 1:].sub_(columns[:, :1]).div_(_NUDGE)
            columns = columns.permute(2, 0, 1).contiguous()
        products = columns.mT @ columns
        return products.masked_fill(~products.sum((1, 2), keepdim=True).isfinite(), torch.inf)
