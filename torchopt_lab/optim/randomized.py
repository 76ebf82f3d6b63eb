"""The published INGD: a fixed radius, and a direction that is shortened by one sampled gradient at a time."""

import torch

from torchopt_lab.core.checks import check_memory
from torchopt_lab.optim.hull import Hull
from torchopt_lab.optim.search import REACH, Search


def step(search: Search) -> None:
    """Makes one move of the radius's length, or certifies the current point."""
    state, radius, tol = search.state, search.radius, search.tol
    length = REACH * radius
    while True:
        sample = search.along(search.random_direction(), length * search.random.random() ** (1 / search.size))
        if search.is_usable(sample, radius):
            break
    state.hull = Hull.of(sample.point, sample.gradient)
    while (norm := float((shortest := state.hull.combination).norm())) > tol:
        direction = shortest / norm
        trial = search.along(direction, length)
        if state.here.value - trial.value > length * norm / 4:
            state.here = trial
            return
        sample = search.on_segment(search.perturbed(direction), length)
        apart = shortest - sample.gradient
        if search.is_usable(sample, radius) and shortest @ apart > 0:
            # Unlike the bundle's, these points all carry weight, so none can be dropped.
            check_memory("The certificate", 24 * state.hull.points.numel(), "Raise tol, or use the default method.")
            share = (shortest @ apart / (apart @ apart)).clamp(max=1)
            weights = torch.stack([1 - share, share])
            state.hull = state.hull.plus(sample.point, sample.gradient)._replace(weights=weights).merged(2)
    state.certified = True
