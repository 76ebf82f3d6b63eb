"""A primal-dual Newton method on a smoothed hinge whose width h shrinks, finished exactly on the margin rows.

With the slacks m of `problem.py`, each row has the *multiplier* u_i = clip(m_i / h, 0, 1), and

    f_h(x) = x'R x / 2 + sum_i c_i u_i (m_i - h u_i / 2),    gradient = R x - Z'(c u).

A step solves (R + Z' diag(c D) Z) d = -gradient, and searches along d. On the active rows, where 0 < m_i < h, D_i is
the true curvature 1 / h. The others have none, so a column with no active row would take huge steps. As in the method
of Hintermueller and Stadler for Huber's function, each step therefore predicts the multipliers,

    v = clip(u - D Z d, 0, 1),

and in the next a row that is not where it was predicted has the secant curvature D_i = (u_i - v_i) / (m_i - h / 2).
The duals c v give a bound. Once smoothing causes most of the gap, h shrinks. Once the active set stops changing as
well, the KKT conditions are solved with its slacks at 0, and that point is the solution if it meets the others too.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from torchopt_lab.core import checks, randomness
from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.state import checkpointed
from torchopt_lab.svm import certificate, interior
from torchopt_lab.svm.active_set import ActiveSet, is_active
from torchopt_lab.svm.line_search import GridSearch, line_search
from torchopt_lab.svm.problem import Problem, dots
from torchopt_lab.svm.signed import with_signed_rows

_FIRST_WIDTH = 2.0
"""At the origin every slack is 1, so every row starts active."""
_FIRST_CURVATURE = 100
"""The first width grows to keep a typical row's curvature below this, or separable data's slacks drown in rounding."""
_SHRINK = 5.0
"""Each width is this many times the next. A warm start skips two."""
_NARROWEST = 1e-14
"""Slacks are differences from 1, so a narrower width is lost in their rounding."""
_CENTRED = 0.5
"""The minimum of f_h is near enough once the Newton decrement is this part of the gap that smoothing causes."""
_ROUGH, _CLOSELY_CENTRED = 5e-5, 1e-4
"""Below this relative gap the part is smaller, since only the true minimum of f_h shows which rows are active."""
_SMOOTHING_IN_TOL = 0.7
"""A width that causes less than this part of the tolerated gap is narrow enough."""
_STEADY = 0.98
"""The active set has stopped changing if it kept this fraction of its size over one shrinking."""
_FORCING = 0.1
"""The relative residual of an inexact Newton step (Nocedal and Wright, section 7.1)."""
_LEAST_SECANT = 1e-4
"""A smaller secant curvature, beside that of a hinge of unit width, is dropped to keep the Hessian's rows few."""
_SAMPLE_ROWS_PER_COLUMN, _SAMPLE_STEPS = 300, 10
"""These leave an error in the slacks of about the width at which a warm start begins."""
_SAMPLED_FROM, _SAMPLED_CELLS = 8, 2**22
"""With fewer rows than so many samples, or fewer entries than this, a sample saves no time."""
_KKT_ROUNDS = 4
"""Of the method of multipliers. The point that they give is checked, so too few would only delay the end."""
_ROUNDING = 1e-14
"""A relative change of about fifty roundings, which counts as none."""
_EXACT = 1e-9
"""The most that an exact point may miss the KKT conditions by, per active row, and its largest relative gap."""
_LEAST_ERROR = 1e-16
"""Keeps the error of a point that is not exact above zero."""


@checkpointed(renamed={"band_count": "active_count", "damping": None, "steps": None})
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
    active_count: Tensor
    """How many rows were active when the width last shrank."""
    exact: Tensor
    """Whether `best` meets the KKT conditions. The rows active at `point` are then the margin rows, and stay."""
    decrement: Tensor = field(default_factory=lambda: torch.empty(0))
    """Of the last step. Checkpoints of format 1 lack it and `predicted`: see `with_true_multipliers`."""
    predicted: Tensor = field(default_factory=lambda: torch.empty(0))
    """v, for this process's rows. Those of an exact item are its optimal multipliers."""

    def transformed(self, change: Callable[[Tensor], Tensor]) -> "NewtonState":
        """With a change of coordinates applied to its points."""
        return replace(self, best=change(self.best), point=change(self.point))


def with_true_multipliers(problem: Problem, state: NewtonState) -> NewtonState:
    """For a state that no step has led to."""
    multipliers = (problem.slacks(state.point) / state.width).clamp_(0, 1)
    return replace(state, decrement=torch.full_like(state.objective, math.inf), predicted=multipliers)


class Newton:
    def __init__(self, problem: Problem, warm_start: Tensor | None = None, interior_start: bool = False) -> None:
        self.problem, self.warm_start, self.interior_start = problem, warm_start, interior_start
        self.signed = with_signed_rows(problem)
        self.grid = None if self.signed is None else GridSearch(self.signed)

    def start(self) -> NewtonState:
        problem = self.problem
        if problem.direct:
            batch, columns = problem.center.shape
            what = f"A Hessian for each of {batch:,} problems"
            checks.check_memory(what, 32 * batch * (columns + 1) ** 2, "Solve fewer problems at once.")
        first = _on_a_sample(problem) if self.warm_start is None else self.warm_start
        best, objective = certificate.first_point(problem, first)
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
        state = NewtonState(
            best=best,
            objective=objective,
            bound=zero,
            point=point,
            width=width[:, None],
            smoothed=smoothed,
            active_count=unknown,
            exact=zero.bool(),
        )
        return with_true_multipliers(problem, state)

    def step(self, state: NewtonState, budget: Budget) -> NewtonState:
        if self.signed is not None:
            return _step(self.signed, state, budget.tol, self.grid)
        return self.problem.step_items(partial(_step, tol=budget.tol), state, _error(state) > budget.tol)

    @staticmethod
    def measure(state: NewtonState) -> Measure:
        return Measure(state.objective, _error(state), state.bound)


def _on_a_sample(problem: Problem) -> Tensor | None:
    """A start for tall data, which spares it the widths at which most rows are active."""
    size = _SAMPLE_ROWS_PER_COLUMN * (problem.width + 1)
    if not problem.direct or problem.count < _SAMPLED_FROM * size or problem.count * problem.width < _SAMPLED_CELLS:
        return None
    sample = replace(problem.sample(size, randomness.stream(0)), count=size)
    solver = Newton(sample)
    state = solver.start()
    for _ in range(_SAMPLE_STEPS):
        state = _step(solver.signed or sample, state, 0.0, solver.grid)
    return state.point


def _error(state: NewtonState) -> Tensor:
    """The gap. It is zero only for exact items, so `tol=0` asks for them, and NaN where no step can help."""
    error = (state.objective - state.bound).div_(state.objective).clamp_(min=_LEAST_ERROR)
    error += state.point.sum(1).mul_(0)  # NaN unless the point is finite.
    return error.masked_fill_(state.width[:, 0] < _NARROWEST, math.nan).masked_fill_(state.exact, 0.0)


def _step(problem: Problem, state: NewtonState, tol: float, grid: GridSearch | None = None) -> NewtonState:
    slacks = problem.slacks(state.point)
    value, smoothed, smoothing_gap, active_count = _values(problem, state, slacks)
    stalled = smoothed >= state.smoothed * (1 - _ROUNDING)
    # The gap has two parts. Newton steps remove one, and only a narrower width removes the smoothing's.
    centred = state.decrement <= smoothing_gap * torch.where(smoothing_gap > _ROUGH * value, _CENTRED, _CLOSELY_CENTRED)
    shrinking = stalled | (centred & (smoothing_gap > _SMOOTHING_IN_TOL * tol * value))
    trying = shrinking & (stalled | (active_count >= _STEADY * state.active_count))
    width = torch.where(shrinking[:, None], state.width / _SHRINK, state.width)
    scaled = slacks / width
    multipliers = scaled.clamp(0, 1)
    class_sums, pull = problem.in_one_pass(state.predicted * problem.costs, multipliers * problem.costs)
    state = _improved(state, state.point, value, certificate.dual_bound(problem, class_sums))
    unfinished, any_trying = torch.stack([_error(state) > tol, trying]).any(1).tolist()
    if not unfinished:
        return state
    if any_trying:
        state = _try_kkt_point(problem, state, slacks, trying)
        if state.exact.all():
            return state
        width = torch.where(state.exact[:, None], state.width, width)

    shares = _curvature_shares(scaled, multipliers, state.predicted, width).mul_(problem.costs.sign())
    descent = torch.addcmul(pull, state.point, problem.penalised, value=-1)
    direction = ActiveSet(problem, shares).hessian_solver(width, _FORCING)(descent)
    direction.masked_fill_(state.exact[:, None], 0.0)
    rates, decrement = problem.times(direction), dots(descent, direction)
    if grid is None:
        length = line_search(problem, state.point, direction, slacks, rates, width, first_slope=-decrement)
    else:
        length = grid(state.point, direction, scaled, rates, width)
    predicted = multipliers.addcmul_(shares, rates.div_(width), value=-1).clamp_(0, 1)
    return replace(
        state,
        point=torch.addcmul(state.point, length[:, None], direction),
        width=width,
        smoothed=smoothed.masked_fill(shrinking, math.inf),
        active_count=torch.where(shrinking, active_count, state.active_count),
        decrement=decrement,
        predicted=state.predicted.where(state.exact[:, None], predicted) if any_trying else predicted,
    )


def _values(problem: Problem, state: NewtonState, slacks: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The objective, the smoothed one, the part of the gap that smoothing causes, and the number of active rows."""
    hinges = slacks.clamp(min=0)
    multipliers = (hinges / state.width).clamp_(max=1)
    duals = multipliers * problem.costs
    unpaid = (problem.costs - duals).mul_(hinges)
    sums = dots(duals, hinges), dots(duals, multipliers), unpaid.sum(1), unpaid.sign_().sum(1)
    paid, squares, smoothing_gap, active_count = problem.reduce(torch.stack(sums))
    lagrangian = paid.add(dots(state.point[:, :-1], state.point[:, :-1]), alpha=0.5)
    smoothed = torch.addcmul(lagrangian, state.width[:, 0], squares, value=-0.5)
    return lagrangian + smoothing_gap, smoothed, smoothing_gap, active_count


def _curvature_shares(scaled: Tensor, multipliers: Tensor, predicted: Tensor, width: Tensor) -> Tensor:
    """h D, from the slacks over h."""
    secants = (multipliers - predicted).div_(scaled - 0.5).clamp_(max=1)
    secants.masked_fill_(secants < _LEAST_SECANT * width.clamp(max=1), 0.0)
    return secants.masked_fill_(scaled == multipliers, 1.0)


def _try_kkt_point(problem: Problem, state: NewtonState, slacks: Tensor, trying: Tensor) -> NewtonState:
    """That is the solution if the active rows are those on the margin."""
    active = ActiveSet(problem, is_active(problem, slacks, state.width))
    smoothed = (slacks / state.width).clamp_(0, 1)
    descent = problem.transposed_times(smoothed * problem.costs) - state.point * problem.penalised
    step, change = active.solve_kkt(descent, active.pick(slacks), state.width, _KKT_ROUNDS)
    point, unclipped = state.point + step, smoothed.add_(active.place(change))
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
    objective, predicted = (
        state.objective.masked_fill(exact, math.inf),
        multipliers.where(exact[:, None], state.predicted),
    )
    state = replace(state, objective=objective, predicted=predicted, exact=exact)
    return _improved(state, point, value, bound)


def _improved(state: NewtonState, point: Tensor, value: Tensor, bound: Tensor) -> NewtonState:
    best, objective = certificate.better(state.best, state.objective, point, value)
    return replace(state, best=best, objective=objective, bound=torch.fmax(state.bound, bound))
