"""Sparse regression under Lightning."""

import math
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget, Run
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.processes import Processes
from torchopt_lab.core.result import Result
from torchopt_lab.core.rows import Rows
from torchopt_lab.files.tasks.regression import regression_metadata
from torchopt_lab.modules import LinearPredictor, SparseRegression
from torchopt_lab.subset.rules import Rules
from torchopt_lab.subset.solve import Regression, SubsetResult
from torchopt_lab.trainers.linear import LinearModule
from torchopt_lab.trainers.tables import CHUNK_ROWS, TableShard


class SparseRegressionModule(LinearModule):
    """`SparseRegression` on `RegressionData`, or on `TensorData(X, y)` with optional sample weights."""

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
    ) -> None:
        options: dict[str, Any] = {
            "include": tuple(include),
            "exclude": tuple(exclude),
            "sample_size": sample_size,
            "backend": backend,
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
        self.limits = SparseRegression(**self.settings)._limits

    def prepare(self, shard: TableShard, processes: Processes, budget: Budget) -> Prepared[Any]:
        layer, width = SparseRegression(**self.settings), self.checked_width(shard)
        rules = Rules.of(layer.k, width, processes.device, **layer._rules)
        self._regression = Regression(shard.rows, width, float(layer.ridge), intercept=layer.fit_intercept)
        self._selector = self._regression.selector(layer.method, layer._engine, rules, None, budget)
        return Prepared(self._selector, lambda run: self._result(run, budget), budget, processes.device)

    def _result(self, run: Run[Any], budget: Budget) -> SubsetResult:
        regression, selection = self._regression, self._selector.finish(run.state, budget)
        support = run.finished.new_zeros(0, dtype=torch.long) if selection.support is None else selection.support
        weight, bias, _ = regression.fitted(support)
        model = LinearModel(weight.new_zeros(regression.width).index_copy(0, support, weight), bias)
        objective = _mean_square(self.shard.rows, model) * self.shard.rows.total + regression.ridge * weight @ weight
        return SubsetResult(
            solution=model,
            **selection.judged(
                objective + (math.inf if selection.support is None else 0), regression.problem.negligible, budget.tol
            ),
            iterations=len(run.history),
            seconds=budget.seconds,
            history=run.history,
            interrupted=budget.interrupted,
            support=support,
        )

    def score(self, result: Result[LinearModel]) -> dict[str, float]:
        assert self.shard.held is not None
        return {"rmse": _mean_square(self.shard.held, result.solution).sqrt().item()}

    def stored_model(self) -> LinearPredictor:
        (weight, bias), about = self.in_users_units(), self.shard.about
        if not about:
            return LinearPredictor(weight, bias)
        model = LinearPredictor(weight[self._support], bias)
        model.metadata = regression_metadata(about["target"], about["codes"], self._support, self.status_name)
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


def _mean_square(rows: Rows, model: LinearModel) -> Tensor:
    def total(X: Tensor, y: Tensor, weights: Tensor | float = 1.0) -> Tensor:
        return (weights * (y.double() - X.double() @ model.weight - model.bias).square()).sum()

    return rows.mean(total, (), CHUNK_ROWS, None)
