"""Many classes as *contests* of two: each class against the rest, or each pair. And the models that result."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.types import MatrixLike


class OneVsRest(NamedTuple):
    """`weight` (..., K, p) and `bias` (..., K): a linear model for each class."""

    weight: Tensor
    bias: Tensor

    def predict(self, X: MatrixLike) -> Tensor:
        """Each class's score, for dense X (..., n, p) or one sparse matrix. The largest names the class.

        Returns:
            A tensor (..., n, K), differentiable in X and in the model.

        Raises:
            InputError: If X is not finite, has another width, or is on another device.
        """
        return LinearModel(*self).predict_each(X)


class OneVsOne(NamedTuple):
    """`weight` (..., P, p) and `bias` (..., P), for the pairs (0, 1), (0, 2), ..., (1, 2), ... of classes.

    A positive score favours the second of a pair.
    """

    weight: Tensor
    bias: Tensor

    def predict(self, X: MatrixLike) -> Tensor:
        """Each class's score against its strongest rival. It is positive only for a class that beats all the others.

        Returns:
            A tensor (..., n, K), differentiable in X and in the model.

        Raises:
            InputError: If X is not finite, has another width, or is on another device.
        """
        return scores_of_classes(LinearModel(*self).predict_each(X))


MODELS: dict[str, type[OneVsRest] | type[OneVsOne]] = {"ovr": OneVsRest, "ovo": OneVsOne}


def pairs(classes: int, device: torch.device) -> Tensor:
    """(P, 2), in the order of `OneVsOne`."""
    return torch.triu_indices(classes, classes, 1, device=device).T


def scores_of_classes(scores: Tensor) -> Tensor:
    """From those of the pairs, (..., P), to (..., K)."""
    places, signs = contests_of_classes(scores.shape[-1], scores.device)
    return (scores[..., places] * signs).amin(-1)


def classes_among(count: int) -> int:
    """The classes that make so many pairs."""
    return (1 + math.isqrt(1 + 8 * count)) // 2


def contests_of_classes(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Among `count` pairs, the places (K, K - 1) of each class's, and the sign of a score that favours it there."""
    classes = classes_among(count)
    sides = pairs(classes, device).flatten().argsort(stable=True).view(classes, -1)
    return sides // 2, sides % 2 * 2 - 1


def one_against_rest(targets: Tensor, classes: int) -> Tensor:
    """Boolean labels, (classes, n); or (1, n) for two classes, true for the second."""
    first = 1 if classes == 2 else 0
    positive_classes = torch.arange(first, classes, device=targets.device)
    return targets == positive_classes[:, None]


def predicted_classes(scores: Tensor) -> Tensor:
    """From the scores of those problems."""
    return (scores[0] > 0).long() if len(scores) == 1 else scores.argmax(0)
