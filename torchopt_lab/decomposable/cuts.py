"""The planes under one block's terms, with the barrier problem's variables for them."""

from dataclasses import dataclass

import numpy as np

from torchopt_lab.core.errors import InputError
from torchopt_lab.decomposable.layout import Block
from torchopt_lab.decomposable.oracle import Answer

ABSENT = 1e-40
"""The barrier weight of a filler: a copy of a term's first cut, which keeps the arrays rectangular."""


@dataclass
class Cuts:
    """Cut j of term i is `offsets[j, i] + slopes[:, j, i] . x`, and touches the term at `points[:, j, i]`."""

    block: Block
    points: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    offsets: np.ndarray
    presence: np.ndarray
    """1, or `ABSENT`."""
    duals: np.ndarray
    heights: np.ndarray
    """(n,), above all of each term's cuts at the master's point."""
    counts: np.ndarray

    @classmethod
    def of(cls, block: Block, first: Answer) -> "Cuts":
        ones = np.ones((1, len(first.values)))
        offsets = first.values - (first.slopes * first.points).sum(0)
        points, values, slopes = (part[..., None, :].copy() for part in (first.points, first.values, first.slopes))
        return cls(
            block, points, values, slopes, offsets[None], ones, ones.copy(), first.values, ones[0].astype(np.int64)
        )

    @property
    def weights(self) -> np.ndarray:
        """The duals as convex weights, which give a valid bound however poor the centring."""
        return self.duals / self.duals.sum(0)

    def at(self, points: np.ndarray) -> np.ndarray:
        return self.offsets + along(self.slopes, points)

    def add(self, answer: Answer, rounding: float) -> np.ndarray:
        """Stores the answer's cuts, with no dual yet, and returns the (j, n) mask of their places."""
        self._check_convex(answer, rounding)
        self.counts = self.counts + answer.asked
        planes = [self.points, self.values, self.slopes, self.offsets]
        if self.counts.max() > len(self.values):
            planes = [np.concatenate([part, part[..., :1, :]], -2) for part in planes]
            self.points, self.values, self.slopes, self.offsets = planes
            self.presence, self.duals = (
                np.concatenate([part, ABSENT * part[:1]]) for part in (self.presence, self.duals)
            )
        new = np.arange(1, len(self.values) + 1)[:, None] == self.counts * answer.asked
        offsets = answer.values - (answer.slopes * answer.points).sum(0)
        for part, addition in zip(planes, (answer.points, answer.values, answer.slopes, offsets), strict=True):
            np.copyto(part, addition[..., None, :], where=new)
        self.presence[new] = 1
        return new

    def _check_convex(self, answer: Answer, rounding: float) -> None:
        apart, rise = self.points - answer.points[:, None], self.values - answer.values
        # The new value against the old cuts, and the old values against the new cut.
        excess = np.maximum(rise - np.einsum("kjn,kjn->jn", self.slopes, apart), along(apart, answer.slopes) - rise)
        if excess.max() <= 1e-9 * np.abs(answer.values).min():
            return
        # A value may be a small difference of large parts, so the largest magnitudes seen set the noise.
        sizes = np.abs(self.values).max(0) + np.abs(self.offsets).max(0) + np.abs(answer.values)
        sizes += (np.abs(answer.slopes) * np.abs(self.points).max(1)).sum(0)
        wrong = answer.asked & (excess.max(0) > max(1e-9, 100 * rounding) * sizes)
        if wrong.any():
            column = int(wrong.argmax())
            row = excess[:, column].argmax()
            group, columns = next(member for member in self.block.members if column < member.columns.stop)
            raise NotConvex(
                f"Term {column - columns.start} of terms[{group}]",
                f"between {self.points[:, row, column]} and {answer.points[:, column]} it lies "
                f"{excess[row, column]:.3g} below one of its own tangents",
            )


class NotConvex(InputError):
    def __init__(self, term: str, evidence: str) -> None:
        super().__init__(term, evidence)
        self.term, self._evidence = term, evidence

    def __str__(self) -> str:
        return (
            f"{self.term} is not convex: {self._evidence}. "
            "Check the function and its subgradient, or use torchopt_lab.optim.INGD."
        )


def along(slopes: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The products of (k, j, n) slopes with each term's own vector, (k, n)."""
    return np.einsum("kjn,kn->jn", slopes, vectors)


def combined(slopes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each term's (k, j, n) slopes summed under (j, n) weights."""
    return np.einsum("kjn,jn->kn", slopes, weights)
