"""The deterministic leverage-score sample of Harris, Eshragh, Lamichhane, Shaw-Carmody and Stojanovski."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchopt_lab.core import checks, randomness
from torchopt_lab.core.errors import InputError
from torchopt_lab.ellipsoid.kumar_yildirim import spanning
from torchopt_lab.linalg.sketch import SKETCH_ERROR, sketched_scores
from torchopt_lab.linalg.whitening import WhitenedRows

_DEFAULT_FRACTION = 0.1
"""Of the rows, where neither a threshold nor a fraction is given."""


@dataclass(frozen=True)
class Sampling:
    threshold: float | None = None
    fraction: float | None = None
    scores: str = "exact"

    def __post_init__(self) -> None:
        checks.one_of("scores", self.scores, ("exact", "sketched"))
        if self.threshold is not None and self.fraction is not None:
            raise InputError("threshold and fraction each set the sample's size. Give only one.")
        if self.threshold is not None and checks.real_number("threshold", self.threshold) >= 1:
            raise InputError(f"threshold is the leverage left out, and must be below 1, not {self.threshold!r}.")
        if self.fraction is not None and checks.real_number("fraction", self.fraction) > 1:
            raise InputError(f"fraction is the share of the rows kept, and must be at most 1, not {self.fraction!r}.")

    def choose(self, rows: WhitenedRows, seed: int) -> Tensor:
        """The sampled rows (B, s). An item that needs fewer than s repeats its first, which changes nothing."""
        exact = self.scores == "exact"
        scores = rows.leverage if exact else sketched_scores(rows, randomness.stream(seed, 1))
        if self.threshold is None:
            size = math.ceil(round((self.fraction or _DEFAULT_FRACTION) * rows.count, 6))
            return spanning(rows, scores.topk(max(size, rows.width)).indices, seed)
        rising, order = scores.sort()
        kept = rising.cumsum(1) >= self.threshold * (1 if exact else 1 - SKETCH_ERROR)
        index = torch.where(kept, order, order[:, -1:])[:, -int(kept.sum(1).max()) :]
        return spanning(rows, index, seed)
