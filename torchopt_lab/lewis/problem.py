"""The defining equation w_i^(2/p) = a_i' (A' W^(1-2/p) A)^-1 a_i, in logarithms, since weights underflow at large p."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.loop import Measure
from torchopt_lab.core.precision import ROUNDING, TINY
from torchopt_lab.linalg.cholesky import inverse_root, log_determinant
from torchopt_lab.linalg.whitening import whiten

_LEAST_LOG_WEIGHT = -600.0
"""Keeps the weights clear of slow subnormal numbers, which begin at exp(-708)."""
_ROUNDS = 12
"""The most repetitions of Cholesky QR. Each recovers about half of float64's digits of conditioning."""
_BLOCK_CELLS = 2**16
"""The numbers in one block of columns, so that it stays in the cache. A large batch gets more."""


class Frame(NamedTuple):
    """The rows, scaled to unit length and then multiplied by `transform`, as columns (B, n, m)."""

    columns: Tensor
    transform: Tensor


class Point(NamedTuple):
    """Log-weights (B, m), with the frame in which the weighted rows are orthonormal."""

    log_weights: Tensor
    residual: Tensor
    """The logarithm of the equation's right side over its left."""
    log_det: Tensor
    frame: Frame
    gram_weights: Tensor
    """The weights of the frame's columns."""

    @property
    def error(self) -> Tensor:
        return self.residual.abs().amax(1)

    def doubt(self) -> Tensor:
        """About how much rounding can hide in the residual.

        It is infinite where weights too small for float64 were raised, in rows that matter.
        """
        squares = self.frame.columns.square().sum(1)
        leverage = self.gram_weights * squares
        raised = (leverage * (self.gram_weights < 2 * math.exp(_LEAST_LOG_WEIGHT))).sum(1) > 1e-14
        # A row that comes out short was made by cancellation. That is harmless if it alone spans its direction.
        cancellation = ((1 - 1e-12 - leverage) * squares.rsqrt()).nan_to_num_(0.0, 0.0, 0.0).amax(1).clamp_(min=0)
        return (ROUNDING * cancellation * torch.linalg.matrix_norm(self.frame.transform)).masked_fill_(raised, math.inf)

    def measure(self) -> Measure:
        return Measure(self.log_det, self.error)


@dataclass(frozen=True)
class Equation:
    p: float
    frame: Frame
    column_scale: Tensor
    row_scale: Tensor
    """(B, m). A is the frame's unit rows times these two scales."""
    log_lengths: Tensor
    """The logarithm of each row scale's square."""
    empty: Tensor | None
    """A mask of the zero rows, if there are any. They have no weight and no equation."""

    @classmethod
    def of(cls, A: Tensor, p: float, dtype: torch.dtype | None = None) -> "Equation":
        # Rows of one size, so that the rank does not depend on how the rows are scaled.
        columns = A.mT.to(torch.float64, memory_format=torch.contiguous_format, copy=True)
        column_scale = torch.maximum(columns.amax(2), -columns.amin(2)).clamp_(min=TINY)
        columns /= column_scale.unsqueeze(2)
        row_scale = torch.maximum(columns.amax(1), -columns.amin(1))
        empty = row_scale == 0
        columns /= row_scale.masked_fill_(empty, 1.0).unsqueeze(1)
        rows = whiten("A", columns.mT, dtype=dtype or A.dtype)
        frame = Frame(rows.whole().mT, rows.transform)
        return cls(p, frame, column_scale, row_scale, 2 * row_scale.log(), empty if empty.any() else None)

    @property
    def rank(self) -> int:
        return self.frame.columns.shape[1]

    def uniform(self, weight: float | None = None) -> Tensor:
        """Equal log-weights; by default they add up to the rank."""
        return torch.full_like(self.row_scale, math.log(weight or self.rank / self.row_scale.shape[1]))

    def without_empty(self, values: Tensor, fill: float) -> Tensor:
        return values if self.empty is None else values.masked_fill(self.empty, fill)

    def normalised(self, log_weights: Tensor) -> Tensor:
        """Shifted so that the weights add up to the rank, as the solution's do."""
        total = self.without_empty(log_weights, -math.inf).logsumexp(1, keepdim=True)
        return log_weights - (total - math.log(self.rank))

    def at(self, log_weights: Tensor, near: Point | None = None) -> Point:
        """One pass. Starting from the frame of a nearby point keeps the Gram matrix well conditioned."""
        columns, transform = self.frame if near is None else near.frame
        log_gram_weights = self.without_empty(torch.add(self.log_lengths, log_weights, alpha=1 - 2 / self.p), -math.inf)
        shift = log_gram_weights.amax(1, keepdim=True)
        gram_weights = log_gram_weights.sub_(shift).clamp_(min=_LEAST_LOG_WEIGHT).exp_()
        width = max(_BLOCK_CELLS // (len(columns) * self.rank), 1024)
        for _ in range(_ROUNDS):
            gram = torch.zeros_like(transform)
            for block, part in zip(columns.split(width, 2), gram_weights.unsqueeze(1).split(width, 2), strict=True):
                gram.baddbmm_(block * part, block.mT)
            root, steady = inverse_root(gram)
            columns, transform = torch.bmm(root.mT, columns), transform @ root
            if steady.all():
                break
        squares = torch.cat([block.square().sum(1) for block in columns.split(width, 2)], 1)
        residual = squares.log_().add_(self.log_lengths).sub_(shift).sub_(log_weights, alpha=2 / self.p)
        log_det = self.rank * shift[:, 0] - log_determinant(transform) + 2 * self.column_scale.log().sum(1)
        if not steady.all():
            residual[~steady] = math.nan
        return Point(log_weights, self.without_empty(residual, 0.0), log_det, Frame(columns, transform), gram_weights)

    def error_bound(self, error: Tensor) -> Tensor:
        """A bound on max |log(w / true w)|, from the largest residual."""
        half = self.p / 2
        contraction = half / (1 - abs(1 - half)) if self.p < 4 else math.inf
        convexity = half * (1 + math.sqrt(self.rank) * (half - 1)) if self.p > 2 else math.inf
        return error * min(contraction, convexity)
