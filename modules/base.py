"""What the modules share."""

from typing import Any

import torch
from torch import Tensor, nn

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError


def hold(module: nn.Module, name: str, value: Tensor | float | None, *, persistent: bool = True) -> None:
    """Keeps a constructor argument on a module: a parameter is trained, and any other tensor moves with the module."""
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        # A copy, so that `load_state_dict` never writes into the caller's tensor; gradients still pass through it.
        module.register_buffer(name, value if value.requires_grad else value.clone(), persistent=persistent)
    else:
        setattr(module, name, value)


def feature_matrix(name: str, value: Any, rows: int | None = None, per: str = "row", cols: int | None = None) -> Tensor:
    matrix = checks.real_tensor(name, value, ndim=2)
    if rows is not None and len(matrix) != rows:
        raise InputError(f"{name} needs one row for each {per} of the matrix ({rows}), but has {len(matrix)}.")
    if matrix.shape[1] == 0 or (cols is not None and matrix.shape[1] != cols):
        raise InputError(f"{name} needs {cols or 'one or more'} columns, but has {matrix.shape[1]}.")
    return matrix


def batches(*inputs: tuple[Tensor | float | None, int]) -> list[torch.Size]:
    """The batch shapes of those that are tensors, each given with the number of its own last dimensions."""
    return [value.shape[: value.ndim - own] for value, own in inputs if isinstance(value, Tensor)]
