"""The completion models under Lightning."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.completion.fitting import CompletionResult
from torchopt_lab.completion.model import Factors, pair_dots
from torchopt_lab.completion.observed import Observed
from torchopt_lab.completion.pattern import BLOCK_ROWS
from torchopt_lab.completion.problem import Problem
from torchopt_lab.completion.sphere import PUBLISHED_ANGLE
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, Run, Solver
from torchopt_lab.core.result import Result, Status, status_where
from torchopt_lab.core.storage import StoredModel
from torchopt_lab.files.dataset import completion_features, explaining_features
from torchopt_lab.interpretable.grams import RatedRows
from torchopt_lab.modules import InterpretableCompletion, MatrixCompletion
from torchopt_lab.modules.recommender import Recommender
from torchopt_lab.trainers.data import fingerprint_of
from torchopt_lab.trainers.driver import SolverModule
from torchopt_lab.trainers.place import Place
from torchopt_lab.trainers.ratings import EntryData, RatingsShard


class _RatingsModule(SolverModule[RatingsShard]):
    data_kind = EntryData
    centering = "none"

    @property
    def model(self) -> Any:
        """The fitted model."""
        # Not a submodule, which DDP would try to keep in step, and checkpoints would hold a second time.
        return self.__dict__["_model"]

    def _keep(self, model: Any, *features: Tensor | None) -> None:
        self.__dict__["_model"] = model
        for matrix in features:
            self.shard.fingerprint += [] if matrix is None else fingerprint_of(matrix.detach()).tolist()

    def score(self, result: Result[Factors]) -> dict[str, float]:
        assert self.shard.held is not None
        (rows, cols, values), factors = self.shard.held, result.solution
        fitted = pair_dots(factors.rows, factors.cols, rows, cols) + factors.row_bias[rows] + factors.col_bias[cols]
        errors = (fitted.clamp(*self.shard.value_range) - values).double()
        squares, count = self.place.reduce(torch.stack([errors.square().sum(), errors.new_full((), len(errors))]))
        return {"rmse": (squares / count).sqrt().item()}

    def stored_model(self) -> StoredModel:
        data = self.shard.dataset
        if data is None:
            return self.model
        ratings = self.trainer.datamodule.all_ratings()  # type: ignore[attr-defined]
        titles = {} if data.features is None else data.features.titles
        recommender = Recommender(
            self.model, data.names, data.row_ids, data.col_ids, ratings, self.shard.value_range, titles, self.centering
        )
        return recommender.stored(Status(int(self.result.status)))


class CompletionModule(_RatingsModule):
    """`MatrixCompletion` on `RatingsData` or `ObservedData`. `result.solution` has this process's own rows."""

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
    ) -> None:
        options: dict[str, Any] = {
            "ridge": ridge,
            "biases": biases,
            "noise": noise,
            "cold_start": cold_start,
            "angle": angle,
            "angle_decay": angle_decay,
        }
        super().__init__(
            rank=rank, method=method, **options, tol=tol, max_iter=max_iter, time_limit=time_limit, seed=seed
        )
        self.limits = MatrixCompletion(1, **self.settings)._limits

    @property
    def has_own_state(self) -> bool:
        return self.settings["method"] == "als"

    def prepare(self, shard: RatingsShard, place: Place, budget: Budget) -> Solver[Any]:
        pattern, values, settings = shard.pattern, shard.values, dict(self.settings)
        features, row_features = shard.features, shard.row_features
        if shard.dataset is not None:
            features = completion_features(
                shard.dataset.features, pattern.n_cols, constant=settings["method"] != "bayes"
            )
            row_features = completion_features(shard.dataset.row_features, shard.n_rows)
            settings["biases"] = (
                settings["method"] in ("bayes", "als") if settings["biases"] is None else settings["biases"]
            )
        model = MatrixCompletion(pattern.n_cols, features=features, row_features=row_features, **settings)
        self._keep(model.to(place.device, values.dtype), model.features, model.row_features)
        if model.row_features is not None and len(model.row_features) != shard.n_rows:
            raise InputError(f"row_features has {len(model.row_features)} rows, but observed has {shard.n_rows}.")
        own = None if model.row_features is None else model.row_features[shard.first_row :][: pattern.n_rows]
        problem = Problem(
            pattern, values, model.rank, model.features, own, None, model.seed, place.reduce, shard.first_row
        )
        if not pattern.in_memory and problem.sample() is None:
            # Too few entries to sample, and so hardly more of them than the model has numbers.
            problem = problem.take_share(1.0, 0)
        self._problem = problem
        self._solver_of_model = model._method.solver(problem, settings["ridge"])
        return self._solver_of_model

    def conclude(self, run: Run[Any], budget: Budget) -> CompletionResult:
        problem, fit = self._problem, self._solver_of_model.export(run.state)
        self.model._adopt(fit)
        vectors, total = [], fit.model.scale.new_zeros(())
        for rows in self._blocks():
            vectors += [rows.vectors()] if fit.rows is None else []
            total = total + rows.objective() * rows.observed.shape[0]
        objective = problem.reduce(total) / problem.totals.rows if fit.objective is None else fit.objective
        return CompletionResult(
            solution=fit.model.factors(torch.cat(vectors) if fit.rows is None else fit.rows),
            objective=objective,
            status=status_where(run.finished, Status.CONVERGED, objective),
            iterations=len(run.history),
            seconds=budget.seconds,
            history=run.history,
            interrupted=budget.interrupted,
            empty_rows=(problem.pattern.row_counts == 0).nonzero()[:, 0],
            empty_cols=(problem.col_counts == 0).nonzero()[:, 0],
        )

    def _blocks(self) -> Iterator[Any]:
        problem = self._problem
        for rows, entries, block in problem.pattern.blocks(
            problem.pattern.n_rows + 1 if problem.pattern.in_memory else BLOCK_ROWS
        ):
            own = None if problem.row_features is None else problem.row_features[rows]
            yield self.model._rows(Observed(block, problem.values[entries]), None, own)


class InterpretableModule(_RatingsModule):
    """`InterpretableCompletion` on `RatingsData` or `ObservedData` with features.

    Ratings from a file that is not streamed are taken around each row's mean, as `torchopt-lab explain` takes them.
    """

    def __init__(
        self,
        k: int,
        ridge: float | None = None,
        method: str = "tree",
        backend: str = "cbc",
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = 3600.0,
        seed: int = 0,
    ) -> None:
        super().__init__(
            k=k,
            ridge=ridge,
            method=method,
            backend=backend,
            tol=tol,
            max_iter=max_iter,
            time_limit=time_limit,
            seed=seed,
        )
        self.limits = InterpretableCompletion(torch.ones(1, 1), **self.settings)._limits

    def prepare(self, shard: RatingsShard, place: Place, budget: Budget) -> Solver[Any]:
        pattern, values, features = shard.pattern, shard.values, shard.features
        self._names: list[str] | None = None
        self._row_means = values.new_zeros(pattern.n_rows)
        if shard.dataset is not None and shard.dataset.features is not None and shard.col_counts is not None:
            matrix, self._names = explaining_features(
                shard.dataset.features, shard.col_counts, constant=not pattern.in_memory
            )
            features = torch.from_numpy(matrix)
        if shard.dataset is not None and pattern.in_memory:
            self.centering, sums = "row", pattern.row_sums(values.new_ones(pattern.n_cols, 1), values)[:, 0]
            overall = place.reduce(sums.sum()) / place.reduce(pattern.row_counts.sum())
            self._row_means = torch.where(pattern.row_counts > 0, sums / pattern.row_counts, overall)
            values = values - self._row_means[pattern.entry_rows()]
        if features is None or len(features) != pattern.n_cols:
            raise InputError("InterpretableModule needs features, with a row for each column. Name them in the data.")
        model = InterpretableCompletion(features, **self.settings | self.chosen).to(place.device)
        self._keep(model, model.features)
        rows = RatedRows(
            pattern, values, model.features.detach().double(), reduce=place.reduce, first_row=shard.first_row
        )
        self._choice = model._choice(rows, budget, leader=place.leader)
        self.chosen = {"ridge": self._choice.ridge}
        return self._choice.selector

    def conclude(self, run: Run[Any], budget: Budget) -> Result[Factors]:
        result = self._choice.result(self._choice.selector.finish(run.state, budget), budget, run.history)
        result = self.model._adopt(result, self.shard.values.dtype)
        return replace(result, solution=result.solution._replace(row_bias=self._row_means))

    def summary(self) -> dict[str, Any]:
        support: Tensor = self.model.support
        names = support.tolist() if self._names is None else [self._names[j] or "(constant)" for j in support.tolist()]
        return {"selected": names, "ridge": self.model.fitted_ridge.item()}
