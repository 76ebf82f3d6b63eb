"""Classes as batches of two-class problems, on standardised columns."""

from dataclasses import replace

import torch
from torch import Tensor

from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.result import Result
from torchopt_lab.core.scaling import Scaling
from torchopt_lab.svm.certificate import relative_gap


def one_against_rest(targets: Tensor, classes: int) -> Tensor:
    """Boolean labels, (classes, n); or (1, n) for two classes, true for the second."""
    return targets == torch.arange(classes == 2, classes, device=targets.device)[:, None]


def predicted_classes(scores: Tensor) -> Tensor:
    """From the scores of those problems."""
    return (scores[0] > 0).long() if len(scores) == 1 else scores.argmax(0)


def confusion(targets: Tensor, predicted: Tensor, classes: int) -> Tensor:
    """Counts by true and predicted class. An extra last row counts the targets that are none of the classes."""
    return (targets * classes + predicted).bincount(minlength=(classes + 1) * classes).view(-1, classes)


def standardised(X: Tensor) -> tuple[Tensor, Scaling]:
    """A sparse matrix is divided by its columns' deviations but not centred, which the intercept makes up for."""
    if not X.is_sparse:
        scaling = Scaling.of(X)
        return scaling.apply(X), scaling
    (count, width), columns, values = X.shape, X.indices()[1], X.values()
    zeros = values.new_zeros(width)
    size = zeros.scatter_reduce(0, columns, values.abs(), "amax").clamp(min=torch.finfo(X.dtype).tiny)
    units = values / size[columns]
    mean = zeros.index_add(0, columns, units) / count
    absent = count - columns.bincount(minlength=width)
    spread = size * ((absent * mean**2).index_add(0, columns, (units - mean[columns]) ** 2) / count).sqrt()
    scaling = Scaling(zeros, torch.where(spread > 0, spread, size))
    scaled = values / scaling.spread[columns]
    return torch.sparse_coo_tensor(X.indices(), scaled, X.shape, is_coalesced=True, check_invariants=False), scaling


def in_original_units(model: LinearModel, scaling: Scaling) -> LinearModel:
    weight = model.weight / scaling.spread
    return LinearModel(weight, model.bias - weight @ scaling.mean)


def summed(result: Result[LinearModel]) -> Result[LinearModel]:
    """The problems as one, whose objective is the sum of theirs and whose status is the worst."""
    assert result.bound is not None
    objective, bound = result.objective.sum(), result.bound.sum()
    return replace(
        result, objective=objective, bound=bound, gap=relative_gap(objective, bound), status=result.status.max()
    )
