"""The Burer-Monteiro method: ascend on a narrow factor V, and widen it if no bound will meet it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.maxcut.ascent import Ascent, Iterate
from torchopt_lab.maxcut.certificate import Certifier
from torchopt_lab.maxcut.problem import Costs, check_size, total, unit_rows_

_FLAT = 1e-14
"""A slope that is only rounding."""
_REACH_STEPS = 16
"""Lanczos steps for the curvature bound, which need only be rough."""


class LowRankState(NamedTuple):
    iterate: Iterate
    duals: Tensor
    """The best feasible y so far."""
    threshold: Tensor
    """The slope at which a bound is next sought."""
    failures: Tensor
    stalled: Tensor

    @property
    def V(self) -> Tensor:
        return self.iterate.V


def make_ascent(costs: Costs, certifier: Certifier) -> Ascent:
    lowest = certifier.lowest(torch.zeros_like(costs.radii), min(_REACH_STEPS, costs.order), sign=-1)
    return Ascent(costs, (-1.02 * lowest).clamp(1e-3, 1.02))


class LowRank:
    def __init__(
        self, costs: Costs, certifier: Certifier, tol: float, rank: int | None, seed: int, start: Tensor | None
    ) -> None:
        self._costs, self._certifier, self._tol, self._seed, self._start = costs, certifier, tol, seed, start
        self._ascent = make_ascent(costs, certifier)
        # Some optimum has at most this rank, but that of a large graph's is near half the root of its order.
        self._widest = min(costs.order, math.ceil(math.sqrt(2 * costs.order)) + 1)
        usual = max(24, math.isqrt(costs.order) // 16 * 8 if tol < 1e-4 else 0)
        self._rank = min(self._widest, usual) if rank is None else min(rank, costs.order)

    def start(self) -> LowRankState:
        costs = self._costs
        if self._start is None:
            V = self._widened(costs.radii[..., :0], self._rank, 1.0)
        else:
            # Without the noise, a start of too low a rank could never leave its subspace.
            V = self._widened(self._start, max(self._rank, self._start.shape[-1]), min(max(self._tol, 1e-9), 1e-2) / 10)
        threshold = torch.full_like(costs.trace, self._tol / 2)
        return LowRankState(self._ascent.begin(V), costs.radii, threshold, torch.zeros_like(threshold), threshold < 0)

    def step(self, state: LowRankState, budget: Budget) -> LowRankState:
        costs, unfinished = self._costs, self.measure(state).error > self._tol
        iterate = self._ascent.advance(state.iterate)
        if not unfinished.all():
            pairs = zip(iterate, state.iterate, strict=True)
            iterate = Iterate(*(new.where(unfinished.view(-1, *[1] * (new.ndim - 1)), old) for new, old in pairs))
        state = state._replace(iterate=iterate)
        due = unfinished & (iterate.slope <= state.threshold.clamp(min=_FLAT))
        if not due.any():
            return state
        # As tight as the slope suggests, and short of the tolerance, so that rounding cannot undo the proof.
        excess = (30 * iterate.slope).clamp(0.01 * self._tol, 0.9 * self._tol) * costs.size(
            costs.trace + total(iterate.y)
        )
        duals = self._certifier.better(self._certifier.within(iterate.y, excess), state.duals)
        state = state._replace(duals=duals.where(due.view(-1, 1, 1), state.duals))
        failed = due & (self.measure(state).error > self._tol)
        state = state._replace(
            threshold=(iterate.slope / 3).where(failed, state.threshold), failures=state.failures + failed
        )
        needs_rank = failed & ((state.failures > 1) | (iterate.slope <= _FLAT))
        if iterate.V.shape[-1] < self._widest and needs_rank.any() and (needs_rank & _has_full_rank(iterate.V)).any():
            return self._widen(state, self.measure(state).error > self._tol)
        return state._replace(stalled=state.stalled | (failed & (iterate.slope <= _FLAT)))

    def measure(self, state: LowRankState) -> Measure:
        costs = self._costs
        objective, bound = costs.trace + total(state.iterate.y), costs.trace + total(state.duals)
        # The slope counts too, because a bound that is tight from the start would accept a rough V.
        error = torch.maximum(costs.gap(objective, bound), state.iterate.slope)
        # The loop does not wait for an item whose error is NaN.
        return Measure(objective, error.masked_fill(state.stalled, torch.nan), bound)

    def _widen(self, state: LowRankState, unfinished: Tensor) -> LowRankState:
        """New small columns, which the iteration turns towards the directions that the bound objects to."""
        V = state.iterate.V
        wider = self._widened(V, min(self._widest, V.shape[-1] * 3 // 2 + 1), 1e-2 * unfinished.view(-1, 1, 1))
        threshold = torch.full_like(state.threshold, self._tol / 2)
        return LowRankState(
            self._ascent.begin(wider), state.duals, threshold, torch.zeros_like(threshold), state.stalled
        )

    def _widened(self, V: Tensor, rank: int, noise: Tensor | float) -> Tensor:
        check_size(f"A factor of rank {rank:,}", len(V) * self._costs.order, rank)
        # One draw serves the whole batch, so that an item starts as it would alone.
        draw = randomness.normal(randomness.stream(self._seed, 1, rank), (self._costs.order, rank), V)
        padded = torch.nn.functional.pad(unit_rows_(V.clone()), (0, rank - V.shape[-1]))
        return unit_rows_(padded + noise * unit_rows_(draw))


def _has_full_rank(V: Tensor) -> Tensor:
    squares = torch.linalg.eigvalsh(V.mT @ V)
    return squares[:, 0] > 1e-4 * squares[:, -1]
