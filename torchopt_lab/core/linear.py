"""The solution of every layer that fits a linear model."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.autograd import product
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.precision import full_precision, working_dtype
from torchopt_lab.core.sparse import is_sparse
from torchopt_lab.core.types import MatrixLike


class LinearModel(NamedTuple):
    """`weight` (..., p) and `bias` (...)."""

    weight: Tensor
    bias: Tensor

    def predict(self, X: MatrixLike) -> Tensor:
        """The scores `X w + b`, for dense X (..., n, p) or one sparse matrix (n, p).

        Returns:
            A tensor (..., n), differentiable in X and in the model.

        Raises:
            InputError: If X is not finite, has another width, or is on another device.
        """
        return LinearModel(self.weight[..., None, :], self.bias[..., None]).predict_each(X)[..., 0]

    def predict_each(self, X: MatrixLike) -> Tensor:
        """As `predict`, where the last batch dimension lists m models for the same X. The scores are (..., n, m)."""
        if not is_sparse(X):
            X = checks.real_tensor("X", X, device=self.weight.device)
        else:
            X = (checks.sparse_matrix if getattr(X, "requires_grad", False) else checks.sparse_rows)("X", X)
        if X.ndim < 2 or X.shape[-1] != self.weight.shape[-1]:
            raise InputError(f"X must have shape (..., n, {self.weight.shape[-1]}), not {tuple(X.shape)}.")
        checks.same_device(X=X, weight=self.weight)
        dtype = working_dtype(X, self.weight)
        weight = self.weight.to(dtype)
        if is_sparse(X):
            with full_precision(X.device):
                flat = torch.sparse.mm(X.to(dtype), weight.reshape(-1, X.shape[1]).T)
            scores = flat.reshape(len(X), *weight.shape[:-1]).movedim(0, -2)
        else:
            scores = product(X.to(dtype), weight.mT)
        return (scores + self.bias[..., None, :]).to(torch.promote_types(X.dtype, self.weight.dtype))


def blank_model(X: Tensor, shapes: Sequence[Sequence[int]], dtype: torch.dtype, *own: int) -> LinearModel:
    """An empty model for X, whose batch is that of X broadcast with `shapes`, followed by its `own` dimensions."""
    shape = *torch.broadcast_shapes(X.shape[:-2], *shapes), *own
    return LinearModel(X.new_empty((*shape, X.shape[-1]), dtype=dtype), X.new_empty(shape, dtype=dtype))
