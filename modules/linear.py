"""A fitted linear model that can be saved."""

from typing import Any

from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.storage import StoredModel
from torchopt_lab.core.types import MatrixLike


class LinearPredictor(StoredModel):
    """Holds a copy of a `LinearModel`, for `save` and `load`. Calling it is `LinearModel.predict`, in X's dtype.

    Args:
        weight: (..., p).
        bias: (...).

    Raises:
        InputError: If their shapes do not match, or either is not finite.

    Examples:
        >>> import torch
        >>> LinearPredictor(torch.tensor([1.0, 2.0]), torch.tensor(0.5))(torch.eye(2))
        tensor([1.5000, 2.5000])
    """

    weight: Tensor
    bias: Tensor

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        weight, bias = checks.real_tensor("weight", weight), checks.real_tensor("bias", bias)
        if weight.ndim == 0 or weight.shape[:-1] != bias.shape:
            raise InputError(
                f"weight (..., p) and bias (...) do not match: {tuple(weight.shape)}, {tuple(bias.shape)}."
            )
        self.register_buffer("weight", weight.detach().clone())
        self.register_buffer("bias", bias.detach().clone())

    def forward(self, X: MatrixLike) -> Tensor:
        scores = LinearModel(self.weight, self.bias).predict(X)
        return scores.to(X.dtype) if isinstance(X, Tensor) and X.is_floating_point() else scores

    def predict(self, X: MatrixLike) -> Tensor:
        """The same as calling it, under the name that a `LinearModel` uses."""
        return self(X)

    def arguments(self) -> dict[str, Any]:
        return {"weight": self.weight, "bias": self.bias}
