"""Cutting planes on the summed hinge, exact or on samples (Bertsimas and Li, "Stochastic cutting planes").

The quadratic stays in the master. A line search from the best point steadies the cuts, as in Franc and Sonnenburg's
OCAS. A cut is the `class_pulls` of the rows with positive slack, so a mixture of exact cuts is a dual point.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchopt_lab.core import checks, randomness
from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.state import checkpointed
from torchopt_lab.svm import certificate
from torchopt_lab.svm.line_search import line_search
from torchopt_lab.svm.master import improve_mixture
from torchopt_lab.svm.rows import Rows
from torchopt_lab.svm.unfinished import advance_unfinished

_TOWARDS_MASTER = 0.1
_MAX_CUTS = 128


@checkpointed()
@dataclass(frozen=True)
class PlanesState:
    best: Tensor
    objective: Tensor
    """Of `best`. With sampled cuts it is an estimate from the last sample."""
    bound: Tensor
    """The master's value, which bounds nothing if cuts are sampled."""
    target: Tensor
    """The master's solution."""
    cuts: Tensor
    """(batch, slots, 2, p + 1). An unused slot holds the cut 'loss >= 0'."""
    mixture: Tensor
    idle: Tensor
    """For how many steps each cut has been out of the mixture."""
    iteration: int


class Planes:
    def __init__(
        self, rows: Rows, warm_start: Tensor | None = None, sample_size: int | None = None, seed: int = 0
    ) -> None:
        """Cuts are exact without a `sample_size`."""
        self.rows, self.warm_start, self.seed = rows, warm_start, seed
        self.sample_size = min(sample_size or rows.count, rows.count)
        self.sampled = self.sample_size < rows.count

    def start(self) -> PlanesState:
        point, objective = certificate.first_point(self.rows, self.warm_start)
        batch, size = point.shape
        slots = max(min(size + 16, _MAX_CUTS, 2**23 // size), 8)
        checks.check_memory(
            f"Keeping {slots} cuts for each of {batch:,} problem(s)",
            batch * slots * (48 * size + 32 * slots),
            "Solve fewer problems at once, or use method='newton'.",
        )
        cuts, mixture = point.new_zeros(batch, slots, 2, size), point.new_zeros(batch, slots)
        mixture[:, 0].fill_(1)
        return PlanesState(point, objective, torch.zeros_like(objective), point, cuts, mixture, 0 * mixture, 0)

    def step(self, state: PlanesState, budget: Budget) -> PlanesState:
        return advance_unfinished(self._advance, self.rows, state, self.measure(state).error > budget.tol)

    def measure(self, state: PlanesState) -> Measure:
        # A sample can hold no loss at all, and then says nothing.
        error = certificate.relative_gap(state.objective, state.bound).masked_fill(state.objective == 0, 1.0)
        return Measure(state.objective, error, None if self.sampled else state.bound)

    def _advance(self, all_rows: Rows, state: PlanesState) -> PlanesState:
        rows, start = self._sample(all_rows, state.iteration), state.best
        direction = state.target - start
        slacks, rates = rows.slacks(start), rows.times(direction)
        sharp = torch.full_like(start[:, :1], 1e-12)
        length = line_search(rows, start, direction, slacks, rates, sharp, precision=0.1)[:, None]
        reached = start + length * direction
        best, objective = certificate.better(
            start,
            certificate.objective(rows, start[:, :-1], slacks),
            reached,
            certificate.objective(rows, reached[:, :-1], slacks - length * rates),
        )
        violated = slacks > torch.lerp(length, torch.ones_like(length), _TOWARDS_MASTER) * rates
        return _solve_master(all_rows, _with_cut(state, rows.class_pulls(rows.costs * violated)), best, objective)

    def _sample(self, rows: Rows, iteration: int) -> Rows:
        """Fresh rows, with costs scaled to stand for all."""
        if not self.sampled:
            return rows
        generator = randomness.stream(self.seed, iteration)
        index = randomness.subset(generator, rows.count, self.sample_size, rows.costs.device) - rows.first_row
        sample = rows.take(index[(index >= 0) & (index < rows.costs.shape[1])])
        return replace(sample, costs=sample.costs * (rows.count / self.sample_size))


def _solve_master(rows: Rows, state: PlanesState, best: Tensor, objective: Tensor) -> PlanesState:
    # The master charges (b - best b)^2 / (2 reach^2), which keeps it a problem over the simplex. The charge
    # vanishes at the solution and never enters the bound.
    reach = torch.maximum(rows.spread, 1 / rows.total_cost).sqrt()
    units = rows.penalised + (1 - rows.penalised) * reach[:, None]
    cuts, pulls = state.cuts, rows.merged(state.cuts)
    heights = cuts[..., -1].abs().sum(2) - pulls[..., -1] * best[:, -1:]
    scale = torch.where(objective > 0, objective, rows.total_cost)
    mixture = improve_mixture(pulls * units[:, None], heights, state.mixture, scale)
    mixed = (mixture[:, None] @ cuts.flatten(2)).view_as(cuts[:, 0])
    target = rows.merged(mixed) * units**2 + best * (1 - rows.penalised)
    bound = torch.fmax(state.bound, certificate.dual_bound(rows, mixed))
    idle = (state.idle + 1) * (mixture == 0)
    return PlanesState(best, objective, bound, target, cuts, mixture, idle, state.iteration + 1)


def published_sample_size(count: int) -> int:
    return min(count, math.ceil(10 * math.sqrt(count)))


def _with_cut(state: PlanesState, cut: Tensor) -> PlanesState:
    """The cut takes the slot that has been idle longest. If none is, the two lightest cuts merge to make room."""
    items = torch.arange(len(cut), device=cut.device)
    freed, kept = (state.mixture - state.idle).topk(2, largest=False).indices.unbind(1)
    cuts, mixture, idle = state.cuts.clone(), state.mixture.clone(), state.idle.clone()
    moved = mixture[items, freed]
    mixture[items, kept] += moved
    share = torch.where(moved > 0, moved / mixture[items, kept], 0.0)
    cuts[items, kept] = torch.lerp(cuts[items, kept], cuts[items, freed], share[:, None, None])
    cuts[items, freed] = cut
    mixture[items, freed] = idle[items, freed] = torch.zeros_like(moved)
    return replace(state, cuts=cuts, mixture=mixture, idle=idle)
