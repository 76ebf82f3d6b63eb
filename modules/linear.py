"""A fitted linear model that can be saved."""

import math
from typing import Any

from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.storage import StoredModel
from torchopt_lab.core.types import MatrixLike
from torchopt_lab.svm.schemes import classes_among, scores_of_classes


class LinearPredictor(StoredModel):
    """Holds a copy of a `LinearModel`, for `save` and `load`. Calling it is `LinearModel.predict`, in X's dtype.

    Args:
        weight: (..., p).
        bias: (...).
        paired: Whether the rows of weight (P, p) are those of a `OneVsOne`. The scores (K, n) are then the classes'.

    Raises:
        InputError: If their shapes do not match, or either is not finite.

    Examples:
        >>> import torch
        >>> LinearPredictor(torch.tensor([1.0, 2.0]), torch.tensor(0.5))(torch.eye(2))
        tensor([1.5000, 2.5000])
    """

    weight: Tensor
    bias: Tensor
    paired = False

    def __init__(self, weight: Tensor, bias: Tensor, *, paired: bool = False) -> None:
        super().__init__()
        weight, bias = checks.real_tensor("weight", weight), checks.real_tensor("bias", bias)
        if weight.ndim == 0 or weight.shape[:-1] != bias.shape:
            raise InputError(
                f"weight (..., p) and bias (...) do not match: {tuple(weight.shape)}, {tuple(bias.shape)}."
            )
        if paired and (weight.ndim != 2 or math.comb(classes_among(len(weight)), 2) != len(weight)):
            raise InputError(f"weight must have a row for each pair of classes, not the shape {tuple(weight.shape)}.")
        self.paired = bool(paired)
        self.register_buffer("weight", weight.detach().clone())
        self.register_buffer("bias", bias.detach().clone())

    def forward(self, X: MatrixLike) -> Tensor:
        scores = LinearModel(self.weight, self.bias).predict(X)
        scores = scores_of_classes(scores.mT).mT if self.paired else scores
        return scores.to(X.dtype) if isinstance(X, Tensor) and X.is_floating_point() else scores

    def predict(self, X: MatrixLike) -> Tensor:
        """The same as calling it, under the name that a `LinearModel` uses."""
        return self(X)

    def arguments(self) -> dict[str, Any]:
        return {"weight": self.weight, "bias": self.bias, "paired": self.paired}
