"""Mehrotra's predictor-corrector method (Nocedal and Wright, sections 14.2 and 16.6), as a start for small problems.

A batch waits for its slowest item, and this method takes about a dozen steps for any. It solves the hinge smoothed
over a narrow width h, so that Newton's method only has to confirm the margin rows. In the terms of `problem.py`, let
e be each row's loss and s its surplus over the margin, with multipliers c (1 - u) and c u. The central path is

    R x = Z'(c u),    Z x - 1 + h u = s - e,    u s = (1 - u) e = mu,    u, 1 - u, s, e > 0.

Newton's equations for it, with the targets t_s = mu / u and t_e = mu / (1 - u), reduce to the normal equations

    (R + Z' diag(c D) Z) dx = Z'(c (u + D r)) - R x,    du = D (r - Z dx),
    ds = t_s - s - (s / u) du,    de = t_e - e + (e / (1 - u)) du,

where D = 1 / (h + s / u + e / (1 - u)) and r = 1 - Z x - h u + t_s - t_e.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.linalg.cholesky import cholesky_solver, shifted_cholesky
from torchopt_lab.svm.problem import Problem

WIDTH = 1e-4
"""h: narrow enough that the active rows are usually the margin rows, and it keeps D below 1 / h."""
_MOST_STEPS = 25
"""About twice the usual number. An item that needs more is left to Newton's method."""
_CONVERGED = 1e-13
"""A duality measure far below h^2, at which it is clear on which piece of the hinge each row lies."""
_FIRST_MULTIPLIER, _FIRST_SLACK = 0.5, 2.0
"""The middle of u's range, and the slacks that then put the start on u s = (1 - u) e = 1."""
_LEAST_MARGIN, _MOST_MARGIN = 1e-5, 5e-3
"""A step stops about this part short of the boundary: less as mu falls, so that the end is superlinear."""


class _Variables(NamedTuple):
    """An iterate, or a search direction."""

    point: Tensor
    """x, as (batch, 1, p + 1)."""
    multipliers: Tensor
    """u above 1 - u, as (batch, 2, n)."""
    slacks: Tensor
    """Their complements, s above e."""


class _NormalEquations:
    """Factored once at an iterate, for both the predictor and the corrector."""

    def __init__(self, transposed: Tensor, costs: Tensor, ridge: Tensor, signs: Tensor, iterate: _Variables) -> None:
        self._transposed, self._costs, self._signs, self._slacks = transposed, costs, signs, iterate.slacks
        self._u = iterate.multipliers[:, :1]
        self._ratios = iterate.slacks / iterate.multipliers
        self._scaling = self._ratios.sum(1, keepdim=True).add_(WIDTH).reciprocal_()
        matrix = (transposed * (costs * self._scaling)) @ transposed.mT
        matrix.diagonal(0, 1, 2).add_(ridge)
        self._solve = cholesky_solver(shifted_cholesky(matrix))
        self._residual = 1 - iterate.point @ transposed - WIDTH * self._u
        self._penalty_gradient = ridge * iterate.point

    def direction(self, targets: Tensor) -> _Variables:
        """For t_s above t_e."""
        residual = self._residual + targets[:, :1] - targets[:, 1:]
        duals = self._costs * self._u.addcmul(residual, self._scaling)
        rhs = duals @ self._transposed.mT - self._penalty_gradient
        d_point = self._solve(rhs[:, 0])[:, None]
        d_multipliers = (residual - d_point @ self._transposed) * self._scaling * self._signs
        d_slacks = (targets - self._slacks).addcmul_(self._ratios, d_multipliers, value=-1)
        return _Variables(d_point, d_multipliers, d_slacks)


def solve(problem: Problem) -> tuple[Tensor, Tensor]:
    """The points, and which of them converged. All the rows must be in this process."""
    centred = torch.cat([block.columns for block in problem.blocks], -1) - problem.center[..., None]
    with_intercept = torch.nn.functional.pad(centred, (0, 0, 0, 1), value=float(problem.fit_intercept))
    transposed = with_intercept * problem.signs[:, None]
    batch, size, count = transposed.shape
    # An intercept that is not fitted is in no row, so only a penalty keeps the matrix definite.
    ridge = problem.penalised if problem.fit_intercept else torch.ones_like(problem.penalised)
    costs, signs_of_du = problem.costs[:, None], transposed.new_tensor([[1.0], [-1.0]])

    multipliers = transposed.new_full((batch, 2, count), _FIRST_MULTIPLIER)
    iterate = _Variables(transposed.new_zeros(batch, 1, size), multipliers, torch.full_like(multipliers, _FIRST_SLACK))
    mu = _duality_measure(iterate.multipliers, iterate.slacks)
    for _ in range(_MOST_STEPS):
        equations = _NormalEquations(transposed, costs, ridge, signs_of_du, iterate)
        affine = equations.direction(torch.zeros_like(multipliers))
        length = _step_length(iterate, affine, 1.0)
        mu_affine = _duality_measure(
            iterate.multipliers.addcmul(length, affine.multipliers), iterate.slacks.addcmul(length, affine.slacks)
        )
        # The corrector aims at sigma mu, with sigma = (mu_affine / mu)^3, less the predictor's second-order error.
        products = mu_affine**3 / mu**2 - affine.multipliers * affine.slacks
        direction = equations.direction(products / iterate.multipliers)
        length = _step_length(iterate, direction, 1 + mu.sqrt().clamp(_LEAST_MARGIN, _MOST_MARGIN))
        running = mu > _CONVERGED
        pairs = zip(iterate, direction, strict=True)
        iterate = _Variables(*(torch.where(running, old.addcmul(length, change), old) for old, change in pairs))
        mu = _duality_measure(iterate.multipliers, iterate.slacks)
        if not (mu > _CONVERGED).any():
            break
    point = iterate.point[:, 0]
    return point, (mu.flatten() <= _CONVERGED) & point.isfinite().all(1)


def _duality_measure(multipliers: Tensor, slacks: Tensor) -> Tensor:
    """mu, the mean complementarity."""
    return (multipliers * slacks).mean((1, 2), keepdim=True)


def _step_length(iterate: _Variables, direction: _Variables, margin: Tensor | float) -> Tensor:
    """The longest step, up to 1, that could be `margin` times as long before a multiplier or a slack is negative."""
    rates = torch.minimum(direction.multipliers / iterate.multipliers, direction.slacks / iterate.slacks)
    return 1 / (rates.amin((1, 2), keepdim=True) * -margin).clamp(min=1)
