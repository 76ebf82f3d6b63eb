"""Standardising columns, and taking a model of the standardised columns back to the user's units."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.linear import LinearModel


class Scaling(NamedTuple):
    """Maps each column x to `(x - mean) / spread`."""

    mean: Tensor
    spread: Tensor
    """The population standard deviation; 1 for a constant column."""

    @classmethod
    def of(cls, matrix: Tensor) -> "Scaling":
        """From the cells that are not NaN. A sparse matrix is not centred, which an intercept makes up for."""
        if matrix.is_sparse:
            return cls._of_sparse(matrix, matrix.values().new_ones(len(matrix)))
        # About one of each column's own values, so that a constant column has exactly no spread.
        origin = matrix.nan_to_num(-torch.inf).amax(0).nan_to_num(neginf=0.0)
        apart = matrix - origin
        # In units of the largest entry, so that the squares neither overflow nor underflow.
        size = apart.nan_to_num().abs_().amax(0).clamp(min=torch.finfo(matrix.dtype).tiny)
        mean = apart.div_(size).nanmean(0).nan_to_num()
        spread = apart.sub_(mean).square_().nanmean(0).sqrt() * size
        return cls(origin + mean * size, torch.where(spread > 0, spread, 1.0))

    @classmethod
    def _of_sparse(cls, matrix: Tensor, counts: Tensor) -> "Scaling":
        count, width = counts.sum(), matrix.shape[1]
        columns, values, repeats = matrix.indices()[1], matrix.values(), counts[matrix.indices()[0]]
        zeros = values.new_zeros(width)
        size = zeros.scatter_reduce(0, columns, values.abs(), "amax").clamp(min=torch.finfo(matrix.dtype).tiny)
        units = values / size[columns]
        mean = zeros.index_add(0, columns, repeats * units) / count
        absent = (count - zeros.index_add(0, columns, repeats)).clamp(min=0)
        squares = (absent * mean**2).index_add(0, columns, repeats * (units - mean[columns]) ** 2)
        spread = size * (squares / count).sqrt()
        return cls(zeros, torch.where(spread > 0, spread, size))

    @classmethod
    def of_sums(cls, origin: Tensor, sums: Tensor, squares: Tensor, count: Tensor | int) -> "Scaling":
        """From the sums of `x - origin` and of its square over `count` rows, as one pass over a file gives them."""
        mean = sums / count
        spread = (squares / count - mean**2).clamp(min=0).sqrt()
        return cls(origin + mean, torch.where(spread > 0, spread, 1.0))

    @classmethod
    def of_repeated(cls, matrix: Tensor, counts: Tensor) -> "Scaling":
        """Of the matrix that holds each of these rows `counts` times."""
        if matrix.is_sparse:
            return cls._of_sparse(matrix, counts.to(matrix.dtype))
        fractions = counts.to(matrix.dtype) / counts.sum()
        origin = matrix[counts.argmax()]
        mean = origin + fractions @ (matrix - origin)
        spread = (fractions @ (matrix - mean).square_()).sqrt()
        return cls(mean, torch.where(spread > 0, spread, 1.0))

    def to(self, device: torch.device) -> "Scaling":
        return Scaling(self.mean.to(device), self.spread.to(device))

    def apply(self, matrix: Tensor) -> Tensor:
        if not matrix.is_sparse:
            return (matrix - self.mean).div_(self.spread)
        scaled = matrix.values() / self.spread[matrix.indices()[1]]
        return torch.sparse_coo_tensor(
            matrix.indices(), scaled, matrix.shape, is_coalesced=True, check_invariants=False
        )

    def apply_(self, matrix: Tensor) -> Tensor:
        """In place, for a dense matrix."""
        return matrix.sub_(self.mean).div_(self.spread)

    def undo(self, matrix: Tensor) -> Tensor:
        return matrix * self.spread + self.mean

    def in_original_units(self, model: LinearModel) -> LinearModel:
        """The model that predicts from the original columns what `model` does from the standardised ones."""
        weight = model.weight / self.spread
        return LinearModel(weight, model.bias - weight @ self.mean)


def root_mean_square(errors: Tensor) -> float:
    """NaN for no errors. Scaled first, so that it neither overflows nor underflows."""
    size = errors.abs().max().item() if errors.numel() else 0.0
    return (errors.double() / (size or 1.0)).square().mean().sqrt().item() * size
