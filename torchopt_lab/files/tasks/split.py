"""Splitting rows before anything is learnt from them, for the commands and the trainers alike.

Fill values, category levels, means and spreads all come from the training rows. The held-out rows are then encoded as
a new file would be, so that their error is an honest one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.scaling import Scaling


class Divisible(Protocol):
    def take(self, rows: np.ndarray) -> Self:
        """The rows where the mask is true."""


AnySource = TypeVar("AnySource", bound=Divisible)
AnySchema = TypeVar("AnySchema", covariant=True)


class Holdout(NamedTuple):
    """A random share of the rows. The default holds none out."""

    share: float = 0.0
    seed: int = 0
    learn_from_all: bool = False
    """Lets the held-out rows into the encoding and scaling. Only runs begun under checkpoint format 1 need this."""

    def mask(self, count: int) -> np.ndarray:
        return randomness.held_out(count, self.share, self.seed)


NO_HOLDOUT = Holdout()


class Examples(NamedTuple):
    """Encoded rows in the user's units. y holds numbers, or the places of classes."""

    X: Tensor
    y: Tensor

    def take(self, rows: np.ndarray) -> "Examples":
        return Examples(self.X[rows], self.y[rows])


@dataclass(frozen=True)
class Split(Generic[AnySchema]):
    schema: AnySchema
    """How a file's rows become examples."""
    training: Examples
    held: Examples | None
    scaling: Scaling
    """Not yet applied, so that each process can standardise only its own rows, on its own device."""
    is_held: np.ndarray
    """For each row of the source."""


def split_and_encode(
    source: AnySource,
    held: np.ndarray,
    learn: Callable[[AnySource], AnySchema],
    encode: Callable[[AnySchema, AnySource], Examples],
    *,
    learn_from_all: bool = False,
) -> Split[AnySchema]:
    """Learns a schema and a scaling from the rows outside the mask `held`, and encodes both parts."""
    training_rows = source.take(~held) if held.any() else source
    schema = learn(source if learn_from_all else training_rows)
    training = encode(schema, training_rows)
    scaling = Scaling.of((encode(schema, source) if learn_from_all else training).X)
    return Split(schema, training, encode(schema, source.take(held)) if held.any() else None, scaling, held)
