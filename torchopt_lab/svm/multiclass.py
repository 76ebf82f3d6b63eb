"""Classes as batches of two-class problems."""

from dataclasses import replace

import torch
from torch import Tensor

from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.result import Result
from torchopt_lab.svm.certificate import relative_gap


def one_against_rest(targets: Tensor, classes: int) -> Tensor:
    """Boolean labels, (classes, n); or (1, n) for two classes, true for the second."""
    first = 1 if classes == 2 else 0
    positive_classes = torch.arange(first, classes, device=targets.device)
    return targets == positive_classes[:, None]


def predicted_classes(scores: Tensor) -> Tensor:
    """From the scores of those problems."""
    return (scores[0] > 0).long() if len(scores) == 1 else scores.argmax(0)


def confusion(targets: Tensor, predicted: Tensor, classes: int) -> Tensor:
    """Counts by true and predicted class. An extra last row counts the targets that are none of the classes."""
    cells = targets * classes + predicted
    return cells.bincount(minlength=(classes + 1) * classes).view(-1, classes)


def summed(result: Result[LinearModel]) -> Result[LinearModel]:
    """The problems as one, whose objective is the sum of theirs and whose status is the worst."""
    assert result.bound is not None
    objective, bound = result.objective.sum(), result.bound.sum()
    return replace(
        result, objective=objective, bound=bound, gap=relative_gap(objective, bound), status=result.status.max()
    )
