"""Non-negative least squares with unit columns and unit right-hand sides, and the certificate of a point."""

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.inputs import Footprint, as_vector, read_matrix
from torchopt_lab.core.loop import Measure
from torchopt_lab.core.sparse import is_sparse
from torchopt_lab.core.types import MatrixLike, TensorLike
from torchopt_lab.nnls.matrices import Dense, Sparse

AnyMatrix = TypeVar("AnyMatrix", Dense, Sparse)
ROUNDING = 1e-12
"""A gradient or coordinate this small counts as zero."""
UNSEEN_DESCENT = 1e-13
"""A column whose cosine with the residual is this small counts as orthogonal to it."""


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

    def bounded_by(self, other: "Certificate") -> "Certificate":
        """This point, with the better of the two bounds."""
        return self._replace(bound=self.bound.maximum(other.bound).minimum(self.objective))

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

    @cached_property
    def signed(self) -> bool:
        return not self.matrix.nonnegative.all()

    def items(self, index: Tensor) -> "Problem[AnyMatrix]":
        return Problem(self.matrix.items(index), self.b[index], self.correlation[index], self.size[index])

    def gradient(self, x: Tensor) -> Tensor:
        return self.matrix.normal(x).sub_(self.correlation)

    def certify(self, x: Tensor) -> Certificate:
        residual = self.matrix.times(x).sub_(self.b)
        gradient, objective = self.matrix.back(residual), residual.norm(dim=1).square_() / 2
        # Convexity gives f* >= f + gradient . (x* - x), and if A >= 0, then x* <= A'b.
        within_box = (gradient.neg().clamp_(min=0) * self.correlation.clamp(min=0)).sum(1)
        bound = (objective - (gradient * x).sum(1).abs() - within_box).clamp_(min=0)
        if self.signed:
            bound = bound.where(self.matrix.nonnegative, self.dual_bound(x, residual, gradient).minimum(objective))
        return Certificate(x, gradient, objective, bound, torch.minimum(x, gradient).norm(dim=1))

    def dual_bound(self, x: Tensor, dual: Tensor, gradient: Tensor) -> Tensor:
        """Weak duality, for any `dual` along which no column descends, and else zero. `gradient` is A' dual."""
        descent, length = gradient.neg().clamp_(min=0), dual.norm(dim=1)
        # Scaling the columns rounded them, which counts where x is large.
        doubt = (descent * x).sum(1) + torch.finfo(x.dtype).eps * length * x.norm(dim=1)
        value = -(self.b * dual).sum(1) - length.square() / 2 - doubt
        return value.clamp_(min=0).where(descent.amax(1) <= UNSEEN_DESCENT * length, 0.0)

    def measure(self, certificate: Certificate, error: Tensor) -> Measure:
        return Measure(certificate.objective * self.size.square(), error, certificate.bound * self.size.square())


def read_system(A: MatrixLike, b: TensorLike) -> tuple[Tensor, Tensor]:
    if is_sparse(A):
        A = checks.sparse_matrix("A", A)
        if 0 in A.shape:
            raise InputError(f"A is empty: its shape is {tuple(A.shape)}.")
    else:
        A = read_matrix("A", A, Footprint(2, 2, 2))
    b = as_vector("b", b, A.shape[-2], "row of A", A.device)
    numbers = batch_shape(A=(A, 2), b=(b, 1)).numel() * ((10 if A.is_sparse else 4) * A.shape[-2] + 10 * A.shape[-1])
    checks.check_memory("NNLS on this A and b", 8 * numbers, "Solve fewer items at once.")
    return A, checks.real_tensor("b", b)
