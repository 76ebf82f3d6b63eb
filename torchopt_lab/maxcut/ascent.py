"""Maximising <V, DV> over unit rows, by a shifted power iteration with heavy-ball momentum.

A shift just large enough to keep the iteration stable takes the place of a line search, so a product with D, two
normalisations and two additions are the whole iteration.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.maxcut.problem import Costs, row_dot, unit_rows_

PRODUCTS = 16
"""Iterations between looks at the objective."""
_MOMENTUM_DELAY = 10
"""The momentum at age t is t / (t + this)."""
_FIRST_DAMPING = 0.55
"""Just over half of the curvature bound, which is the edge of stability."""


class Iterate(NamedTuple):
    V: Tensor
    previous: Tensor
    y: Tensor
    """rowdot(DV, V), whose sum is the objective less the trace."""
    slope: Tensor
    """The gradient's norm, relative to that of DV."""
    age: Tensor
    """(batch, 1, 1): the iterations that the momentum has had to build."""
    damping: Tensor


class Ascent:
    def __init__(self, costs: Costs, reach: Tensor) -> None:
        """`reach` (batch, 1, 1) times the row sums of |D| must bound -D from above."""
        self._costs, self._reach = costs, reach * costs.metric
        self._offsets = torch.arange(1, PRODUCTS + 1, dtype=reach.dtype, device=reach.device).view(-1, 1, 1, 1)
        # In units of the largest row sum, so that squares neither overflow nor vanish.
        self._unit = costs.radii.amax(1, keepdim=True).clamp(min=torch.finfo(reach.dtype).tiny)

    def begin(self, V: Tensor) -> Iterate:
        age = V.new_zeros(len(V), 1, 1)
        return Iterate(V, V, *self._examine(V), age, age + _FIRST_DAMPING)

    def advance(self, iterate: Iterate) -> Iterate:
        V, previous, multipliers = iterate.V, iterate.previous, iterate.y.clamp(min=0)
        shift = iterate.damping * (self._reach + multipliers) - multipliers
        ages = iterate.age + self._offsets
        for stride in 1 + ages / (ages + _MOMENTUM_DELAY):
            plain = unit_rows_(self._costs.times(V).addcmul_(shift, V))
            previous, V = V, unit_rows_(torch.lerp(previous, plain, stride, out=plain))
        y, slope = self._examine(V)
        overshot = (y - iterate.y).sum(1, keepdim=True) < -1e-15 * self._costs.weight.view(-1, 1, 1)
        # A fall with next to no momentum means that the shift is too small.
        damping = (iterate.damping + 0.1 * (overshot & (iterate.age <= PRODUCTS))).clamp(max=1)
        return Iterate(V, V.where(overshot, previous), y, slope, ages[-1].where(~overshot, ages[-1] / 2), damping)

    def _examine(self, V: Tensor) -> tuple[Tensor, Tensor]:
        DV = self._costs.times(V)
        y = row_dot(DV, V)
        size = torch.linalg.vector_norm(DV.div_(self._unit), dim=(1, 2))
        gradient = torch.linalg.vector_norm(DV.addcmul_(y / self._unit, V, value=-1), dim=(1, 2))
        return y, gradient / size.clamp(min=1e-100)
