"""The labels of two classes, and their weights."""

from collections.abc import Mapping
from typing import TypeAlias

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import flat_batch
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.reduce import Reduce, one_process, together

ClassWeight: TypeAlias = str | Mapping[int, float] | Mapping[float, float] | None
CheckedClassWeight: TypeAlias = str | tuple[float, float] | None
"""None, 'balanced', or the weights of the negative and the positive class."""

_LABELS_SHOWN = 6
"""Enough to recognise a wrong column in a message."""


def class_weights(value: ClassWeight) -> CheckedClassWeight:
    if value is None or (isinstance(value, str) and value == "balanced"):
        return value
    if not isinstance(value, Mapping) or not (set(value) <= {-1, 1} or set(value) <= {0, 1}):
        raise InputError(f"class_weight must be 'balanced' or map the labels -1/+1 or 0/1 to weights, not {value!r}.")
    weights = {label: checks.real_number(f"class_weight[{label!r}]", weight) for label, weight in value.items()}
    return weights.get(-1, weights.get(0, 1.0)), weights.get(1, 1.0)


def signs_of(y: Tensor) -> Tensor:
    positive = y == 1
    if y.dtype != torch.bool and not ((positive | (y == -1)).all(-1) | (positive | (y == 0)).all(-1)).all():
        found = y.unique().tolist()
        listing = ", ".join(f"{label:g}" for label in found[:_LABELS_SHOWN])
        more = ", ..." if len(found) > _LABELS_SHOWN else ""
        raise InputError(
            f"y must hold the labels -1/+1, 0/1 or False/True, but it holds {listing}{more}. "
            "For one class against the rest, pass y == label."
        )
    return positive.double().mul_(2).sub_(1)


def row_weights(
    signs: Tensor,
    weights: Tensor | None,
    shape: torch.Size,
    class_weight: CheckedClassWeight,
    reduce: Reduce = one_process,
) -> Tensor:
    """Each row's weight times its class's, as (batch, n). Balancing gives each class half of the total weight."""
    costs = torch.ones_like(signs) if weights is None else flat_batch(weights.double(), shape, 1)
    positive = signs > 0
    own_totals = ((costs * members).sum(1, keepdim=True) for members in (~positive, positive))
    of_negatives, of_positives = together(reduce, *own_totals)
    lacking = torch.minimum(of_negatives, of_positives)[:, 0] == 0
    if lacking.any():
        item = f" in batch item {lacking.view(shape).nonzero()[0].tolist()}" if shape else ""
        among = "" if weights is None else " among the rows of positive sample_weight"
        raise InputError(f"y holds only one class{item}{among}. A classifier needs rows of both.")
    if class_weight == "balanced":
        costs = costs * (of_negatives + of_positives) / (2 * torch.where(positive, of_positives, of_negatives))
    elif isinstance(class_weight, tuple):
        costs = torch.where(positive, costs * class_weight[1], costs * class_weight[0])
    return costs
