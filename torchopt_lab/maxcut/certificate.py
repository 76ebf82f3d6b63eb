"""Upper bounds: any y for which Diag(y) - D is positive semidefinite gives trace C + sum(y)."""

import math

import torch
from scipy.linalg import eigh_tridiagonal
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.linalg.lanczos import tridiagonalise
from torchopt_lab.maxcut.envelope import Envelope
from torchopt_lab.maxcut.problem import Costs, total

_MAX_LANCZOS_STEPS = 5000
"""A backstop. The steps that an accuracy needs grow as its inverse square root."""
_ROUNDING = 1e-14
"""The least shift that outweighs the rounding in a Cholesky factorisation."""


class Certifier:
    """Makes y feasible by adding a multiple of the row sums of |D|, which suits weights of uneven sizes.

    Feasibility is proved by a Cholesky factorisation. Where that would be too large it is `estimated` by Lanczos.
    """

    def __init__(self, costs: Costs, seed: int) -> None:
        self._costs = costs
        self._envelope = None if costs.entries is None else Envelope(*costs.entries, costs.order)
        self.estimated = self._envelope is not None and not self._envelope.affordable
        self._start = randomness.normal(randomness.stream(seed, 0), (costs.order,), costs.radii)

    def within(self, y: Tensor, excess: Tensor) -> Tensor:
        """A feasible point whose sum is at most `excess` above y's, or else the row sums, which always are feasible."""
        costs = self._costs
        shift = (excess / costs.weight).nan_to_num(0, 0).view(-1, 1, 1).clamp(_ROUNDING, 2)
        if self.estimated:
            return self.repair(y, float(shift))
        shifted = y + shift * costs.radii
        return shifted.where(self._is_feasible(shifted), costs.radii)

    def repair(self, y: Tensor, resolution: float) -> Tensor:
        """A feasible point with nearly the least shift, found to about this resolution."""
        radii = self._costs.radii
        steps = min(math.ceil(10 / math.sqrt(max(resolution, 1e-12))), _MAX_LANCZOS_STEPS, 3 * self._costs.order)
        shift = (-self.lowest(y, steps)).clamp(min=0) + _ROUNDING
        # Gershgorin's theorem ends this at the latest.
        while not self.estimated and not (done := self._is_feasible(y + shift * radii) | ~(shift < 4)).all():
            shift = shift.where(done, 2 * shift + 0.1 * resolution)
        return self.better((y + shift * radii).where(shift < 4, radii), radii)

    def lowest(self, y: Tensor, steps: int, sign: int = 1) -> Tensor:
        """The lowest Ritz value of Diag(y) - sign D relative to the row sums, less its residual, as (batch, 1, 1)."""
        costs = self._costs
        scales, diagonal = costs.metric.rsqrt().mT, (y / costs.metric).mT

        def apply(rows: Tensor) -> Tensor:
            return (diagonal * rows).addcmul_(scales, costs.times((scales * rows).mT).mT, value=-sign)

        alphas, betas = (part.cpu().numpy() for part in tridiagonalise(apply, self._start.expand_as(scales), steps))
        estimates = []
        for alpha, beta in zip(alphas, betas, strict=True):
            # A residual flares up whenever a copy of its eigenvalue is forming, so several lengths are tried.
            pairs = []
            for length in sorted({math.ceil(steps * share / 10) for share in range(7, 11)}):
                values, vectors = eigh_tridiagonal(alpha[:length], beta[: length - 1], select="i", select_range=(0, 0))
                pairs.append((values[0], abs(beta[length - 1] * vectors[-1, 0])))
            last = pairs[-1][0]
            estimates.append(max(value - residual for value, residual in pairs if value - residual <= last))
        return y.new_tensor(estimates).view(-1, 1, 1)

    @staticmethod
    def better(one: Tensor, other: Tensor) -> Tensor:
        return one.where((total(one) < total(other)).view(-1, 1, 1), other)

    def _is_feasible(self, y: Tensor) -> Tensor:
        costs = self._costs
        diagonal = y.masked_fill(costs.isolated, 1.0)[..., 0]
        if self._envelope is not None:
            return torch.full((1, 1, 1), self._envelope.is_positive(diagonal[0]), device=y.device)
        return (torch.linalg.cholesky_ex(diagonal.diag_embed().sub_(costs.matrix)).info == 0).view(-1, 1, 1)
