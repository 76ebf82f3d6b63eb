"""Sparse regression and the SVM under Lightning."""

import math
from collections.abc import Iterator
from typing import Any, Literal

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget, Run, Solver
from torchopt_lab.core.result import Result, Status
from torchopt_lab.cutting.oracle import Rows
from torchopt_lab.files.classes import Schema
from torchopt_lab.files.regression import regression_metadata
from torchopt_lab.modules import SVM, LinearPredictor, SparseRegression
from torchopt_lab.subset.regression import Regression, SubsetResult
from torchopt_lab.subset.rules import Rules
from torchopt_lab.svm import blocks, multiclass
from torchopt_lab.svm import rows as svm_rows
from torchopt_lab.trainers.driver import SolverModule
from torchopt_lab.trainers.place import Place
from torchopt_lab.trainers.streaming import StreamedRows
from torchopt_lab.trainers.tables import CHUNK_ROWS, RowData, TableShard


class _LinearModule(SolverModule[TableShard]):
    data_kind = RowData

    def _width(self, shard: TableShard) -> int:
        shapes = [tuple(tensor.shape[1:]) for tensor in shard.rows.tensors]
        if len(shapes) not in (2, 3) or len(shapes[0]) != 1 or any(shapes[1:]):
            raise InputError(
                f"{type(self).__name__} needs X (n, p), y (n,) and optionally weights (n,), not rows of {shapes}."
            )
        if len(shapes) == 3 and self.place.any(bool((shard.rows.tensors[2] < 0).any())):
            raise InputError("The sample weights must not be negative.")
        return shapes[0][0]

    def _in_users_units(self) -> LinearModel:
        scaling = self.shard.scaling
        return self.result.solution if scaling is None else multiclass.in_original_units(self.result.solution, scaling)

    @property
    def _status(self) -> str:
        return Status(int(self.result.status)).name.lower()


class SparseRegressionModule(_LinearModule):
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

    def prepare(self, shard: TableShard, place: Place, budget: Budget) -> Solver[Any]:
        layer, width = SparseRegression(**self.settings), self._width(shard)
        rules = Rules.of(layer.k, width, place.device, **layer._rules)
        self._regression = Regression(shard.rows, width, float(layer.ridge), intercept=layer.fit_intercept)
        self._selector = self._regression.selector(layer.method, layer._engine, rules, None, budget, place.leader)
        return self._selector

    def conclude(self, run: Run[Any], budget: Budget) -> SubsetResult:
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
        (weight, bias), about = self._in_users_units(), self.shard.about
        if not about:
            return LinearPredictor(weight, bias)
        model = LinearPredictor(weight[self._support], bias)
        model.metadata = regression_metadata(about["target"], about["codes"], self._support, self._status)
        return model

    def summary(self) -> dict[str, Any]:
        (weight, bias), names = self._in_users_units(), self.shard.names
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


class SVMModule(_LinearModule):
    """`SVM` on `ClassificationData`, or on `TensorData(X, y)` with optional sample weights.

    y holds -1/+1, or classes numbered from 0. More than two are each fitted against the rest: the solution then has
    a row for each, and the objective is their sum.
    """

    def __init__(
        self,
        C: float = 1.0,
        fit_intercept: bool = True,
        method: str = "newton",
        class_weight: Literal["balanced"] | None = None,
        sample_size: int | None = None,
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = None,
        seed: int = 0,
    ) -> None:
        options: dict[str, Any] = {
            "C": C,
            "fit_intercept": fit_intercept,
            "method": method,
            "class_weight": None if class_weight is None else checks.one_of("class_weight", class_weight, ["balanced"]),
            "sample_size": sample_size,
            "seed": seed,
        }
        super().__init__(**options, tol=tol, max_iter=max_iter, time_limit=time_limit)
        layer = SVM(**options, tol=tol, max_iter=max_iter, time_limit=time_limit)
        self.limits, self._method = layer._limits, layer._method

    def prepare(self, shard: TableShard, place: Place, budget: Budget) -> Solver[Any]:
        rows, settings = shard.rows, self.settings
        self._width(shard)
        labels = torch.cat([rows.tensors[1][:0].double(), *(chunk[1].double() for chunk in rows.chunks(CHUNK_ROWS))])
        found = sorted(set().union(*place.gather(set(labels.unique()[:1002].tolist()))))
        count = len(shard.about.get("classes", ())) or max(int(found[-1]) + 1, 2)
        if len(found) < 2 or (found != [-1, 1] and found != list(range(count))):
            raise InputError(
                f"The training rows hold the labels {found[:8]}. They need two or more classes, as -1/+1 or "
                "numbered from 0, with a row of each: lower the holdout, or remove the rare class."
            )
        positive = multiclass.one_against_rest(labels.clamp(min=0), count)
        costs = torch.full(positive.shape, settings["C"], dtype=torch.float64, device=place.device)
        if len(rows.tensors) == 3:
            costs *= rows.tensors[2]
        if settings["class_weight"]:
            inside, outside = (
                place.reduce((costs * members).sum(1, keepdim=True)) for members in (positive, ~positive)
            )
            costs *= (inside + outside) / (2 * torch.where(positive, inside, outside))
        features = (
            _StreamedBlocks(rows, len(costs))
            if isinstance(rows, StreamedRows)
            else blocks.split(rows.tensors[0], len(costs))
        )
        self._rows = svm_rows.Rows.of(
            features, positive.double() * 2 - 1, costs, settings["fit_intercept"], place.reduce, rows.first
        )
        return self._method.solver(self._rows)

    def conclude(self, run: Run[Any], budget: Budget) -> Result[LinearModel]:
        return multiclass.summed(self._method.result(self._rows, run, budget, torch.float64))

    def score(self, result: Result[LinearModel]) -> dict[str, float]:
        def correct(X: Tensor, y: Tensor, *_: Tensor) -> Tensor:
            return (multiclass.predicted_classes(result.solution.predict(X)) == y.long().clamp(min=0)).sum()

        assert self.shard.held is not None
        return {"accuracy": self.shard.held.mean(correct, (), CHUNK_ROWS, None).item()}

    def stored_model(self) -> LinearPredictor:
        model, about = LinearPredictor(*self._in_users_units()), self.shard.about
        if "classes" in about:
            model.metadata = Schema(about["target"], about["classes"], about["codes"], None).metadata(self._status)
        return model


class _StreamedBlocks:
    def __init__(self, rows: StreamedRows, batch: int) -> None:
        self.rows, self.batch = rows, batch

    def __iter__(self) -> Iterator[blocks.Block]:
        for chunk in self.rows.chunks(self.rows.chunk_rows) if self.rows.own else [self.rows.tensors]:
            yield from blocks.split(chunk[0], self.batch)
