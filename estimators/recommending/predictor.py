"""A completion model together with the ids and ratings that it needs to predict in a user's own terms."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.completion.model import Factors
from torchopt_lab.completion.observed import Observed
from torchopt_lab.core.result import Status
from torchopt_lab.files.tables import numbers
from torchopt_lab.files.tasks.dataset import RatingsDataset, observed_from
from torchopt_lab.files.tasks.ratings import Ids, Ratings

TASK = "ratings"


@dataclass
class RatingPredictor:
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

    feature_rows: np.ndarray | None = None
    """Each row's number among the model's `row_features`, or -1, if the rows are not the model's own."""

    @classmethod
    def of(cls, model: Any, data: RatingsDataset, ratings: Ratings, centering: str = "none") -> "RatingPredictor":
        value_range = float(ratings.values.min()), float(ratings.values.max())
        titles = {} if data.features is None else data.features.titles
        return cls(model, data.names, data.row_ids, data.col_ids, ratings, value_range, titles, centering)

    @classmethod
    def from_stored(cls, model: Any, stored: dict[str, Any]) -> "RatingPredictor":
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
            "titles": self.titles,
            **self.settings(),
        }
        return self.model

    def settings(self) -> dict[str, Any]:
        return {"value_range": self.value_range, "centering": self.centering}

    def for_lines(self, ratings: Ratings, users: np.ndarray) -> "RatingPredictor":
        """For other ratings, whose rows are positions in `users`. Those are this one's numbers, or -1."""
        return replace(self, row_ids=Ids(list(map(str, range(len(users))))), ratings=ratings, feature_rows=users)

    def factors(self) -> Factors:
        with torch.no_grad():
            factors: Factors = self.model.factors(self._observed, **self._row_features())
        return factors

    def predict(self, rows: np.ndarray, cols: np.ndarray) -> Tensor:
        """Predictions within the range of the ratings, in float64 on the CPU."""
        return (self._ask(self.model.predict, rows, cols) + self._offsets[rows]).clamp(*self.value_range)

    def deviations(self, rows: np.ndarray, cols: np.ndarray) -> Tensor | None:
        known = getattr(self.model, "covariance", None) is not None
        return self._ask(self.model.predict_std, rows, cols) if known else None

    def rounded(self, predictions: np.ndarray) -> np.ndarray:
        return numbers.rounded(predictions, self.value_range[1] - self.value_range[0])

    def _ask(self, method: Any, rows: np.ndarray, cols: np.ndarray) -> Tensor:
        rows, cols = np.where(rows < 0, len(self.row_ids), rows), np.where(cols < 0, len(self.col_ids), cols)
        with torch.no_grad():
            return method(self._observed, rows, cols, **self._row_features()).cpu().double()

    @cached_property
    def _offsets(self) -> Tensor:
        return torch.from_numpy(self.ratings.offsets(self.centering, len(self.row_ids) + 1))

    @cached_property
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
        rows = np.arange(len(self.row_ids)) if self.feature_rows is None else self.feature_rows
        rows = np.append(np.where(rows < len(known), rows, -1), -1)
        return {
            "row_features": torch.cat([known, known.mean(0, keepdim=True)])[torch.from_numpy(rows).to(known.device)]
        }
