"""Matrix completion under Lightning."""

from collections.abc import Iterator
from typing import Any

import torch

from torchopt_lab.completion.observed import Observed
from torchopt_lab.completion.pattern import BLOCK_ROWS
from torchopt_lab.completion.problem import Problem
from torchopt_lab.completion.solve import CompletionResult
from torchopt_lab.completion.sphere import PUBLISHED_ANGLE
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, Run
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.processes import Processes
from torchopt_lab.core.result import Status, status_where
from torchopt_lab.files.tasks.dataset import completion_features
from torchopt_lab.modules import MatrixCompletion
from torchopt_lab.trainers.factors import FactorsModule
from torchopt_lab.trainers.ratings import RatingsShard


class CompletionModule(FactorsModule):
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

    def prepare(self, shard: RatingsShard, processes: Processes, budget: Budget) -> Prepared[Any]:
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
        self.keep(model.to(processes.device, values.dtype), model.features, model.row_features)
        if model.row_features is not None and len(model.row_features) != shard.n_rows:
            raise InputError(f"row_features has {len(model.row_features)} rows, but observed has {shard.n_rows}.")
        own = None if model.row_features is None else model.row_features[shard.first_row :][: pattern.n_rows]
        problem = Problem(
            pattern, values, model.rank, model.features, own, None, model.seed, processes.reduce, shard.first_row
        )
        if not pattern.in_memory and problem.sample() is None:
            # Too few entries to sample, and so hardly more of them than the model has numbers.
            problem = problem.take_share(1.0, 0)
        self._problem = problem
        self._solver_of_model = model._method.solver(problem, settings["ridge"])
        return Prepared(self._solver_of_model, lambda run: self._result(run, budget), budget, processes.device)

    def _result(self, run: Run[Any], budget: Budget) -> CompletionResult:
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
