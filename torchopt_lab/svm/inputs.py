"""Checking a layer's arguments, and turning labels and weights into signs and costs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape, flat_batch
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.sparse import is_sparse

ClassWeight = str | Mapping[Any, float] | None


class Inputs(NamedTuple):
    X: Tensor
    """Dense (batch, n, p); or (n, p), dense or COO, if all items share it."""
    signs: Tensor
    costs: Tensor
    """(batch, n) in float64, differentiable in C and the sample weights."""
    shape: torch.Size
    """The batch's, before it was flattened."""


def class_weights(value: ClassWeight) -> str | tuple[float, float] | None:
    """None, 'balanced', or the weights of the negative and the positive class."""
    if value is None or (isinstance(value, str) and value == "balanced"):
        return value
    if not isinstance(value, Mapping) or not (set(value) <= {-1, 1} or set(value) <= {0, 1}):
        raise InputError(f"class_weight must be 'balanced' or map the labels -1/+1 or 0/1 to weights, not {value!r}.")
    weights = {label: checks.real_number(f"class_weight[{label!r}]", weight) for label, weight in value.items()}
    return weights.get(-1, weights.get(0, 1.0)), weights.get(1, 1.0)


def read_inputs(
    X: Any, y: Any, sample_weight: Any, C: Tensor | float, class_weight: str | tuple[float, float] | None
) -> Inputs:
    sparse = is_sparse(X)
    X = checks.sparse_matrix("X", X) if sparse else checks.as_tensor("X", X)
    y = checks.as_tensor("y", y, X.device)
    weights = None if sample_weight is None else checks.as_tensor("sample_weight", sample_weight, X.device)
    checks.same_device(X=X, y=y, sample_weight=weights)
    shape = batch_shape(X=(X, 2), y=(y, 1), sample_weight=(weights, 1))
    if 0 in X.shape:
        raise InputError(f"X must have rows and columns, but its shape is {tuple(X.shape)}.")
    for name, values in (("y", y), ("sample_weight", weights)):
        if values is not None and values.shape[-1] != X.shape[-2]:
            raise InputError(
                f"X has {X.shape[-2]:,} rows, but {name} has the shape {tuple(values.shape)}. "
                f"X must be (..., n, p) and {name} (..., n)."
            )
    _check_size(X, shape.numel())
    X, y = X if sparse else checks.real_tensor("X", X), checks.real_tensor("y", y)
    weights = None if weights is None else checks.real_tensor("sample_weight", weights)
    if weights is not None and (weights < 0).any():
        raise InputError(f"sample_weight must not be negative, but it holds {weights.min().item():g}.")
    signs = flat_batch(_signs(y.detach()), shape, 1)
    costs = torch.ones_like(signs) if weights is None else flat_batch(weights.double(), shape, 1)
    positive = signs > 0
    totals = [(costs * members).sum(1, keepdim=True) for members in (~positive, positive)]
    if (lacking := torch.minimum(*totals)[:, 0] == 0).any():
        item = f" in batch item {lacking.view(shape).nonzero()[0].tolist()}" if shape else ""
        among = "" if weights is None else " among the rows of positive sample_weight"
        raise InputError(f"y holds only one class{item}{among}. An SVM needs rows of both.")
    if class_weight == "balanced":
        costs = costs * (totals[0] + totals[1]) / (2 * torch.where(positive, totals[1], totals[0]))
    elif isinstance(class_weight, tuple):
        costs = torch.where(positive, costs * class_weight[1], costs * class_weight[0])
    costs = costs * checks.penalty("C", C, allow_zero=False)
    return Inputs(X if X.ndim == 2 else flat_batch(X, shape, 2), signs, costs, shape)


def read_start(start: Any, inputs: Inputs) -> LinearModel | None:
    """A warm start, with one batch dimension."""
    if start is None:
        return None
    if not isinstance(start, tuple) or len(start) != 2:
        raise InputError(f"warm_start must be a LinearModel, such as result.solution, not {type(start).__name__}.")
    weight, bias = (checks.real_tensor("warm_start", part, device=inputs.X.device).detach() for part in start)
    checks.same_device(X=inputs.X, warm_start=weight)
    wanted = (*inputs.shape, inputs.X.shape[-1])
    if weight.shape not in (wanted, wanted[-1:]) or bias.shape != weight.shape[:-1]:
        raise InputError(
            f"warm_start must have a weight of shape {wanted} and a bias of shape {wanted[:-1]}, "
            f"not {tuple(weight.shape)} and {tuple(bias.shape)}."
        )
    return LinearModel(flat_batch(weight, inputs.shape, 1), flat_batch(bias, inputs.shape, 0))


def _check_size(X: Tensor, batch: int) -> None:
    count, width = X.shape[-2:]
    copy = 16 * X._nnz() * (2 + batch) if X.is_sparse else 8 * count * width * (1 if X.ndim == 2 else batch)
    checks.check_memory(
        f"SVM on {batch:,} problem(s) of {count:,} rows and {width:,} columns",
        copy + 100 * batch * (count + width),
        "Solve fewer problems at once, drop unused columns, or keep a mostly zero X sparse.",
    )


def _signs(y: Tensor) -> Tensor:
    positive = y == 1
    if not ((positive | (y == -1)).all(-1) | (positive | (y == 0)).all(-1)).all():
        found = y.unique().tolist()
        listing = ", ".join(f"{label:g}" for label in found[:6]) + (", ..." if len(found) > 6 else "")
        raise InputError(
            f"y must hold the labels -1/+1, 0/1 or False/True, but it holds {listing}. "
            "For one class against the rest, pass y == label."
        )
    return positive.double() * 2 - 1
