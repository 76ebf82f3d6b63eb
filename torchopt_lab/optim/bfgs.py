"""BFGS with a weak Wolfe search, which learns the kinks as directions of huge curvature and so follows them."""

import math

import torch
from torch import Tensor

from torchopt_lab.optim.oracle import Sample
from torchopt_lab.optim.search import Search, unit

_MOST_PARAMETERS_FOR_A_MATRIX = 1000
_MEMORY = 20
_TRIALS = 50
_DECREASE, _CURVATURE = 1e-4, 0.5


def is_running(search: Search) -> bool:
    """The second half of the evaluations is left to the bundle method, which has a guarantee."""
    state = search.state
    return state.stage is None and 2 * state.evaluations < search.settings.max_eval


def step(search: Search) -> bool:
    """Makes one move, or certifies the current point. False if the line search finds no way down."""
    state, old = search.state, search.state.here
    if old.gradient.norm() <= search.tol:
        state.certified = True
        return True
    kind = _Matrix if search.size <= _MOST_PARAMETERS_FOR_A_MATRIX else _Pairs
    curvature = kind.first(old.gradient) if state.curvature is None else state.curvature
    trials: list[Sample] = []
    new = _line_search(search, -kind.apply(curvature, old.gradient), trials)
    if new is not None:
        search.move(new)
        move, change = new.point - old.point, new.gradient - old.gradient
        state.curvature = kind.updated(curvature, move, change) if move @ change > 0 else curvature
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


class _Matrix:
    """The whole inverse Hessian, (d, d)."""

    @staticmethod
    def first(gradient: Tensor) -> Tensor:
        return torch.diag(torch.ones_like(gradient) / gradient.norm())

    @staticmethod
    def apply(inverse: Tensor, gradient: Tensor) -> Tensor:
        return inverse @ gradient

    @staticmethod
    def updated(inverse: Tensor, move: Tensor, change: Tensor) -> Tensor:
        product = move @ change
        image = inverse @ change / product
        half = move * ((1 + change @ image) / (2 * product)) - image
        return torch.addr(inverse, half, move).addr_(move, half)


class _Pairs:
    """Limited memory: the latest moves and changes, (m, 2, d), scaled so that each pair's product is 1."""

    @staticmethod
    def first(gradient: Tensor) -> Tensor:
        return gradient.new_empty(0, 2, len(gradient))

    @staticmethod
    def apply(pairs: Tensor, gradient: Tensor) -> Tensor:
        if not len(pairs):
            return unit(gradient)
        # The two-loop recursion, as two triangular solves.
        moves, changes = pairs.unbind(1)
        products = moves @ changes.T
        shares = torch.linalg.solve_triangular(products, moves @ gradient[:, None], upper=True)[:, 0]
        middle = (gradient - shares @ changes) / (changes[-1] @ changes[-1])
        back = torch.linalg.solve_triangular(products.T, (shares - changes @ middle)[:, None], upper=False)[:, 0]
        return middle + back @ moves

    @staticmethod
    def updated(pairs: Tensor, move: Tensor, change: Tensor) -> Tensor:
        return torch.cat([pairs[1 - _MEMORY :], torch.stack([move, change])[None] / (move @ change).sqrt()])
