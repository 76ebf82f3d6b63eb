"""What the completion modules share: a model that is kept, scored on held-out entries and stored."""

from typing import Any

import torch
from torch import Tensor

from torchopt_lab.completion.model import Factors, pair_dots
from torchopt_lab.completion.pattern import BLOCK_ROWS
from torchopt_lab.core.result import Result, Status
from torchopt_lab.core.storage import StoredEstimator, StoredModel
from torchopt_lab.estimators.recommending.predictor import RatingPredictor
from torchopt_lab.trainers.data import ShardedData, fingerprint_of
from torchopt_lab.trainers.driver import SolverModule
from torchopt_lab.trainers.ratings import EntryData, RatingsShard


class FactorsModule(SolverModule[RatingsShard]):
    data_kind = EntryData
    centering = "none"

    @property
    def model(self) -> Any:
        """The fitted model."""
        # Not a submodule, which DDP would try to keep in step, and checkpoints would hold a second time.
        return self.__dict__["_model"]

    def keep(self, model: Any, *features: Tensor | None) -> None:
        self.__dict__["_model"] = model
        for matrix in features:
            self.shard.fingerprint += [] if matrix is None else fingerprint_of(matrix.detach()).tolist()

    def configure_data(self, data: ShardedData[Any]) -> None:
        if isinstance(data, EntryData):
            data.splits_streamed = self.chosen.get("splits_streamed_ratings", False)

    def score(self, result: Result[Factors]) -> dict[str, float]:
        assert self.shard.held is not None
        (pattern, values), factors = self.shard.held, result.solution
        squares = factors.rows.new_zeros((), dtype=torch.float64)
        for span, entries, block in pattern.blocks(BLOCK_ROWS):
            rows, cols = block.entry_rows() + span.start, block.cols
            fitted = pair_dots(factors.rows, factors.cols, rows, cols) + factors.row_bias[rows] + factors.col_bias[cols]
            squares += (fitted.clamp(*self.shard.value_range) - values[entries]).double().square().sum()
        squares, count = self.processes.reduce(torch.stack([squares, squares.new_full((), pattern.size)]))
        return {"rmse": (squares / count).sqrt().item()}

    def stored_model(self) -> StoredModel | StoredEstimator:
        data = self.shard.dataset
        if data is None:
            return self.model
        ratings = self.trainer.datamodule.all_ratings()  # type: ignore[attr-defined]
        titles = {} if data.features is None else data.features.titles
        predictor = RatingPredictor(
            self.model, data.names, data.row_ids, data.col_ids, ratings, self.shard.value_range, titles, self.centering
        )
        return predictor.stored(Status(int(self.result.status)))
