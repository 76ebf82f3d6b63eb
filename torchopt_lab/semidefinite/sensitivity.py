"""The optimality conditions, linearised in the eigenvectors of X - S. They polish a solution and differentiate it.

With X - S = Q Diag(w) Q', take the positive x and s with x - s = w and x s = mu. Then X S = mu I holds to first order
under dX = -D(dS), where

    D(Z) = Q [O * (Q'ZQ)] Q',    O_ij = (x_i + x_j) / (s_i + s_j).
"""

import torch
from torch import Tensor

from torchopt_lab.semidefinite.constraints import NewtonSystem
from torchopt_lab.semidefinite.problem import Point, Problem, dot, norm
from torchopt_lab.semidefinite.schur import CHUNK

_LEAST_MU = 1e-11
"""D spans 1 / mu to mu, so below this its rounding would outweigh the smoothing."""
_POLISHING_OPERATIONS = 2e6
"""For each problem; beyond it, polishing would cost more than a few steps of the solve."""


class Sensitivity:
    """The pair with XS = mu I that has this X - S, and the map D with dX = -D(dS) that keeps XS as it is."""

    def __init__(self, problem: Problem, X: Tensor, S: Tensor, mu: Tensor | None = None) -> None:
        """`mu` is relative, and by default the pair's own."""
        self._problem = problem
        # X and S are brought to one size first, or the smaller would be lost in their difference.
        self._primal = torch.maximum(norm(X), problem.primal_unit).view(-1, 1, 1)
        self._dual = torch.maximum(norm(S), problem.dual_unit).view(-1, 1, 1)
        X, S = X / self._primal, S / self._dual
        self.mu = (dot(X, S) / problem.cone.order).clamp(min=_LEAST_MU) if mu is None else mu
        self.unit = (self._primal / self._dual).flatten()
        product = self.mu.view(-1, 1, 1, 1)
        self._spectra = []
        for group in problem.cone.groups:
            differences, basis = torch.linalg.eigh(group.of(X - S))
            larger = (differences.abs() + (differences.square() + 4 * product).sqrt()) / 2
            # The smaller root comes from the product, since its own formula would cancel.
            smaller = product / larger
            x, s = larger.where(differences > 0, smaller), larger.where(differences <= 0, smaller)
            self._spectra.append((basis, x[..., None, :], s[..., None, :]))

    def __call__(self, points: Tensor) -> Tensor:
        images = []
        for group, (Q, x, s) in zip(self._problem.cone.groups, self._spectra, strict=True):
            rotated = (Q.mT @ group.of(points) @ Q).mul_((x + x.mT) / (s + s.mT))
            images.append((Q @ rotated @ Q.mT).flatten(2))
        return torch.cat(images, 2).mul_(self.unit.view(-1, 1, 1))

    def centred(self, y: Tensor) -> Point:
        X = torch.cat([(Q * x @ Q.mT).flatten(2) for Q, x, _ in self._spectra], 2) * self._primal
        S = torch.cat([(Q * s @ Q.mT).flatten(2) for Q, _, s in self._spectra], 2) * self._dual
        return Point(self._problem.cone.symmetric(X), y, self._problem.cone.symmetric(S))

    def system(self, independent: Tensor | None) -> NewtonSystem:
        """Of the matrix A_j . D(A_k)."""
        A, C = self._problem.A, self._problem.C
        selectors = torch.eye(self._problem.b.shape[-1], dtype=C.dtype, device=C.device).expand(len(C), -1, -1)
        chunks = selectors.split(max(CHUNK // C.numel(), 1), 1)
        if len(chunks) > 1:
            return NewtonSystem(torch.cat([A.apply(self(A.adjoint(rows))) for rows in chunks], 1), independent)
        # With all the constraints at hand in the eigenvectors' basis, none has to be rotated back.
        rows, matrix = A.adjoint(selectors), C.new_zeros(selectors.shape)
        for group, (Q, x, s) in zip(self._problem.cone.groups, self._spectra, strict=True):
            rotated = _rotated(group.of(rows).transpose(1, 2), Q[:, 0])
            rotated.mul_(((x + x.mT) / (s + s.mT)).sqrt_().transpose(1, 2))
            flat = rotated.transpose(1, 2).flatten(2)
            matrix.baddbmm_(flat, flat.mT)
        return NewtonSystem(matrix.mul_(self.unit.view(-1, 1, 1)), independent)


def _rotated(matrices: Tensor, Q: Tensor) -> Tensor:
    """Q' M Q for symmetric M (batch, blocks, c, q, q). One above the other, they take one product on each side."""
    half = (matrices.flatten(2, 3) @ Q).view(matrices.shape)
    return (half.mT.flatten(2, 3) @ Q).view(matrices.shape)


def polished(problem: Problem, independent: Tensor | None, point: Point, tol: float) -> Point:
    """One Newton step onto the central path, for small problems, independent where it too meets the tolerance.

    Off the path, a gap of 1e-8 leaves an error of about its square root in X. On it, the error is that of the gap.
    """
    operations = problem.b.shape[-1] * sum(group.blocks * group.order**3 for group in problem.cone.groups)
    if operations > _POLISHING_OPERATIONS:
        return point
    solved = problem.certify(point).error <= tol
    if not solved.any():
        return point
    inside = point.where(solved, Point(problem.identity, torch.zeros_like(point.y), problem.identity))
    D = Sensitivity(problem, inside.X, inside.S)
    X, y, S = centred = D.centred(inside.y)
    residuals = problem.certify(centred)
    dy = -D.system(independent).solve(problem.A.apply(D(residuals.dual_residual)) + residuals.primal_residual)
    dS = problem.A.adjoint(dy) + residuals.dual_residual
    X, S = (X - D(dS)).nan_to_num(0, 0, 0), (S + dS).nan_to_num(0, 0, 0)
    better = Sensitivity(problem, X, S, D.mu).centred(y + dy)
    return better.where(solved & (problem.certify(better).error <= tol), point)
