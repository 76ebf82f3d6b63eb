"""The cutting planes' master problem in its dual form, by an active-set method (Nocedal and Wright, section 16.5).

    maximise  offsets . u - |slopes' u|^2 / 2    over the cuts' multipliers u >= 0 with sum 1.

A pivot frees the most violated cut, solves on the free cuts with the sum held at 1, and steps as far as u >= 0 allows.
"""

import math

import torch
from torch import Tensor

_PIVOTS = 6
"""Any u gives a bound, and one new cut needs few pivots, so their number is fixed and none waits for the host."""
_SHIFT = 1e-14
"""About fifty roundings of the diagonal, for cuts that are affinely dependent."""


def improve_multipliers(slopes: Tensor, offsets: Tensor, multipliers: Tensor, scale: Tensor) -> Tensor:
    """A few pivots from `multipliers`. `slopes` is (batch, cuts, p), and `scale` (batch,) the objective's size."""
    # A constant changes nothing on the simplex, and makes the matrix definite on affinely independent cuts.
    gram = slopes @ slopes.mT + scale[:, None, None]
    diagonal = gram.diagonal(dim1=1, dim2=2)
    blocked = torch.zeros_like(scale, dtype=torch.bool)[:, None]
    for _ in range(_PIVOTS):
        gradient = offsets - (multipliers[:, None] @ slopes @ slopes.mT)[:, 0]
        reduced = gradient - (gradient * multipliers).sum(1, keepdim=True)
        positive = multipliers > 0
        violation, entering = reduced.masked_fill(positive, -math.inf).max(1, keepdim=True)
        # After a blocked step, the smaller set is solved before another cut enters.
        enters = ((violation > 0) & ~blocked) | positive.gather(1, entering)
        free = positive.scatter(1, entering, enters).to(gram.dtype)

        system = gram * free[:, None] * free[..., None]
        system.diagonal(dim1=1, dim2=2).add_(diagonal * (1 - free + _SHIFT))
        factor = torch.linalg.cholesky_ex(system).L
        unconstrained, normal = torch.cholesky_solve(torch.stack([reduced * free, free], 2), factor).unbind(2)
        direction = unconstrained - normal * (unconstrained.sum(1) / normal.sum(1))[:, None]
        direction = direction.nan_to_num(0.0, 0.0, 0.0)

        longest, leaving = torch.where(direction < 0, -multipliers / direction, math.inf).min(1, keepdim=True)
        blocked = longest < 1
        multipliers = torch.addcmul(multipliers, longest.clamp(max=1), direction).clamp_(min=0)
        multipliers.scatter_(1, leaving, multipliers.gather(1, leaving) * ~blocked)
        multipliers /= multipliers.sum(1, keepdim=True)
    return multipliers
