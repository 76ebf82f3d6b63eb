"""Regressing factors on features, in a basis where the features' units and redundancy do not matter."""

import torch
from torch import Tensor

from torchopt_lab.core.reduce import Reduce, one_process

COUNT_INPUTS = 2
"""`row_inputs` begins with this many columns: 1, and the log of the count."""

_ROUGH = 1e-8
"""A Gram matrix has lost half of the digits of an eigenvalue this far under its largest."""


class FeatureBasis:
    """The principal directions of standardised features, over the items in `used`.

    `basis` has orthonormal columns and zero rows for unused items, and equals (features - mean) @ `weights` on the
    others. `squares` holds the directions' squared singular values.
    """

    def __init__(self, features: Tensor, used: Tensor, *, centered: bool, reduce: Reduce = one_process) -> None:
        rounding = torch.finfo(features.dtype).eps
        mask = used[:, None]
        wide = features.double() * mask
        self.count = reduce(mask.sum(dtype=torch.float64))
        self.mean = reduce(wide.sum(0)) / self.count if centered else wide.new_zeros(wide.shape[1])
        wide.sub_(self.mean).mul_(mask)
        gram = reduce(wide.T @ wide)
        spread = (gram.diagonal() / self.count).sqrt()
        # A feature that is constant up to rounding says nothing.
        inverse_spread = torch.where(spread > 4 * rounding * self.mean.abs(), 1 / spread, 0.0)
        squares, directions = torch.linalg.eigh(gram * inverse_spread * inverse_spread[:, None])
        kept = squares > max(100 * rounding**2, 1e-13) * squares.sum()
        self.squares = squares[kept]
        self.weights = inverse_spread[:, None] * directions[:, kept] / self.squares.sqrt()
        basis = wide @ self.weights
        if (self.squares < _ROUGH * squares[-1]).any():
            # Weak directions come out of a Gram matrix only nearly orthonormal.
            lengths, rotation = torch.linalg.eigh(reduce(basis.T @ basis))
            correction = (rotation * lengths.rsqrt()) @ rotation.T
            basis, self.weights = basis @ correction, self.weights @ correction
        self.basis = basis.to(features.dtype)


def log_counts(counts: Tensor, count_range: Tensor) -> Tensor:
    """How often each item was observed, as a feature. It is clamped, since a trend need not hold beyond the data."""
    return counts.to(count_range.dtype).clamp(count_range[0], count_range[1]).log()[:, None]


def row_inputs(counts: Tensor, count_range: Tensor, row_features: Tensor | None) -> Tensor:
    """What a row's prior mean is linear in: 1, the log of its count, and its features."""
    logs = log_counts(counts, count_range)
    return torch.cat([torch.ones_like(logs), logs, *([] if row_features is None else [row_features])], 1)
