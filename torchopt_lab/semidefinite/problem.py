"""A batch of semidefinite programs, and the one test of how nearly a point solves them.

    maximise C . X    subject to  A(X) = b,           X positive semidefinite
    minimise b . y    subject to  A*(y) - C = S,      S positive semidefinite

A(X) lists the A_k . X, and A*(y) = sum_k y_k A_k. A point is optimal when both residuals and the gap vanish. A ray with
A*(y) = S and b . y < 0 proves that no X is feasible, and one with A(X) = 0 and C . X > 0 that no y is (Farkas' lemma).
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.semidefinite.cone import Cone
from torchopt_lab.semidefinite.constraints import Constraints

RAY_TOLERANCE = 1e-8
"""How nearly a ray must meet its equations, in the data's units: the default tolerance of a solution."""
_ROUNDING = 1e-12
"""Relative to its parts, what the diagonal of A*(y) - C may gain so that a singular slack still has a factor."""

PRIMAL, DUAL, GAP = range(3)
"""The columns of `Certificate.errors` that measure optimality."""
OPTIMALITY, RAYS = slice(None, 3), slice(3, None)
"""Those three columns, and the two that measure rays."""


class Point(NamedTuple):
    """Flat X and S (batch, 1, width), and y (batch, 1, m)."""

    X: Tensor
    y: Tensor
    S: Tensor

    def where(self, chosen: Tensor, other: "Point") -> "Point":
        mask = chosen.view(-1, 1, 1)
        return Point(*(torch.where(mask, own, others) for own, others in zip(self, other, strict=True)))


class Certificate(NamedTuple):
    objective: Tensor
    dual_objective: Tensor
    complementarity: Tensor
    """X . S"""
    primal_residual: Tensor
    """b - A(X)"""
    dual_residual: Tensor
    """A*(y) - C - S"""
    errors: Tensor
    """(batch, 5): the relative primal residual, dual residual and gap; and how far y, then X, is from being a ray."""
    error: Tensor
    """The largest of the first three."""

    @property
    def rays(self) -> Tensor:
        """(batch, 2): whether the point proves that no X, or that no y, is feasible."""
        return self.errors[:, RAYS] < RAY_TOLERANCE

    def bound(self, tol: float) -> Tensor:
        """b . y where y seems feasible. This is for showing progress; `Problem.bound` is the check."""
        feasible = (self.errors[:, DUAL] <= RAY_TOLERANCE) | (self.error <= tol)
        return self.dual_objective.where(feasible, torch.inf)


def norm(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=(1, 2))


def dot(left: Tensor, right: Tensor) -> Tensor:
    return left.bmm(right.mT).view(-1)


class Problem:
    """Maximise C . X subject to A(X) = b and X in the cone, with C (batch, 1, width) and b (batch, 1, m)."""

    def __init__(self, cone: Cone, C: Tensor, A: Constraints, b: Tensor) -> None:
        self.cone, self.C, self.A, self.b = cone, C, A, b
        self.identity = cone.identity().expand_as(C)
        gram = A.gram(self.identity)
        self.row_scales = _or_one(gram.diagonal(dim1=1, dim2=2)[:, None]).rsqrt()
        self.gram = gram * self.row_scales * self.row_scales.mT
        """Of the constraints scaled to unit norm."""
        self.primal_unit = _or_one((b * self.row_scales).abs().amax((1, 2)))
        """The size that the data suggest for an entry of X."""
        self.dual_unit = _or_one(C.abs().amax((1, 2)))
        """Likewise for S."""
        # The customary 1 + |.| would pass any point once the data are tiny, so the 1 shrinks with their units.
        self._gap_floor = (self.primal_unit * self.dual_unit).clamp(max=1)
        self._dual_size = norm(C) + self.dual_unit.clamp(max=1)
        as_written, at_unit_norm = 1 + norm(b), self.primal_unit + norm(b * self.row_scales)
        self._primal_weights = torch.maximum(
            1 / as_written.view(-1, 1, 1), self.row_scales / at_unit_norm.view(-1, 1, 1)
        )
        self._one = torch.ones_like(self.primal_unit)
        self._ray_weights = self.row_scales * self.dual_unit.view(-1, 1, 1)

    def select(self, items: Tensor) -> "Problem":
        """These items of the batch alone."""
        part = copy.copy(self)
        vars(part).update({name: value[items] for name, value in vars(self).items() if isinstance(value, Tensor)})
        part.A = self.A.select(items)
        return part

    def primal_error(self, residual: Tensor) -> Tensor:
        """With each constraint as it was written or at unit norm, whichever is stricter."""
        return norm(residual * self._primal_weights)

    def bound(self, point: Point, certificate: Certificate, tol: float) -> Tensor:
        """b . y where the point is optimal or A*(y) - C has a Cholesky factor, and infinity elsewhere.

        A small dual residual is not enough, since it counts in proportion to an X that has not been found.
        """
        valid = certificate.error <= tol
        if not valid.all():
            total = self.A.adjoint(point.y)
            slack = total - self.C + _ROUNDING * self.identity * (total.abs() + self.C.abs())
            _, indefinite = self.cone.inverse_factors(slack)
            valid = valid | ~indefinite[:, 0]
        return certificate.dual_objective.where(valid, torch.inf)

    def certify(self, point: Point) -> Certificate:
        """For X and S that are positive semidefinite."""
        X, y, S = point
        image, excess = self.A.apply(X), self.A.adjoint(y).sub_(S)
        primal_residual, dual_residual = self.b - image, excess - self.C
        objective, dual_objective, complementarity = dot(self.C, X), dot(self.b, y), dot(X, S)
        errors = [
            self.primal_error(primal_residual),
            norm(dual_residual),
            torch.maximum((objective - dual_objective).abs_(), complementarity),
            norm(excess).mul_(self.primal_unit),
            norm(image.mul_(self._ray_weights)),
        ]
        size = objective.abs().add_(dual_objective.abs()).add_(self._gap_floor)
        sizes = [self._one, self._dual_size, size, dual_objective.neg(), objective]
        # A ray needs b . y < 0, or C . X > 0. With the other sign its size counts as zero, and its error as infinite.
        relative = torch.stack(errors, 1).div_(torch.stack(sizes, 1).relu_())
        relative.abs_().nan_to_num_(torch.inf, torch.inf)
        return Certificate(
            objective,
            dual_objective,
            complementarity,
            primal_residual,
            dual_residual,
            relative,
            relative[:, OPTIMALITY].amax(1),
        )


def _or_one(sizes: Tensor) -> Tensor:
    return sizes.where(sizes > 0, 1.0)
