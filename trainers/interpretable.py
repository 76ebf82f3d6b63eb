"""Interpretable completion under Lightning."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.completion.model import Factors
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.processes import Processes
from torchopt_lab.core.result import Result
from torchopt_lab.files.tasks.dataset import explaining_features
from torchopt_lab.interpretable.problem import RatedRows
from torchopt_lab.interpretable.result import FeatureResult
from torchopt_lab.interpretable.solve import keep_choice, prepare, read_ridge, read_settings, settle_ridge
from torchopt_lab.modules import InterpretableCompletion
from torchopt_lab.trainers.factors import FactorsModule
from torchopt_lab.trainers.ratings import RatingsShard


class InterpretableModule(FactorsModule):
    """`InterpretableCompletion` on `RatingsData` or `ObservedData` with features.

    Ratings from a file that is not streamed are taken around each row's mean, as `torchopt-lab explain` takes them.
    The arguments are the layer's, less `features`, which come with the data. After the fit, `model` is the layer.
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
        read_ridge(ridge)
        self._settings, self.limits = read_settings(k, method, backend, seed), Limits(tol, max_iter, time_limit)

    def prepare(self, shard: RatingsShard, processes: Processes, budget: Budget) -> Prepared[Any]:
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
            overall = processes.reduce(sums.sum()) / processes.reduce(pattern.row_counts.sum())
            self._row_means = torch.where(pattern.row_counts > 0, sums / pattern.row_counts, overall)
            values = values - self._row_means[pattern.entry_rows()]
        if features is None or len(features) != pattern.n_cols:
            raise InputError("InterpretableModule needs features, with a row for each column. Name them in the data.")
        model = InterpretableCompletion(
            features, **self.settings | {"ridge": self.chosen.get("ridge", self.settings["ridge"])}
        ).to(processes.device)
        self.keep(model, model.features)
        own = model.features.detach().double()
        rows = RatedRows(pattern, values, own, processes=processes, first_row=shard.first_row)
        self.chosen["ridge"] = settle_ridge(rows, self._settings, model.ridge, budget)
        return prepare(rows, self._settings, self.chosen["ridge"], budget)

    def conclude(self, result: Result[Factors]) -> Result[Factors]:
        assert isinstance(result, FeatureResult)
        keep_choice(self.model, result)
        return replace(result, solution=result.solution._replace(row_bias=self._row_means))

    def summary(self) -> dict[str, Any]:
        support: Tensor = self.model.support
        names = support.tolist() if self._names is None else [self._names[j] or "(constant)" for j in support.tolist()]
        return {"selected": names, "ridge": self.model.fitted_ridge.item()}
