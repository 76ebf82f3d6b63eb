"""The SVM under Lightning."""

from collections.abc import Iterator
from typing import Any, Literal

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget, Run
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.processes import Processes
from torchopt_lab.core.result import Result
from torchopt_lab.files.tasks.classes import Schema
from torchopt_lab.modules import SVM, LinearPredictor
from torchopt_lab.svm import blocks, multiclass
from torchopt_lab.svm import rows as svm_rows
from torchopt_lab.trainers.linear import LinearModule
from torchopt_lab.trainers.streaming import StreamedRows
from torchopt_lab.trainers.tables import CHUNK_ROWS, TableShard


class SVMModule(LinearModule):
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

    def prepare(self, shard: TableShard, processes: Processes, budget: Budget) -> Prepared[Any]:
        rows, settings = shard.rows, self.settings
        self.checked_width(shard)
        labels = torch.cat([rows.tensors[1][:0].double(), *(chunk[1].double() for chunk in rows.chunks(CHUNK_ROWS))])
        found = sorted(set().union(*processes.gather(set(labels.unique()[:1002].tolist()))))
        count = len(shard.about.get("classes", ())) or max(int(found[-1]) + 1, 2)
        if len(found) < 2 or (found != [-1, 1] and found != list(range(count))):
            raise InputError(
                f"The training rows hold the labels {found[:8]}. They need two or more classes, as -1/+1 or "
                "numbered from 0, with a row of each: lower the holdout, or remove the rare class."
            )
        positive = multiclass.one_against_rest(labels.clamp(min=0), count)
        costs = torch.full(positive.shape, settings["C"], dtype=torch.float64, device=processes.device)
        if len(rows.tensors) == 3:
            costs *= rows.tensors[2]
        if settings["class_weight"]:
            inside, outside = (
                processes.reduce((costs * members).sum(1, keepdim=True)) for members in (positive, ~positive)
            )
            costs *= (inside + outside) / (2 * torch.where(positive, inside, outside))
        features = (
            _StreamedBlocks(rows, len(costs))
            if isinstance(rows, StreamedRows)
            else blocks.split(rows.tensors[0], len(costs))
        )
        self._rows = svm_rows.Rows.of(
            features, positive.double() * 2 - 1, costs, settings["fit_intercept"], processes.reduce, rows.first
        )
        return Prepared(
            self._method.solver(self._rows), lambda run: self._result(run, budget), budget, processes.device
        )

    def _result(self, run: Run[Any], budget: Budget) -> Result[LinearModel]:
        return multiclass.summed(self._method.result(self._rows, run, budget, torch.float64))

    def score(self, result: Result[LinearModel]) -> dict[str, float]:
        def correct(X: Tensor, y: Tensor, *_: Tensor) -> Tensor:
            return (multiclass.predicted_classes(result.solution.predict(X)) == y.long().clamp(min=0)).sum()

        assert self.shard.held is not None
        return {"accuracy": self.shard.held.mean(correct, (), CHUNK_ROWS, None).item()}

    def stored_model(self) -> LinearPredictor:
        model, about = LinearPredictor(*self.in_users_units()), self.shard.about
        if "classes" in about:
            model.metadata = Schema(about["target"], about["classes"], about["codes"], None).metadata(self.status_name)
        return model


class _StreamedBlocks:
    def __init__(self, rows: StreamedRows, batch: int) -> None:
        self.rows, self.batch = rows, batch

    def __iter__(self) -> Iterator[blocks.Block]:
        for chunk in self.rows.chunks(self.rows.chunk_rows) if self.rows.own else [self.rows.tensors]:
            yield from blocks.split(chunk[0], self.batch)
