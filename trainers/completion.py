"""Matrix completion under Lightning."""

from typing import Any

from torchopt_lab.completion.model import Factors
from torchopt_lab.completion.problem import read_problem
from torchopt_lab.completion.ranking import factor_list_quality
from torchopt_lab.completion.solve import CompletionResult, prepare, read_settings
from torchopt_lab.completion.sphere import PUBLISHED_ANGLE
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.processes import Processes
from torchopt_lab.core.result import Result, Status
from torchopt_lab.core.storage import StoredEstimator, StoredModel
from torchopt_lab.estimators.recommender import Recommender
from torchopt_lab.estimators.recommending.service import Catalogue, Service
from torchopt_lab.files.tasks.dataset import completion_features
from torchopt_lab.modules import MatrixCompletion
from torchopt_lab.trainers.data import ShardedData
from torchopt_lab.trainers.factors import FactorsModule
from torchopt_lab.trainers.ratings import EntryData, RatingsShard


class CompletionModule(FactorsModule):
    """`MatrixCompletion` on `RatingsData` or `ObservedData`.

    After the fit, `model` is the fitted layer, and `result.solution` has this process's own rows.

    Args:
        rank: The number of factors; an upper limit under `bayes`.
        method: `bayes`, `als`, `fastimpute` or `projimpute`; or `implicit` for clicks and counts, which is
            scored by the NDCG@10 and recall@10 of its lists.
        ridge: The penalty of the methods other than `bayes`.
        biases: Whether `als` fits biases. By default it does on a ratings file, and not on `ObservedData`.
        noise: `shared`, or `per_column` for a noise level of each column's own under `bayes`.
        angle: The published methods' first step, in radians.
        angle_decay: What each of their steps multiplies the angle by.
        tol: The gain of a sweep under which fitting stops.
        max_iter: By default 500 sweeps, or the published 50 steps.
        time_limit: Seconds.
        seed: Fixes the start and the samples.
        cold_start: Tells `bayes` or `implicit` that columns with no entries are new, not rare.
        confidence: How much more than a missing cell an entry weighs under `implicit`; by default 3.

    Raises:
        InputError: If an option is out of range or belongs to another method.
    """

    def __init__(
        self,
        rank: int = 10,
        method: str = "bayes",
        ridge: float | None = None,
        biases: bool | None = None,
        noise: str = "shared",
        angle: float = PUBLISHED_ANGLE,
        angle_decay: float = 1.0,
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = None,
        seed: int = 0,
        cold_start: bool = False,
        confidence: float | None = None,
    ) -> None:
        options: dict[str, Any] = {
            "ridge": ridge,
            "biases": biases,
            "noise": noise,
            "cold_start": cold_start,
            "confidence": confidence,
            "angle": angle,
            "angle_decay": angle_decay,
        }
        super().__init__(
            rank=rank, method=method, **options, tol=tol, max_iter=max_iter, time_limit=time_limit, seed=seed
        )
        self.limits = read_settings(**self.settings).limits

    @property
    def has_own_state(self) -> bool:
        return self.settings["method"] in ("als", "implicit")

    @property
    def feedback(self) -> str:
        return "implicit" if self.settings["method"] == "implicit" else "ratings"

    def prepare(self, shard: RatingsShard, processes: Processes, budget: Budget) -> Prepared[CompletionResult]:
        options = self.settings
        if shard.dataset is not None and options["method"] == "als" and options["biases"] is None:
            options = options | {"biases": True}
        settings, model = read_settings(**options), self._new_model(shard, options)
        model.to(processes.device, shard.values.dtype)
        self.keep(model, model.features, model.row_features)
        own_rows = slice(shard.first_row, shard.first_row + shard.pattern.n_rows)
        self._problem = read_problem(
            shard.pattern,
            shard.values,
            settings.rank,
            settings.seed,
            model.features,
            None if model.row_features is None else model.row_features[own_rows],
            reduce=processes.reduce,
            first_row=shard.first_row,
        )
        return prepare(self._problem, settings.method, settings.ridge, budget, lambda fitted: fitted.copy_into(model))

    def configure_data(self, data: ShardedData[Any]) -> None:
        super().configure_data(data)
        if isinstance(data, EntryData):
            data.feedback = self.feedback

    def score(self, result: Result[Factors]) -> dict[str, float]:
        if self.feedback == "ratings":
            return super().score(result)
        assert self.shard.held is not None
        (wanted, values), pattern = self.shard.held, self.shard.pattern
        quality = factor_list_quality(
            result.solution, pattern, wanted.take_entries(values > 0)[0], self.processes.reduce
        )
        return {"ndcg": quality.ndcg, "recall": quality.recall}

    def stored_model(self) -> StoredModel | StoredEstimator:
        data = self.shard.dataset
        if data is None or self.feedback == "ratings":
            return super().stored_model()
        lines = self.trainer.datamodule.all_ratings()  # type: ignore[attr-defined]
        status = Status(int(self.result.status))
        return Recommender.serving(Service.of_factors(Catalogue.of(data), lines, self.model, status))

    @staticmethod
    def _new_model(shard: RatingsShard, options: dict[str, Any]) -> MatrixCompletion:
        """The layer that will hold the fit, with the features of all processes' rows."""
        n_cols, features, row_features = shard.pattern.n_cols, shard.features, shard.row_features
        if shard.dataset is not None:
            features = completion_features(shard.dataset.features, n_cols, constant=options["method"] != "bayes")
            row_features = completion_features(shard.dataset.row_features, shard.n_rows)
        model = MatrixCompletion(n_cols, features=features, row_features=row_features, **options)
        if model.row_features is not None and len(model.row_features) != shard.n_rows:
            raise InputError(f"row_features has {len(model.row_features)} rows, but observed has {shard.n_rows}.")
        return model
