"""Finding the constraints that the others imply, or contradict."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.semidefinite.constraints import NewtonSystem
from torchopt_lab.semidefinite.problem import Problem
from torchopt_lab.semidefinite.schur import CHUNK

_SHIFT = 1e-13
"""Added to the Gram matrix's unit diagonal, so that a singular one has a factor too."""
_SUSPECT_PIVOT = 1e-4
"""A pivot is a constraint's distance from the span of the earlier ones, but is blurred by sqrt(_SHIFT) = 3e-7."""
_FLOAT64_NOISE, _NARROW_NOISE = 1e-11, 2 * torch.finfo(torch.float32).eps
"""The relative error in the data, within which a combination of constraints counts as zero."""
_CONTRADICTION = 10
"""That combination of the right-hand sides must exceed the noise this many times to prove infeasibility."""
_PROJECTIONS = 2
"""As in Gram-Schmidt, a second projection removes what rounding left of the first."""


class Dependence(NamedTuple):
    consistent: Tensor
    """(batch): where the equations A(X) = b have a solution."""
    independent: Tensor | None = None
    """(batch, 1, m): the constraints that the others do not imply. None stands for all of them."""
    ray: Tensor | None = None
    """(batch, 1, m): y with A*(y) = 0 and b . y < 0 where the equations contradict each other, and zero elsewhere."""


def find_dependence(problem: Problem, dtype: torch.dtype) -> Dependence:
    """`dtype` is the one that the data came in."""
    noise = _FLOAT64_NOISE if dtype == torch.float64 else _NARROW_NOISE
    gram, scales, A = problem.gram, problem.row_scales, problem.A
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    factor = NewtonSystem(gram + _SHIFT * identity, None).factor
    suspect = ~(factor.diagonal(dim1=1, dim2=2)[:, None] > _SUSPECT_PIVOT)
    if not suspect.any():
        return Dependence(suspect.new_ones(len(gram)))
    # A Gram matrix squares the distance from the others' span, so each suspect is tried on the constraints themselves.
    others = NewtonSystem(gram, ~suspect)
    independent, ray, worst = torch.ones_like(suspect), torch.zeros_like(problem.b), gram.new_zeros(len(gram), 1)
    suspects = suspect.any(0)[0].nonzero()[:, 0]
    for rows in suspects.split(max(CHUNK // problem.C.numel(), 1)):
        # For each suspect, the multipliers of itself less its projection on the others.
        weights = identity[rows] * scales
        for _ in range(_PROJECTIONS):
            weights = weights - others.solve(A.apply(A.adjoint(weights)) * scales) * scales
        size = (weights / scales).norm(dim=-1)
        implied = suspect[:, 0, rows] & (A.adjoint(weights).norm(dim=-1) <= noise * size)
        independent[:, 0, rows] = ~implied
        mismatch = (weights * problem.b).sum(-1)
        relative = mismatch.abs() / (size * (problem.b * scales).norm(dim=-1))
        contradicts = implied & (relative > _CONTRADICTION * noise)
        largest, place = relative.where(contradicts, 0.0).max(1, keepdim=True)
        candidate = (weights * -mismatch.sign()[..., None]).take_along_dim(place[..., None], 1)
        ray = candidate.where((largest > worst)[..., None], ray)
        worst = torch.maximum(largest, worst)
    return Dependence(~ray.any(2)[:, 0], independent, ray if worst.any() else None)
