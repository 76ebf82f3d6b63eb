"""A completion model together with the ids and ratings that it needs to answer in a user's own terms."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.completion.observed import Observed
from torchopt_lab.core.result import Status
from torchopt_lab.files.tables import numbers
from torchopt_lab.files.tasks.dataset import observed_from
from torchopt_lab.files.tasks.ratings import Ids, Ratings

TASK = "ratings"
_DENSE_CELLS = 2**22
"""The scores that are held at once."""


@dataclass
class Recommender:
    """The model has one column more than `col_ids`: nobody has rated it, and it stands for every unseen id.

    Ids are passed as their numbers, with -1 for unseen ones.
    """

    model: Any
    names: list[str]
    row_ids: Ids
    col_ids: Ids
    ratings: Ratings
    value_range: tuple[float, float]
    titles: dict[int, str] = field(default_factory=dict)
    centering: str = "none"
    """What is taken off the ratings before the model sees them: `none`, their `mean`, or each `row`'s mean."""

    @classmethod
    def from_stored(cls, model: Any) -> "Recommender":
        stored = model.metadata
        ratings = Ratings(*(stored[name].numpy() for name in ("rows", "cols", "values")))
        ids = Ids(stored["row_ids"]), Ids(stored["col_ids"])
        return cls(model, stored["names"], *ids, ratings, stored["value_range"], stored["titles"], stored["centering"])

    def stored(self, status: Status) -> Any:
        """The model, with the rest in its metadata."""
        self.model.metadata = {
            "task": TASK,
            "status": status.name.lower(),
            "names": self.names,
            "row_ids": self.row_ids.names,
            "col_ids": self.col_ids.names,
            **{name: torch.tensor(getattr(self.ratings, name)) for name in ("rows", "cols", "values")},
            "value_range": self.value_range,
            "titles": self.titles,
            "centering": self.centering,
        }
        return self.model

    def predict(self, rows: np.ndarray, cols: np.ndarray) -> Tensor:
        """Predictions within the range of the ratings, in float64 on the CPU."""
        return (self._ask(self.model.predict, rows, cols) + self._offsets[rows]).clamp(*self.value_range)

    def deviations(self, rows: np.ndarray, cols: np.ndarray) -> Tensor | None:
        known = getattr(self.model, "covariance", None) is not None
        return self._ask(self.model.predict_std, rows, cols) if known else None

    def rounded(self, predictions: np.ndarray) -> np.ndarray:
        return numbers.rounded(predictions, self.value_range[1] - self.value_range[0])

    def top(self, rows: np.ndarray, count: int) -> Iterator[tuple[int, int, int, float]]:
        """(row, place from 1, column, prediction) for each row's best columns among those it has not rated."""
        observed, row_features = self._observed(), self._row_features()
        count = min(count, len(self.col_ids))
        for block in torch.tensor(rows, device=observed.values.device).split(_DENSE_CELLS // observed.shape[1] + 1):
            own = observed.take_rows(block)
            with torch.no_grad():
                scores = self.model(own, **{name: matrix[block] for name, matrix in row_features.items()})
            scores[own.rows, own.cols] = -torch.inf
            best = scores[:, : len(self.col_ids)].topk(count)
            values = best.values.cpu().double() + self._offsets[block.cpu(), None]
            values = torch.where(values.isfinite(), values.clamp(*self.value_range), torch.nan)
            for row, cols, predictions in zip(block.tolist(), best.indices.tolist(), values.tolist(), strict=True):
                for place, (col, prediction) in enumerate(zip(cols, predictions, strict=True), 1):
                    if not np.isnan(prediction):
                        yield row, place, col, prediction

    def _ask(self, method: Any, rows: np.ndarray, cols: np.ndarray) -> Tensor:
        rows, cols = np.where(rows < 0, len(self.row_ids), rows), np.where(cols < 0, len(self.col_ids), cols)
        with torch.no_grad():
            return method(self._observed(), rows, cols, **self._row_features()).cpu().double()

    @cached_property
    def _offsets(self) -> Tensor:
        return torch.from_numpy(self.ratings.offsets(self.centering, len(self.row_ids) + 1))

    def _observed(self) -> Observed:
        like = next(buffer for buffer in self.model.buffers() if buffer.is_floating_point())
        return observed_from(
            self.ratings.less(self._offsets.numpy()), (len(self.row_ids) + 1, len(self.col_ids) + 1), like
        )

    def _row_features(self) -> dict[str, Tensor]:
        """The model's row features as a keyword, with the average for rows that came later."""
        known = getattr(self.model, "row_features", None)
        if known is None:
            return {}
        return {"row_features": torch.cat([known, known.mean(0).expand(len(self.row_ids) + 1 - len(known), -1)])}
