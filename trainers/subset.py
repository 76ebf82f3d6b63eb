"""Sparse regression under Lightning."""

from typing import Any

import torch

from torchopt_lab.core import checks
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.processes import Processes
from torchopt_lab.core.result import Result
from torchopt_lab.files.tasks.regression import regression_metadata
from torchopt_lab.modules import LinearPredictor
from torchopt_lab.subset.least_squares import Regression, squared_error
from torchopt_lab.subset.settings import Settings
from torchopt_lab.subset.solve import SubsetResult, prepare
from torchopt_lab.trainers.linear import LinearModule
from torchopt_lab.trainers.tables import TableShard


class SubsetModule(LinearModule):
    """What the best-subset modules share."""

    _is_logistic = False

    def stored_model(self) -> LinearPredictor:
        (weight, bias), about = self.in_users_units(), self.shard.about
        if not about:
            return LinearPredictor(weight, bias)
        model = LinearPredictor(weight[self._support], bias)
        model.metadata = regression_metadata(
            about["target"],
            about["codes"],
            self._support,
            self.status_name,
            about.get("classes") if self._is_logistic else None,
        )
        return model

    def summary(self) -> dict[str, Any]:
        (weight, bias), names = self.in_users_units(), self.shard.names
        chosen = [names[index] if names else index for index in self._support]
        return {
            "selected": chosen,
            "coefficients": dict(zip(chosen, weight[self._support].tolist(), strict=True)),
            "intercept": bias.item(),
        }

    @property
    def _support(self) -> list[int]:
        assert isinstance(self.result, SubsetResult)
        return self.result.support.tolist()


class SparseRegressionModule(SubsetModule):
    """`SparseRegression` on `RegressionData`, or on `TensorData(X, y)` with optional sample weights.

    The arguments are the layer's.
    """

    def __init__(
        self,
        k: int,
        ridge: float = 1.0,
        fit_intercept: bool = True,
        method: str = "tree",
        include: tuple[int, ...] = (),
        exclude: tuple[int, ...] = (),
        sample_size: int | None = None,
        backend: str = "cbc",
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = 3600.0,
        seed: int = 0,
        groups: tuple[int, ...] | None = None,
    ) -> None:
        options: dict[str, Any] = {
            "include": tuple(include),
            "exclude": tuple(exclude),
            "sample_size": sample_size,
            "backend": backend,
            "groups": None if groups is None else tuple(groups),
        }
        super().__init__(
            k=k,
            ridge=ridge,
            fit_intercept=fit_intercept,
            method=method,
            **options,
            tol=tol,
            max_iter=max_iter,
            time_limit=time_limit,
            seed=seed,
        )
        self._settings = Settings(k, fit_intercept, method, **options, seed=seed)
        self._ridge, self.limits = checks.penalty("ridge", ridge), Limits(tol, max_iter, time_limit)

    def prepare(self, shard: TableShard, processes: Processes, budget: Budget) -> Prepared[SubsetResult]:
        width, settings = self.checked_width(shard), self._settings
        rules = settings.rules(width, processes.device)
        regression = Regression(shard.rows, width, self._ridge, intercept=settings.fit_intercept)
        return prepare(regression, rules, settings, budget)

    def score(self, result: Result[LinearModel]) -> dict[str, float]:
        assert self.shard.held is not None and isinstance(result, SubsetResult)
        total = squared_error(self.shard.held, result.solution, result.support)
        return {"rmse": torch.sqrt(total / self.shard.held.total).item()}
