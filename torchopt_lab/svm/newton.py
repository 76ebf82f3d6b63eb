"""Newton's method on a smoothed hinge whose width h shrinks, finished exactly on the margin rows.

With the slacks m of `problem.py`, each row has the *multiplier* u_i = clip(m_i / h, 0, 1), and

    f_h(x) = x'R x / 2 + sum_i c_i u_i (m_i - h u_i / 2),    gradient = R x - Z'(c u).

A step solves (R + Z_A' diag(c_A) Z_A / h) d = -gradient on the active rows A, where 0 < m_i < h, and searches along d.
The duals c u give a bound. Once smoothing causes nearly all of the gap, h shrinks. Once A stops changing as well,
the KKT conditions are solved with m_A = 0, and that point is the solution if it meets the other conditions too.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.reduce import together
from torchopt_lab.core.state import checkpointed
from torchopt_lab.svm import certificate, interior
from torchopt_lab.svm.active_set import ActiveSet
from torchopt_lab.svm.line_search import line_search
from torchopt_lab.svm.problem import Problem

_FIRST_WIDTH = 2.0
"""At the origin every slack is 1, so every row starts active."""
_FIRST_CURVATURE = 100
"""The first width grows to keep a typical row's curvature below this, or separable data's slacks drown in rounding."""
_SHRINK = 5.0
"""Each width is this many times the next. A warm start skips two."""
_NARROWEST = 1e-14
"""Slacks are differences from 1, so a narrower width is lost in their rounding."""
_CENTRED = 1.02
"""At the minimum of f_h the gap equals the part that smoothing causes. Within this factor, the minimum is reached."""
_SMOOTHING_IN_TOL = 0.7
"""A width that causes less than this part of the tolerated gap is narrow enough."""
_STEADY = 0.98
"""The active set has stopped changing if it kept this fraction of its size over one shrinking."""
_FORCING = 0.1
"""The relative residual of an inexact Newton step (Nocedal and Wright, section 7.1)."""
_SHORT_STEP = 0.1
"""A step length below this says that the quadratic model is poor, and raises the damping."""
_FIRST_DAMPING, _DAMPING_FACTOR, _LEAST_DAMPING = 0.01, 10, 0.01 / 1000
"""As in Levenberg and Marquardt's method, damping rises and falls by a factor. Below the least it is switched off."""
_DAMPED_STEPS = 12
"""Damping can cycle, so a width that takes more steps is left to plain Newton steps, which end finitely."""
_DAMPED_ROWS_PER_COLUMN = 10
"""Damping is worth a fraction of a row, so it is used only while the active rows far outnumber the columns."""
_KKT_ROUNDS = 4
"""Of the method of multipliers. The point that they give is checked, so too few would only delay the end."""
_ROUNDING = 1e-14
"""A relative change of about fifty roundings, which counts as none."""
_EXACT = 1e-9
"""The most that an exact point may miss the KKT conditions by, per active row, and its largest relative gap."""
_LEAST_ERROR = 1e-16
"""Keeps the error of a point that is not exact above zero."""


@checkpointed(renamed={"band_count": "active_count"})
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
    """How many typical rows' worth of curvature is added to every coordinate."""
    steps: Tensor
    """Taken at this width."""
    active_count: Tensor
    """How many rows were active when the width last shrank."""
    exact: Tensor
    """Whether `best` meets the KKT conditions. The rows active at `point` are then the margin rows, and stay."""

    def transformed(self, change: Callable[[Tensor], Tensor]) -> "NewtonState":
        """With a change of coordinates applied to its points."""
        return replace(self, best=change(self.best), point=change(self.point))


class KKTPoint(NamedTuple):
    """The solution if the active rows are those on the margin."""

    point: Tensor
    multipliers: Tensor


def kkt_point(active: ActiveSet, point: Tensor, slacks: Tensor, width: Tensor, descent: Tensor) -> KKTPoint:
    """`descent` is the smoothed objective's negative gradient."""
    step, change = active.solve_kkt(descent, active.pick(slacks), width, _KKT_ROUNDS)
    return KKTPoint(point + step, (slacks / width).clamp_(0, 1).add_(active.place(change)))


class Newton:
    def __init__(self, problem: Problem, warm_start: Tensor | None = None, interior_start: bool = False) -> None:
        self.problem, self.warm_start, self.interior_start = problem, warm_start, interior_start

    def start(self) -> NewtonState:
        problem = self.problem
        if problem.direct:
            batch, columns = problem.center.shape
            what = f"A Hessian for each of {batch:,} problems"
            checks.check_memory(what, 32 * batch * (columns + 1) ** 2, "Solve fewer problems at once.")
        best, objective = certificate.first_point(problem, self.warm_start)
        width = (problem.total_variance * problem.mean_cost / _FIRST_CURVATURE).clamp(min=_FIRST_WIDTH)
        width = torch.where(objective < problem.total_cost, width / _SHRINK**2, width)
        zero, unknown = torch.zeros_like(objective), torch.full_like(objective, math.inf)
        point, smoothed = best, unknown
        if self.interior_start:
            found, converged = interior.solve(problem)
            point = torch.where(converged[:, None], found, point)
            width = width.masked_fill(converged, interior.WIDTH)
            # No step can fall below zero, so the first one counts as stalled and tries the KKT point at once.
            smoothed = smoothed.masked_fill(converged, 0.0)
        return NewtonState(
            best=best,
            objective=objective,
            bound=zero,
            point=point,
            width=width[:, None],
            smoothed=smoothed,
            damping=zero,
            steps=zero,
            active_count=unknown,
            exact=zero.bool(),
        )

    def step(self, state: NewtonState, budget: Budget) -> NewtonState:
        return self.problem.step_items(partial(_step, tol=budget.tol), state, _error(state) > budget.tol)

    def measure(self, state: NewtonState) -> Measure:
        return Measure(state.objective, _error(state), state.bound)


def _error(state: NewtonState) -> Tensor:
    """The gap. It is zero only for exact items, so `tol=0` asks for them, and NaN where no step can help."""
    error = certificate.relative_gap(state.objective, state.bound).clamp(min=_LEAST_ERROR)
    broken_down = (state.width[:, 0] < _NARROWEST) | ~state.point.sum(1).isfinite()
    return error.masked_fill(broken_down, math.nan).masked_fill(state.exact, 0.0)


def _step(problem: Problem, state: NewtonState, tol: float) -> NewtonState:
    point, width, weight = state.point, state.width, state.point[:, :-1]
    slacks = problem.slacks(point)
    multipliers = (slacks / width).clamp_(0, 1)
    duals = multipliers * problem.costs
    class_sums = problem.class_sums(duals)
    descent = problem.over_classes(class_sums) - point * problem.penalised
    value, bound = problem.objective(weight, slacks), certificate.dual_bound(problem, class_sums)
    state = _improved(state, point, value, bound)
    if not (_error(state) > tol).any():
        return state

    active = ActiveSet.of(problem, slacks, width)
    active_slacks = active.pick(slacks)
    # The gap has two parts. Newton steps remove one, and only a narrower width removes this one.
    smoothing_gap = (active.costs * active_slacks * (1 - active_slacks / width)).sum(1)
    smoothed_loss = torch.addcmul(slacks, multipliers, width, value=-0.5).mul_(duals).sum(1)
    smoothing_gap, smoothed_loss = together(problem.reduce, smoothing_gap, smoothed_loss)
    smoothed = weight.square().sum(1) / 2 + smoothed_loss
    stalled = smoothed >= state.smoothed * (1 - _ROUNDING)
    # The Newton decrement would be far too low while the active set lacks rows, so the gap decides.
    centred = value - bound <= _CENTRED * smoothing_gap
    shrinking = stalled | (centred & (smoothing_gap > _SMOOTHING_IN_TOL * tol * value))
    steady = active.count >= _STEADY * state.active_count
    trying = shrinking & (stalled | steady)
    if trying.any():
        state = _try_kkt_point(problem, state, active, slacks, descent, trying)
        if state.exact.all():
            return state
        shrinking &= ~state.exact

    # The first step at a new width keeps the old active set, and so follows the path of solutions.
    narrower = torch.where(shrinking[:, None], width / _SHRINK, width)
    if shrinking.any():
        added_duals = active.costs * active_slacks * (1 / narrower - 1 / width)
        descent = descent + active.problem.transposed_times(added_duals)
    damping = problem.variances * (state.damping * problem.mean_cost)[:, None]
    solve = active.hessian_solver(narrower, _FORCING, damping)
    direction = solve(descent).masked_fill(state.exact[:, None], 0.0)
    length = line_search(problem, point, direction, slacks, problem.times(direction), narrower)
    may_damp = (active.count > _DAMPED_ROWS_PER_COLUMN * point.shape[1]) & (state.steps < _DAMPED_STEPS)
    return replace(
        state,
        point=torch.addcmul(point, length[:, None], direction),
        width=narrower,
        smoothed=smoothed.masked_fill(shrinking, math.inf),
        damping=_next_damping(state.damping, length) * may_damp,
        steps=(state.steps + 1) * ~shrinking,
        active_count=torch.where(shrinking, active.count, state.active_count),
    )


def _next_damping(damping: Tensor, length: Tensor) -> Tensor:
    """A rare column with no active row takes huge steps, and the line search then cuts short all the others."""
    cut_short = (length > 0) & (length < _SHORT_STEP)
    raised = torch.where(damping > 0, damping * _DAMPING_FACTOR, _FIRST_DAMPING)
    lowered = damping / _DAMPING_FACTOR * (damping > _LEAST_DAMPING)
    return torch.where(cut_short, raised, lowered)


def _try_kkt_point(
    problem: Problem, state: NewtonState, active: ActiveSet, slacks: Tensor, descent: Tensor, trying: Tensor
) -> NewtonState:
    point, unclipped = kkt_point(active, state.point, slacks, state.width, descent)
    # Just beyond the margin, since a huge C would magnify the rounding errors that fall short of it.
    residual = problem.total(active.problem.slacks(point).square_().mul_(active.members)).sqrt()
    point = point * (1 + _ROUNDING + 2 * residual.clamp(max=_EXACT))[:, None]
    slacks, multipliers = problem.slacks(point), unclipped.clamp(0, 1)
    value = problem.objective(point[:, :-1], slacks).masked_fill(~trying, math.inf)
    bound = certificate.dual_bound(problem, problem.class_sums(multipliers * problem.costs)) * trying
    complementarity = slacks.clamp(min=0) - multipliers * slacks
    dual_infeasibility = (unclipped - multipliers).abs()
    violation = problem.total((complementarity + dual_infeasibility) * (problem.costs > 0))
    exact = (violation <= _EXACT * (active.count + 1)) & (bound >= (1 - _EXACT) * value)
    # An exact point wins even over one that rounding makes look better.
    state = replace(state, objective=state.objective.masked_fill(exact, math.inf), exact=exact)
    return _improved(state, point, value, bound)


def _improved(state: NewtonState, point: Tensor, value: Tensor, bound: Tensor) -> NewtonState:
    best, objective = certificate.better(state.best, state.objective, point, value)
    return replace(state, best=best, objective=objective, bound=torch.fmax(state.bound, bound))
