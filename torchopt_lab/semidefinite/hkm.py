"""The HKM search direction (Helmberg et al., Kojima et al., Monteiro), with Mehrotra's predictor and corrector.

With r_p = b - A(X), R_d = A*(y) - C - S and Z = S^-1, Newton's equations for a point of the central path are

    A(dX) = r_p,    dS = A*(dy) + R_d,    dX = sym(T - X dS Z) - X.

Eliminating dX and dS leaves one system in the Schur complement M_jk = tr(A_j X A_k Z), which is factored once:

    M dy = A(T - X R_d Z) - b.

The predictor, or affine-scaling direction, has T = 0. The duality measure mu = X . S / n would fall to mu_aff along it,
which sets the centring parameter sigma. The corrector has T = sigma mu Z - dX_aff dS_aff Z. For diagonal blocks this is
Algorithm 14.3 of Nocedal and Wright.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.semidefinite.cone import multiply
from torchopt_lab.semidefinite.constraints import NewtonSystem
from torchopt_lab.semidefinite.problem import DUAL, GAP, PRIMAL, Certificate, Point, Problem

_MEHROTRA_EXPONENT = 3
"""sigma = (mu_aff / mu)^3 after a full predictor step. The exponent falls to 1 as that step shortens."""
_LEAST_FRACTION, _FRACTION_RANGE = 0.9, 0.09
"""The fraction to the boundary rises from 0.9 to 0.99 with the predictor's step length."""
_NEGLIGIBLE_RESIDUAL = 1e-14
"""A relative dual residual below this is rounding, and the products with it are saved."""
_RESIDUAL_PER_GAP, _RESIDUAL_PER_TOL = 0.01, 0.1
"""The primal residual that a step aims for is below both of these shares, so it never decides when to stop."""
_REFINEMENTS = 4
"""The most steps of conjugate gradients on one direction. Each costs about as much as the corrector did."""
_FORCING = 0.1
"""A direction may miss its primal equations by this share of the residual (Nocedal and Wright, Section 7.1)."""


class Iterate(NamedTuple):
    """An interior point, with what has been computed at it."""

    XS: Tensor
    """X and S, stacked as (batch, 2, width) so that one call serves both."""
    y: Tensor
    inverse_factors: list[Tensor]
    """Of X and S, from `Cone.inverse_factors`."""
    certificate: Certificate


class Direction(NamedTuple):
    dXS: Tensor
    dy: Tensor
    fraction_to_boundary: Tensor


class NewtonEquations:
    """Linearised at one iterate, with the Schur complement factored."""

    def __init__(self, problem: Problem, independent: Tensor | None, iterate: Iterate, tol: float) -> None:
        self._problem, self._iterate, self._tol = problem, iterate, tol
        cone, A, X = problem.cone, problem.A, iterate.XS[:, :1]
        factors_of_S = (both.unflatten(0, (len(X), 2, -1))[:, 1].flatten(0, 1) for both in iterate.inverse_factors)
        Z = cone.join([multiply(factor.mT, factor) for factor in factors_of_S], X)
        self._X, self._Z = X, Z
        self._schur = NewtonSystem(A.schur(X, Z), independent)
        self._affine_rhs, self._dual_residual = -problem.b, iterate.certificate.dual_residual
        if (iterate.certificate.errors[:, DUAL] > _NEGLIGIBLE_RESIDUAL).any():
            self._affine_rhs.sub_(A.apply(cone.product(X, self._dual_residual, Z)))
        else:
            self._dual_residual = self._dual_residual.new_zeros(())

    def direction(self, active: Tensor) -> Direction:
        """Mehrotra's direction, refined for the items that are `active`."""
        cone, iterate = self._problem.cone, self._iterate
        affine, second_order = self._predictor()
        affine_lengths = step_lengths(cone.lowest_eigenvalue(iterate.inverse_factors, affine).neg_())
        shorter_length = affine_lengths.amin(1, keepdim=True)

        complementarity = iterate.certificate.complementarity.view(-1, 1, 1)
        X_affine, S_affine = torch.addcmul(iterate.XS, affine_lengths, affine).chunk(2, 1)
        reduction = X_affine.bmm(S_affine.mT).div_(complementarity).clamp_(0, 1)
        exponent = shorter_length.square().mul_(_MEHROTRA_EXPONENT).clamp_(min=1)
        sigma = reduction.pow_(exponent)

        T = second_order.neg_().addcmul_(sigma.mul_(complementarity), self._Z, value=1 / cone.order)
        dX, dy, dS = self._corrector(T, active)
        fraction = shorter_length.mul_(_FRACTION_RANGE).add_(_LEAST_FRACTION)
        return Direction(torch.cat([dX, dS], 1).nan_to_num_(0, 0, 0), dy.nan_to_num_(0, 0, 0), fraction)

    def _predictor(self) -> tuple[Tensor, Tensor]:
        """(dX, dS) for T = 0, and the second-order term dX dS Z."""
        cone, X = self._problem.cone, self._X
        dS = self._problem.A.adjoint(self._schur.solve(self._affine_rhs)).add_(self._dual_residual)
        dS_Z = cone.product(dS, self._Z)
        dX = cone.symmetric(cone.product(X, dS_Z)).add_(X).neg_()
        return torch.cat([dX, dS], 1), cone.product(dX, dS_Z)

    def _corrector(self, T: Tensor, active: Tensor) -> Point:
        cone, A, X = self._problem.cone, self._problem.A, self._X
        remaining = self._remaining_residual()
        dy = self._schur.solve(A.apply(T).add_(self._affine_rhs).add_(remaining))
        dS = A.adjoint(dy).add_(self._dual_residual)
        dX = cone.symmetric(T.sub_(cone.product(X, cone.product(dS, self._Z)))).sub_(X)
        step = Point(dX, dy, dS)
        self._refine_(step, self._iterate.certificate.primal_residual - remaining, active)
        return step

    def _remaining_residual(self) -> Tensor:
        """What a full step is to leave of r_p. Where X has no interior, removing all would drive y to infinity."""
        certificate = self._iterate.certificate
        primal_error, gap = certificate.errors[:, PRIMAL, None, None], certificate.errors[:, GAP, None, None]
        harmless = (_RESIDUAL_PER_GAP * gap).clamp_(max=_RESIDUAL_PER_TOL * self._tol)
        return certificate.primal_residual * harmless.div_(primal_error).nan_to_num_(0).clamp_(max=1)

    def _refine_(self, step: Point, rhs: Tensor, active: Tensor) -> None:
        """Brings A(dX) to `rhs` by conjugate gradients, with the inexact factorisation as the preconditioner.

        It is not `linalg`'s routine, because dX and dS must take the same increments as dy: forming them again from
        dy would bring back the rounding that this removes.
        """
        problem, cone, A = self._problem, self._problem.cone, self._problem.A
        allowed = self._iterate.certificate.errors[:, PRIMAL].clamp(min=self._tol).mul_(_FORCING)
        residual = A.apply(step.X).sub_(rhs)
        previous: tuple[Tensor, Tensor] | None = None
        for _ in range(_REFINEMENTS):
            inexact = (problem.primal_error(residual) > allowed).logical_and_(active)
            if not inexact.any():
                return
            search_y = self._schur.solve(residual)
            squared_norm = search_y.bmm(residual.mT)
            if previous is not None:
                previous_search, previous_norm = previous
                beta = (squared_norm / previous_norm).nan_to_num_(0, 0, 0)
                search_y = search_y + beta * previous_search
            previous = search_y, squared_norm
            search_S = A.adjoint(search_y)
            search_X = cone.symmetric(cone.product(self._X, cone.product(search_S, self._Z)))
            image = A.apply(search_X)
            alpha = (squared_norm / search_y.bmm(image.mT)).where(inexact.view(-1, 1, 1), 0.0)
            step.X.addcmul_(alpha, search_X, value=-1)
            step.y.addcmul_(alpha, search_y)
            step.S.addcmul_(alpha, search_S)
            residual.addcmul_(alpha, image, value=-1)


def step_lengths(inverse_limits: Tensor) -> Tensor:
    """The ratio test: min(1, limit) from 1 / limit, which is negative where nothing limits the step."""
    return inverse_limits.nan_to_num_(torch.inf).clamp_(min=1).reciprocal_()
