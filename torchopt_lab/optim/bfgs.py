"""BFGS with a weak Wolfe search, which learns the kinks as directions of huge curvature and so follows them."""

import math

import torch
from torch import Tensor

from torchopt_lab.optim.hull import Hull
from torchopt_lab.optim.oracle import Sample
from torchopt_lab.optim.search import Search

# Beyond this the matrix is too costly, and with limited memory BFGS does worse than the bundle alone.
_MOST_PARAMETERS = 1000
"""The inverse Hessian is dense, so a step costs their square."""
_TRIALS = 50
"""Of the line search. Bisection has then used up float64's digits."""
_DECREASE, _CURVATURE = 1e-4, 0.5
"""c1 and c2 of the weak Wolfe conditions (Nocedal and Wright, section 3.1)."""


def is_running(search: Search) -> bool:
    """The second half of the evaluations is left to the bundle method, which has a guarantee."""
    state = search.state
    return state.stage is None and search.size <= _MOST_PARAMETERS and 2 * state.evaluations < search.settings.max_eval


def step(search: Search) -> bool:
    """Makes one move, or certifies the current point. False if the line search finds no way down."""
    state, old = search.state, search.state.here
    if old.gradient.norm() <= search.tol:
        state.hull, state.certified = Hull.of(old.point, old.gradient), True
        return True
    inverse = state.inverse_hessian
    if inverse is None:
        inverse = torch.diag(torch.full_like(old.gradient, search.first_length) / old.gradient.norm())
    trials: list[Sample] = []
    new = _line_search(search, -(inverse @ old.gradient), trials)
    if new is not None:
        state.here = new
        state.inverse_hessian = _updated(inverse, new.point - old.point, new.gradient - old.gradient)
    radius, hull = search.radius, state.hull
    # Rejected trials lie across a kink, which is just what a certificate needs.
    for trial in trials:
        if search.is_usable(trial, radius):
            hull = hull.plus(trial.point, trial.gradient)
    state.hull = hull.near(state.here.point, radius).shortened().trimmed(search.capacity)
    state.certified = bool(state.hull.combination.norm() <= search.tol)
    return state.certified or new is not None


def _line_search(search: Search, direction: Tensor, trials: list[Sample]) -> Sample | None:
    here = search.state.here
    slope = float(here.gradient @ direction)
    if not slope < 0:
        return None
    low, high, length, best = 0.0, math.inf, 1.0, None
    for _ in range(_TRIALS):
        trials.append(trial := search.probe(here.point + length * direction))
        if not trial.value < here.value + _DECREASE * length * slope:
            high = length
        elif trial.gradient @ direction < _CURVATURE * slope:
            low, best = length, trial
        else:
            return trial
        length = (low + high) / 2 if high < math.inf else 2 * low
    return best


def _updated(inverse: Tensor, move: Tensor, change: Tensor) -> Tensor:
    curvature = move @ change
    if not curvature > 0:
        return inverse
    image = inverse @ change / curvature
    half = move * ((1 + change @ image) / (2 * curvature)) - image
    return torch.addr(inverse, half, move).addr_(move, half)
