"""Cutting planes on the summed hinge, exact or on samples (Bertsimas and Li, "Stochastic cutting planes").

In the terms of `problem.py`, any set S of rows gives the cut loss(x) >= sum over S of c_i (1 - z_i . x), and the master

    minimise  x'R x / 2 + the largest of the cuts at x

keeps the quadratic. A step searches the line from the best point to the master's solution, as in Franc and
Sonnenburg's OCAS, cuts just beyond the lowest point, and solves the master again. A cut is stored as the `class_sums`
of its rows' costs, so a convex combination of exact cuts is a dual point, and gives a bound.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchopt_lab.core import checks, randomness
from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.state import checkpointed
from torchopt_lab.svm import certificate
from torchopt_lab.svm.line_search import line_search
from torchopt_lab.svm.master import improve_multipliers
from torchopt_lab.svm.problem import Problem

_TOWARDS_MASTER = 0.1
"""The cut is taken this part of the way from the best point to the master's solution, so that it cuts that off."""
_SPARE_CUTS = 16
"""The master's solution rests on about one cut for each variable. These slots keep some that may return."""
_LEAST_CUTS, _MOST_CUTS, _MOST_CUT_CELLS = 8, 128, 2**23
"""Every pivot factors a matrix of cuts by cuts, and one problem's cuts should fit in 128 MB."""
_HINGE_WIDTH = 1e-12
"""So narrow that the line search sees the hinge itself."""
_LENGTH_PRECISION = 0.1
"""The slope jumps at a kink and may never be flat, so the search ends on a rough length."""


@checkpointed(renamed={"target": "master_point", "mixture": "multipliers"})
@dataclass(frozen=True)
class PlanesState:
    best: Tensor
    objective: Tensor
    """Of `best`. With sampled cuts it is an estimate from the last sample."""
    bound: Tensor
    """The master's value, which bounds nothing if cuts are sampled."""
    master_point: Tensor
    cuts: Tensor
    """(batch, slots, 2, p + 1). An unused slot holds the cut 'loss >= 0'."""
    multipliers: Tensor
    """Of the cuts in the master. They sum to 1."""
    idle: Tensor
    """For how many steps each cut's multiplier has been zero."""
    iteration: int

    def transformed(self, change: Callable[[Tensor], Tensor]) -> "PlanesState":
        """With an orthogonal change of coordinates applied to its points and cuts."""
        return replace(self, best=change(self.best), master_point=change(self.master_point), cuts=change(self.cuts))


def published_sample_size(count: int) -> int:
    return min(count, math.ceil(10 * math.sqrt(count)))


class Planes:
    def __init__(self, problem: Problem, warm_start: Tensor | None, sample_size: int, seed: int) -> None:
        """Cuts are exact if `sample_size` covers all the rows."""
        self.problem, self.warm_start, self.sample_size, self.seed = problem, warm_start, sample_size, seed
        self.sampled = sample_size < problem.count

    def start(self) -> PlanesState:
        point, objective = certificate.first_point(self.problem, self.warm_start)
        batch, size = point.shape
        slots = max(min(size + _SPARE_CUTS, _MOST_CUTS, _MOST_CUT_CELLS // size), _LEAST_CUTS)
        checks.check_memory(
            f"Keeping {slots} cuts for each of {batch:,} problem(s)",
            batch * slots * (48 * size + 32 * slots),
            "Solve fewer problems at once, or use method='newton'.",
        )
        cuts, multipliers = point.new_zeros(batch, slots, 2, size), point.new_zeros(batch, slots)
        multipliers[:, 0].fill_(1)
        bound, idle = torch.zeros_like(objective), torch.zeros_like(multipliers)
        return PlanesState(point, objective, bound, point, cuts, multipliers, idle, 0)

    def step(self, state: PlanesState, budget: Budget) -> PlanesState:
        return self.problem.step_items(self._step, state, self.measure(state).error > budget.tol)

    def measure(self, state: PlanesState) -> Measure:
        # A sample can hold no loss at all, and then says nothing.
        error = certificate.relative_gap(state.objective, state.bound).masked_fill(state.objective == 0, 1.0)
        return Measure(state.objective, error, None if self.sampled else state.bound)

    def _step(self, problem: Problem, state: PlanesState) -> PlanesState:
        sample, start = self._sample(problem, state.iteration), state.best
        direction = state.master_point - start
        slacks, rates = sample.slacks(start), sample.times(direction)
        width = torch.full_like(start[:, :1], _HINGE_WIDTH)
        length = line_search(sample, start, direction, slacks, rates, width, _LENGTH_PRECISION)[:, None]
        reached = start + length * direction
        before = sample.objective(start[:, :-1], slacks)
        after = sample.objective(reached[:, :-1], slacks - length * rates)
        best, objective = certificate.better(start, before, reached, after)
        cut_length = torch.lerp(length, torch.ones_like(length), _TOWARDS_MASTER)
        violated = slacks > cut_length * rates
        cut = sample.class_sums(sample.costs * violated)
        return _solve_master(problem, _with_cut(state, cut), best, objective)

    def _sample(self, problem: Problem, iteration: int) -> Problem:
        return problem.sample(self.sample_size, randomness.stream(self.seed, iteration)) if self.sampled else problem


def _solve_master(problem: Problem, state: PlanesState, best: Tensor, objective: Tensor) -> PlanesState:
    # The proximal term (b - best b)^2 / (2 unit^2) on the intercept keeps the dual a problem over the simplex. It
    # vanishes at the solution and never enters the bound.
    intercept_unit = torch.maximum(problem.total_variance, 1 / problem.total_cost).sqrt()
    units = problem.penalised + (1 - problem.penalised) * intercept_unit[:, None]
    cuts, slopes = state.cuts, problem.over_classes(state.cuts)
    offsets = cuts[..., -1].abs().sum(2) - slopes[..., -1] * best[:, -1:]
    scale = torch.where(objective > 0, objective, problem.total_cost)
    multipliers = improve_multipliers(slopes * units[:, None], offsets, state.multipliers, scale)
    aggregate = (multipliers[:, None] @ cuts.flatten(2)).view_as(cuts[:, 0])
    master_point = problem.over_classes(aggregate) * units**2 + best * (1 - problem.penalised)
    bound = torch.fmax(state.bound, certificate.dual_bound(problem, aggregate))
    idle = (state.idle + 1) * (multipliers == 0)
    return PlanesState(best, objective, bound, master_point, cuts, multipliers, idle, state.iteration + 1)


def _with_cut(state: PlanesState, cut: Tensor) -> PlanesState:
    """The cut takes the slot that has been idle longest. If none is, the two of least multiplier are aggregated."""
    items = torch.arange(len(cut), device=cut.device)
    freed, kept = (state.multipliers - state.idle).topk(2, largest=False).indices.unbind(1)
    cuts, multipliers, idle = state.cuts.clone(), state.multipliers.clone(), state.idle.clone()
    moved = multipliers[items, freed]
    multipliers[items, kept] += moved
    fraction = torch.where(moved > 0, moved / multipliers[items, kept], 0.0)
    cuts[items, kept] = torch.lerp(cuts[items, kept], cuts[items, freed], fraction[:, None, None])
    cuts[items, freed] = cut
    multipliers[items, freed] = idle[items, freed] = torch.zeros_like(moved)
    return replace(state, cuts=cuts, multipliers=multipliers, idle=idle)
