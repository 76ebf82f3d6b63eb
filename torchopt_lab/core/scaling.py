"""Standardising columns, for the commands that say they do."""

from typing import NamedTuple

import torch
from torch import Tensor


class Scaling(NamedTuple):
    mean: Tensor
    spread: Tensor
    """The population standard deviation; 1 for a constant column."""

    @classmethod
    def of(cls, matrix: Tensor) -> "Scaling":
        """From the cells that are not NaN."""
        # About one of each column's own values, so that a constant column has exactly no spread.
        origin = matrix.nan_to_num(-torch.inf).amax(0).nan_to_num(neginf=0.0)
        apart = matrix - origin
        size = apart.nan_to_num().abs_().amax(0).clamp(min=torch.finfo(matrix.dtype).tiny)
        mean = apart.div_(size).nanmean(0).nan_to_num()
        spread = apart.sub_(mean).square_().nanmean(0).sqrt() * size
        return cls(origin + mean * size, torch.where(spread > 0, spread, 1.0))

    def apply(self, matrix: Tensor) -> Tensor:
        return (matrix - self.mean) / self.spread

    def undo(self, matrix: Tensor) -> Tensor:
        return matrix * self.spread + self.mean


def root_mean_square(errors: Tensor) -> float:
    """NaN for no errors. Scaled first, so that it neither overflows nor underflows."""
    size = errors.abs().max().item() if errors.numel() else 0.0
    return (errors.double() / (size or 1.0)).square().mean().sqrt().item() * size
