"""Finding the constraints that the others imply, or contradict."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.semidefinite.constraints import NewtonSystem
from torchopt_lab.semidefinite.problem import Problem
from torchopt_lab.semidefinite.schur import CHUNK

_SHIFT = 1e-13
_SUSPECT_PIVOT = 1e-4


class Dependence(NamedTuple):
    kept: Tensor | None = None
    """(batch, 1, m); None if all are."""
    ray: Tensor | None = None
    """(batch, 1, m): y with A*(y) = 0 and b . y < 0 where the equations contradict each other, and zero elsewhere."""


def find_dependence(problem: Problem, noise: float) -> Dependence:
    """`noise` is the relative error in the data, within which a combination of constraints counts as zero."""
    gram, scales, A = problem.gram, problem.row_scales, problem.A
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    factor = NewtonSystem(gram + _SHIFT * identity, None).factor
    suspect = ~(factor.diagonal(dim1=1, dim2=2)[:, None] > _SUSPECT_PIVOT)
    if not suspect.any():
        return Dependence()
    # A Gram matrix squares the distance from the others' span, so each suspect is tried on the constraints themselves.
    others = NewtonSystem(gram, ~suspect)
    kept, ray, worst = torch.ones_like(suspect), torch.zeros_like(problem.b), gram.new_zeros(len(gram), 1)
    for rows in suspect.any(0)[0].nonzero()[:, 0].split(max(CHUNK // problem.C.numel(), 1)):
        weights = identity[rows] * scales
        for _ in range(2):
            weights = weights - others.solve(A.apply(A.adjoint(weights)) * scales) * scales
        size = (weights / scales).norm(dim=-1)
        implied = suspect[:, 0, rows] & (A.adjoint(weights).norm(dim=-1) <= noise * size)
        kept[:, 0, rows] = ~implied
        mismatch = (weights * problem.b).sum(-1)
        relative = mismatch.abs() / (size * (problem.b * scales).norm(dim=-1))
        largest, place = relative.where(implied & (relative > 10 * noise), 0.0).max(1, keepdim=True)
        candidate = (weights * -mismatch.sign()[..., None]).take_along_dim(place[..., None], 1)
        ray, worst = candidate.where((largest > worst)[..., None], ray), torch.maximum(largest, worst)
    return Dependence(kept, ray if worst.any() else None)
