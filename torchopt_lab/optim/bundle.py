"""INGD with a bundle: the exact shortest vector of all the gradients nearby, in a ball that shrinks in stages."""

from torch import Tensor

from torchopt_lab.optim.oracle import Sample
from torchopt_lab.optim.search import REACH, Search

_MOST_DOUBLINGS = 40
"""Of a step that keeps descending: a factor of 1e12."""


def step(search: Search) -> None:
    """Makes one move, or certifies the current point."""
    state = search.state
    if state.stage is None and _open(search):
        return
    while True:
        radius, tol = _stage(search)
        state.hull = state.hull.near(state.here.point, radius)
        if not (state.hull.points == state.here.point).all(1).any():
            state.hull = state.hull.plus(state.here.point, state.here.gradient)
        state.hull = state.hull.shortened()
        if _descend(search, radius, tol):
            return
        if radius <= search.radius:
            state.certified = True
            return
        state.stage = radius / 10, tol / 10


def _open(search: Search) -> bool:
    """Chooses the first ball. True if it is wider than 1, which takes a move of that length to justify."""
    state, length = search.state, search.first_length
    slope, moved = float(state.here.gradient.norm()), False
    if length > 1:
        direction = state.here.gradient / slope
        trial = search.along(direction, length)
        if moved := state.here.value - trial.value > length * slope / 4:
            state.here = _extended(search, direction, length, trial)
    state.stage = length if moved else 1.0, 0.1 * slope
    return moved


def _stage(search: Search) -> tuple[float, float]:
    assert search.state.stage is not None
    radius, tol = search.state.stage
    # The margin keeps repeated division from adding a stage a rounding above the last.
    if radius > 1.5 * search.radius:
        return radius, max(tol, search.tol_within(radius))
    return search.radius, search.tol_within(search.radius)


def _descend(search: Search, radius: float, tol: float) -> bool:
    """Adds gradients until their shortest vector leads downhill, and moves; or until it is shorter than `tol`."""
    state, length = search.state, REACH * radius
    while (norm := float((shortest := state.hull.combination).norm())) > tol:
        direction = shortest / norm
        trial = search.along(direction, length)
        if state.here.value - trial.value > length * norm / 4:
            state.here = _extended(search, direction, length, trial)
            return True
        if not search.is_usable(trial, radius) or trial.gradient @ direction > norm / 2:
            trial = search.on_segment(search.perturbed(direction), length)
        if search.is_usable(trial, radius):
            state.hull = state.hull.plus(trial.point, trial.gradient).shortened().trimmed(search.capacity)
        else:
            # The ball reaches outside the loss's domain.
            length /= 2
    return False


def _extended(search: Search, direction: Tensor, length: float, best: Sample) -> Sample:
    for _ in range(_MOST_DOUBLINGS):
        # Past the lowest point of the line, doubling would only waste an evaluation.
        if best.gradient @ direction <= 0:
            break
        length *= 2
        trial = search.along(direction, length)
        if trial.value >= best.value:
            break
        best = trial
    return best
