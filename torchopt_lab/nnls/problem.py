"""Non-negative least squares with unit columns and unit right-hand sides, and the certificate of a point."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchopt_lab.core.loop import Measure
from torchopt_lab.nnls.matrices import Dense, Sparse

AnyMatrix = TypeVar("AnyMatrix", Dense, Sparse)
ROUNDING = 1e-12
"""A gradient or coordinate this small counts as zero."""


class Certificate(NamedTuple):
    x: Tensor
    gradient: Tensor
    objective: Tensor
    bound: Tensor
    kkt: Tensor
    """|min(x, gradient)|, which is zero only at an optimum."""

    @property
    def gap(self) -> Tensor:
        """Relative to the objective at zero, which is a half."""
        return 2 * (self.objective - self.bound)

    @property
    def error(self) -> Tensor:
        return torch.maximum(self.kkt, self.gap)

    def where(self, chosen: Tensor, other: "Certificate") -> "Certificate":
        pairs = zip(self, other, strict=True)
        return Certificate(*(torch.where(chosen.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))


@dataclass(frozen=True)
class Problem(Generic[AnyMatrix]):
    matrix: AnyMatrix
    b: Tensor
    correlation: Tensor
    """A'b."""
    size: Tensor
    """(N): the length that b had."""

    def items(self, index: Tensor) -> "Problem[AnyMatrix]":
        return Problem(self.matrix.items(index), self.b[index], self.correlation[index], self.size[index])

    def gradient(self, x: Tensor) -> Tensor:
        return self.matrix.normal(x).sub_(self.correlation)

    def certify(self, x: Tensor) -> Certificate:
        residual = self.matrix.times(x).sub_(self.b)
        gradient, objective = self.matrix.back(residual), residual.norm(dim=1).square_() / 2
        descent = gradient.neg().clamp_(min=0)
        # Convexity gives f* >= f + gradient . (x* - x). If A >= 0, then x* <= A'b; otherwise only rounding may descend.
        within_box = (descent * self.correlation.clamp(min=0)).sum(1)
        feasible = descent.amax(1) <= 10 * ROUNDING * (1 + x.norm(dim=1))
        beyond = torch.where(
            self.matrix.nonnegative, within_box, torch.zeros_like(objective).masked_fill_(~feasible, 1)
        )
        bound = (objective - (gradient * x).sum(1).abs() - beyond).clamp_(min=0)
        return Certificate(x, gradient, objective, bound, torch.minimum(x, gradient).norm(dim=1))

    def measure(self, certificate: Certificate, error: Tensor) -> Measure:
        return Measure(certificate.objective * self.size.square(), error, certificate.bound * self.size.square())
