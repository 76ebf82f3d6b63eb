"""The cutting planes' master problem, in its dual form: a small quadratic programme over the simplex."""

import math

import torch
from torch import Tensor

_PIVOTS = 6


def improve_mixture(slopes: Tensor, heights: Tensor, mixture: Tensor, scale: Tensor) -> Tensor:
    """Active-set pivots towards the maximum of heights . m - |slopes' m|^2 / 2 over the simplex, from `mixture`.

    Every mixture of cuts gives a bound, and one new cut needs few pivots, so their number is fixed and none waits
    for the host. `slopes` is (batch, cuts, p), and `scale` (batch,) is the size of the objective.
    """
    # A constant changes nothing on the simplex, and makes the matrix definite on affinely independent cuts.
    gram = slopes @ slopes.mT + scale[:, None, None]
    diagonal = gram.diagonal(dim1=1, dim2=2)
    blocked = torch.zeros_like(scale, dtype=torch.bool)[:, None]
    for _ in range(_PIVOTS):
        values = heights - (mixture[:, None] @ slopes @ slopes.mT)[:, 0]
        values = values - (values * mixture).sum(1, keepdim=True)
        active = mixture > 0
        excess, entering = values.masked_fill(active, -math.inf).max(1, keepdim=True)
        free = active.scatter(1, entering, ((excess > 0) & ~blocked) | active.gather(1, entering)).to(gram.dtype)
        system = gram * free[:, None] * free[..., None]
        system.diagonal(dim1=1, dim2=2).add_(diagonal * (1 - free + 1e-14))
        factor = torch.linalg.cholesky_ex(system).L
        ascent, level = torch.cholesky_solve(torch.stack([values * free, free], 2), factor).unbind(2)
        move = (ascent - level * (ascent.sum(1) / level.sum(1))[:, None]).nan_to_num(0.0, 0.0, 0.0)
        room, leaving = torch.where(move < 0, -mixture / move, math.inf).min(1, keepdim=True)
        blocked = room < 1
        mixture = torch.addcmul(mixture, room.clamp(max=1), move).clamp_(min=0)
        mixture.scatter_(1, leaving, mixture.gather(1, leaving) * ~blocked)
        mixture /= mixture.sum(1, keepdim=True)
    return mixture
