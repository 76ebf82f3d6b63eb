"""Newton's method on the hinge with its corner rounded over a shrinking width, finished exactly on the margin rows.

With slack m_i, row i bears the share clip(m_i / width, 0, 1) of its cost. Any such shares give a dual bound.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.reduce import together
from torchopt_lab.core.state import checkpointed
from torchopt_lab.svm import certificate
from torchopt_lab.svm.band import Band
from torchopt_lab.svm.line_search import line_search
from torchopt_lab.svm.rows import Rows
from torchopt_lab.svm.unfinished import advance_unfinished

_SHRINK = 5.0
_FIRST_DAMPING, _DAMPED_STEPS = 0.01, 12
_CENTRED = 1.02
_NARROWEST = 1e-14
_ROUNDING = 1e-14
_EXACT = 1e-9


@checkpointed()
@dataclass(frozen=True)
class NewtonState:
    best: Tensor
    objective: Tensor
    """Of `best`."""
    bound: Tensor
    point: Tensor
    """The iterate on the smoothed problem."""
    width: Tensor
    """(batch, 1)."""
    smoothed: Tensor
    """The smoothed objective before the last step; infinite after a change of width."""
    damping: Tensor
    """How many typical rows' worth of curvature is added to every coordinate, while the corner is crowded."""
    steps: Tensor
    """Taken at this width."""
    band_count: Tensor
    """How many rows were in the corner when it last shrank."""
    exact: Tensor
    """Whether `best` meets the optimality conditions. The corner at `point` then holds the margin rows, and stays."""


class Vertex(NamedTuple):
    """The solution if the rows in the corner are those on the margin."""

    point: Tensor
    shares: Tensor


def vertex(band: Band, point: Tensor, slacks: Tensor, width: Tensor, force: Tensor) -> Vertex:
    """`force` is the smoothed objective's negative gradient."""
    move, change = band.pin(force, band.pick(slacks), width, rounds=4)
    return Vertex(point + move, (slacks / width).clamp_(0, 1).add_(band.place(change)))


class Newton:
    def __init__(self, rows: Rows, warm_start: Tensor | None = None) -> None:
        self.rows, self.warm_start = rows, warm_start

    def start(self) -> NewtonState:
        rows = self.rows
        if rows.direct:
            batch, columns = rows.center.shape
            what = f"A Hessian for each of {batch:,} problems"
            checks.check_memory(what, 32 * batch * (columns + 1) ** 2, "Solve fewer problems at once.")
        point, objective = certificate.first_point(rows, self.warm_start)
        # With a huge C or huge columns, the slacks of separable data would drown in rounding under a width of 2.
        width = (rows.spread * rows.mean_cost / 100).clamp(min=2.0)
        width = torch.where(objective < rows.total_cost, width / _SHRINK**2, width)
        zero, unknown = torch.zeros_like(objective), torch.full_like(objective, math.inf)
        return NewtonState(point, objective, zero, point, width[:, None], unknown, zero, zero, unknown, zero.bool())

    def step(self, state: NewtonState, budget: Budget) -> NewtonState:
        return advance_unfinished(partial(_advance, tol=budget.tol), self.rows, state, _error(state) > budget.tol)

    def measure(self, state: NewtonState) -> Measure:
        return Measure(state.objective, _error(state), state.bound)


def _error(state: NewtonState) -> Tensor:
    """The gap. It is zero only for exact items, so `tol=0` asks for them, and NaN where no step can help."""
    error = certificate.relative_gap(state.objective, state.bound).clamp(min=1e-16)
    spent = (state.width[:, 0] < _NARROWEST) | ~state.point.sum(1).isfinite()
    return error.masked_fill(spent, math.nan).masked_fill(state.exact, 0.0)


def _advance(rows: Rows, state: NewtonState, tol: float) -> NewtonState:
    point, width, weight = state.point, state.width, state.point[:, :-1]
    slacks = rows.slacks(point)
    shares = (slacks / width).clamp_(0, 1)
    duals = shares * rows.costs
    class_pulls = rows.class_pulls(duals)
    force = rows.merged(class_pulls) - point * rows.penalised
    value, bound = certificate.objective(rows, weight, slacks), certificate.dual_bound(rows, class_pulls)
    state = _improved(state, point, value, bound)
    if not (_error(state) > tol).any():
        return state

    band = Band.of(rows, slacks, width)
    band_slacks = band.pick(slacks)
    # The gap has two parts. Newton steps remove one, and only a narrower corner removes this one.
    smoothing = (band.costs * band_slacks * (1 - band_slacks / width)).sum(1)
    losses = torch.addcmul(slacks, shares, width, value=-0.5).mul_(duals).sum(1)
    smoothing, losses = together(rows.reduce, smoothing, losses)
    smoothed = weight.square().sum(1) / 2 + losses
    stuck = smoothed >= state.smoothed * (1 - _ROUNDING)
    # Newton's own estimate of what is left would be far too low while the corner lacks rows, so the gap decides.
    centred = value - bound <= _CENTRED * smoothing
    shrinking = stuck | (centred & (smoothing > 0.7 * tol * value))
    steady = band.count >= 0.98 * state.band_count
    if (trying := shrinking & (stuck | steady)).any():
        state = _try_vertex(rows, state, band, slacks, force, trying)
        if state.exact.all():
            return state
        shrinking &= ~state.exact

    # The rows of the old corner shape the first step in a new one, which follows the path of solutions.
    narrower = torch.where(shrinking[:, None], width / _SHRINK, width)
    if shrinking.any():
        force = force + band.rows.pull(band.costs * band_slacks * (1 / narrower - 1 / width))
    damping = rows.variances * (state.damping * rows.mean_cost)[:, None]
    direction = band.inverse(narrower, 0.1, damping)(force).masked_fill(state.exact[:, None], 0.0)
    length = line_search(rows, point, direction, slacks, rows.times(direction), narrower)
    # Damping can cycle, so a width that takes many steps is left to plain Newton steps, which end finitely.
    may_damp = (band.count > 10 * point.shape[1]) & (state.steps < _DAMPED_STEPS)
    return replace(
        state,
        point=torch.addcmul(point, length[:, None], direction),
        width=narrower,
        smoothed=smoothed.masked_fill(shrinking, math.inf),
        damping=_next_damping(state.damping, length) * may_damp,
        steps=(state.steps + 1) * ~shrinking,
        band_count=torch.where(shrinking, band.count, state.band_count),
    )


def _next_damping(damping: Tensor, length: Tensor) -> Tensor:
    """A rare column with no row in the corner takes huge steps, and the line search then cuts short all the others."""
    cut_short = (length > 0) & (length < 0.1)
    raised = torch.where(damping > 0, damping * 10, _FIRST_DAMPING)
    return torch.where(cut_short, raised, damping / 10 * (damping > _FIRST_DAMPING / 1000))


def _try_vertex(
    rows: Rows, state: NewtonState, band: Band, slacks: Tensor, force: Tensor, trying: Tensor
) -> NewtonState:
    point, wanted = vertex(band, state.point, slacks, state.width, force)
    # A hair beyond the margin, since a huge C would magnify the rounding errors that fall short of it.
    rounding = rows.total(band.rows.slacks(point).square_().mul_(band.members)).sqrt()
    point = point * (1 + _ROUNDING + 2 * rounding.clamp(max=_EXACT))[:, None]
    slacks, shares = rows.slacks(point), wanted.clamp(0, 1)
    value = certificate.objective(rows, point[:, :-1], slacks).masked_fill(~trying, math.inf)
    bound = certificate.dual_bound(rows, rows.class_pulls(shares * rows.costs)) * trying
    violations = slacks.clamp(min=0) - shares * slacks + (wanted - shares).abs()
    exact = (rows.total(violations * (rows.costs > 0)) <= _EXACT * (band.count + 1)) & (bound >= (1 - _EXACT) * value)
    # An exact point wins even over one that rounding makes look better.
    state = replace(state, objective=state.objective.masked_fill(exact, math.inf), exact=exact)
    return _improved(state, point, value, bound)


def _improved(state: NewtonState, point: Tensor, value: Tensor, bound: Tensor) -> NewtonState:
    best, objective = certificate.better(state.best, state.objective, point, value)
    return replace(state, best=best, objective=objective, bound=torch.fmax(state.bound, bound))
