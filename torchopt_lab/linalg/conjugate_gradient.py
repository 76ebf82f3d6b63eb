"""Preconditioned conjugate gradients (Nocedal and Wright, Algorithm 5.3), on many systems at once."""

from collections.abc import Callable, Iterator
from itertools import islice

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]

_STEPS_PER_CHECK = 10
"""Testing for convergence waits for the host, so it is done only this often."""


def conjugate_gradient(apply: Operator, rhs: Tensor, diagonal: Tensor, steps: int, *, per_row: bool) -> Tensor:
    """`steps` steps from zero on apply(x) = rhs, preconditioned by `diagonal`.

    With `per_row`, each row of `rhs` is its own system. The count is fixed so that no step waits for the host.
    """
    dims = (-1,) if per_row else tuple(range(rhs.ndim))
    return next(islice(_iterates(apply, rhs, diagonal, dims, None), steps, None))[0]


def conjugate_gradient_within(
    apply: Operator, rhs: Tensor, diagonal: Tensor, tol: float, max_steps: int, per_check: int = _STEPS_PER_CHECK
) -> tuple[Tensor, Tensor]:
    """Likewise for one system per batch item, each left alone once its relative residual is within `tol`.

    Returns the solutions and those residuals, (B), in the preconditioner's norm.
    """
    iterates = _iterates(apply, rhs, diagonal, tuple(range(1, rhs.ndim)), tol)
    solution, first, _ = next(iterates)
    energy = first
    for _, energy, moving in islice(iterates, per_check - 1, max_steps, per_check):  # noqa: B007
        if not moving.any():
            break
    return solution, (energy / first).where(first != 0, 0.0).sqrt().flatten()


def _iterates(
    apply: Operator, rhs: Tensor, diagonal: Tensor, dims: tuple[int, ...], tol: float | None
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """The solution, which changes in place, r' M^-1 r for its residual r, and which systems still move."""
    tiny = torch.finfo(rhs.dtype).tiny
    solution, residual = torch.zeros_like(rhs), rhs.clone()
    direction = residual / diagonal
    energy = (residual * direction).sum(dims, keepdim=True)
    enough = tiny if tol is None else tol**2 * energy
    moving = energy > enough
    while True:
        yield solution, energy, moving
        image = apply(direction)
        curvature = (direction * image).sum(dims, keepdim=True)
        # A system that is solved, or flat along its direction, takes a step of zero.
        moving = curvature > tiny if tol is None else (curvature > 0) & (energy > enough)
        length = (energy / curvature).where(moving, 0.0)
        solution.addcmul_(length, direction)
        preconditioned = residual.addcmul_(length, image, value=-1) / diagonal
        energy, previous = (residual * preconditioned).sum(dims, keepdim=True), energy
        beta = (energy / previous).where(previous > tiny if tol is None else moving, 0.0)
        direction = preconditioned.addcmul_(beta, direction)
        if tol is not None:
            direction.mul_(moving)
