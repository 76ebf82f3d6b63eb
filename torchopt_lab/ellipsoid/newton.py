"""Optimal weights on a few hundred or thousand points, by a primal-dual interior-point method."""

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.indexing import members, take_rows
from torchopt_lab.core.loop import Budget
from torchopt_lab.linalg.cholesky import cholesky_solver, shifted_cholesky
from torchopt_lab.linalg.gram import standardised
from torchopt_lab.linalg.step_length import step_length

_MAX_STEPS = 60
"""A backstop. The working set checks whatever comes back."""
_POLISH_STEPS = 8
"""Each step either converges quadratically or drops rows from the support."""
_POLISH_RIDGE = 1e-10
"""Keeps the Hessian definite where the weights are not unique."""


def interior_point(points: Tensor, weights: Tensor, distance: float, target: float, budget: Budget) -> Tensor:
    """Weights for points (B, s, d) under which no score exceeds d (1 + target), by Mehrotra's predictor-corrector.

    It starts from `weights`, moved towards equal ones by `distance`, which is about how wrong they are.
    """
    _, count, size = points.shape
    _check_hessians(points)
    # The primal variables are d times the weights. They add up to d at the optimum, where no variance
    # exceeds 1. Each is paired with its slack, 1 - variance.
    pairs = (weights * (size * (1 - distance)) + distance * size / count).repeat(1, 2)
    primal, slack = pairs[:, :count], pairs[:, count:]
    for step in range(_MAX_STEPS):
        unit = standardised(points, primal)
        hessian = torch.bmm(unit, unit.mT)
        diagonal = hessian.diagonal(dim1=1, dim2=2)
        unsolved = diagonal.amax(1, keepdim=True) * primal.sum(1, keepdim=True) > size * (1 + target)
        if not unsolved.any() or budget.remaining == 0:
            break
        excess = diagonal - 1
        if step == 0:
            torch.clamp(-excess, min=0.1 * distance, out=slack)
        barrier_curvature = slack / primal
        hessian.square_()
        diagonal.add_(barrier_curvature)
        solve = cholesky_solver(shifted_cholesky(hessian))

        move = solve(excess)
        slack_move = torch.addcmul(slack, barrier_curvature, move).neg_()
        change = torch.cat([move, slack_move], 1)
        trial = torch.addcmul(pairs, step_length(pairs, change), change)
        gap = (primal * slack).sum(1, keepdim=True)
        centring = (trial[:, :count] * trial[:, count:]).sum(1, keepdim=True).div_(gap).pow_(3)
        corrector = (move * slack_move).neg_().addcmul_(centring, gap, value=1 / count).div_(primal)

        move = solve(excess + corrector)
        change = torch.cat([move, corrector.sub_(slack).addcmul_(barrier_curvature, move, value=-1)], 1)
        pairs.add_(change.mul_(step_length(pairs, change, 0.99).mul_(unsolved)).nan_to_num_(0.0, 0.0, 0.0))
    return primal / primal.sum(1, keepdim=True)


def _check_hessians(points: Tensor) -> None:
    batch, count, _ = points.shape
    what = f"Solving {batch:,} problem(s) on {count:,} working rows"
    checks.check_memory(what, 8 * 4 * batch * count**2, "Solve fewer items at once, or use fewer columns.")


def variances(points: Tensor, weights: Tensor) -> Tensor:
    return standardised(points, weights).square().sum(-1)


def in_support(weights: Tensor, scores: Tensor, size: int) -> Tensor:
    """Which of a weight and its slack is the one that vanishes at the optimum."""
    return (size * weights > 1 - scores / size) & (weights > 0)


def curvature(unit: Tensor, real: Tensor, ridge: float = 0.0) -> Tensor:
    """The Hessian of -log det M in the weights of standardised points, with the identity for those not `real`."""
    _check_hessians(unit)
    unit = unit * real.unsqueeze(-1)
    hessian = torch.bmm(unit, unit.mT).square_()
    hessian.diagonal(dim1=1, dim2=2).mul_(1 + ridge).add_(~real)
    return hessian


def polish(points: Tensor, weights: Tensor) -> Tensor:
    """Newton steps on the support alone, which leave exact zeros elsewhere. They are kept only where they help."""
    size, scores = points.shape[-1], variances(points, weights)
    places, real = members(in_support(weights, scores, size))
    support, own = take_rows(points, places), weights.gather(1, places) * real
    for _ in range(_POLISH_STEPS):
        unit = standardised(support, own)
        solve = cholesky_solver(shifted_cholesky(curvature(unit, real, _POLISH_RIDGE)))
        move = solve((unit.square().sum(-1) - size) * real)
        # A step that makes a weight negative is not taken: that row leaves the support instead.
        leaving = real & (own + move <= 0)
        real = real & ~leaving
        own = (own + move * ~leaving.any(1, keepdim=True)) * real
        # The error left is about the square of the relative move.
        if (move.abs() <= 1e-4 * own).all():
            break
    polished = torch.zeros_like(weights).scatter_(1, places, own / own.sum(1, keepdim=True))
    better = variances(points, polished).amax(1, keepdim=True) <= scores.amax(1, keepdim=True) * (1 + 1e-13)
    return torch.where(better, polished, weights)
