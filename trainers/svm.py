"""The SVM under Lightning."""

from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.processes import Processes
from torchopt_lab.core.result import Result
from torchopt_lab.files.tasks.classes import Schema
from torchopt_lab.modules import LinearPredictor
from torchopt_lab.svm import multiclass, schemes
from torchopt_lab.svm.blocks import StreamedMatrix
from torchopt_lab.svm.inputs import read_shard
from torchopt_lab.svm.solve import Method, SVMResult, prepare
from torchopt_lab.trainers.linear import LinearModule
from torchopt_lab.trainers.streaming import StreamedRows
from torchopt_lab.trainers.tables import CHUNK_ROWS, TableShard

_LABELS_GATHERED, _LABELS_SHOWN = 1002, 8
"""A column of measurements has a label for each row, and need not travel whole to be refused."""


class SVMModule(LinearModule):
    """`SVM` on `ClassificationData`, or on `TensorData(X, y)` with optional sample weights.

    y holds -1/+1, or classes numbered from 0. More than two are each fitted against the rest: the solution then has
    a row for each, and the objective is their sum. The arguments are the layer's.
    """

    def __init__(
        self,
        C: float = 1.0,
        fit_intercept: bool = True,
        method: str = "auto",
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
        self._C, self._method = float(checks.penalty("C", C, allow_zero=False)), Method(method, sample_size, seed)
        self.limits = self._method.limits(tol, max_iter, time_limit)

    def prepare(self, shard: TableShard, processes: Processes, budget: Budget) -> Prepared[SVMResult]:
        rows, width = shard.rows, self.checked_width(shard)
        X: Tensor | StreamedMatrix = rows.tensors[0]
        if isinstance(rows, StreamedRows):
            X = StreamedMatrix(rows.first_tensor, (rows.own, width))
        inputs = read_shard(rows, X, _one_against_rest(shard), self._C, self.settings["class_weight"])
        return prepare(inputs, self.settings["fit_intercept"], self._method, budget)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        # A run that began when `newton` was the default goes on with it.
        if self._method.name == "auto" and checkpoint["solver"]["settings"].get("method") == repr("newton"):
            self.settings["method"], self._method = "newton", replace(self._method, name="newton")

    def conclude(self, result: Result[LinearModel]) -> Result[LinearModel]:
        return multiclass.summed(result)

    def score(self, result: Result[LinearModel]) -> dict[str, float]:
        def correct(X: Tensor, y: Tensor, *_: Tensor) -> Tensor:
            return (schemes.predicted_classes(result.solution.predict(X)) == y.long().clamp(min=0)).sum()

        assert self.shard.held is not None
        return {"accuracy": self.shard.held.mean(correct, (), CHUNK_ROWS, None).item()}

    def stored_model(self) -> LinearPredictor:
        model, about = LinearPredictor(*self.in_users_units()), self.shard.about
        if "classes" in about:
            model.metadata = Schema(about["target"], about["classes"], about["codes"], None).metadata(self.status_name)
        return model


def _one_against_rest(shard: TableShard) -> Tensor:
    """This process's labels as two-class problems, once the labels of all processes have been checked."""
    rows = shard.rows
    labels = torch.cat([rows.tensors[1][:0].double(), *(chunk[1].double() for chunk in rows.chunks(CHUNK_ROWS))])
    found = sorted(set().union(*rows.processes.gather(set(labels.unique()[:_LABELS_GATHERED].tolist()))))
    count = len(shard.about.get("classes", ())) or max(int(found[-1]) + 1, 2)
    if len(found) < 2 or (found != [-1, 1] and (len(found) != count or found != list(range(count)))):
        raise InputError(
            f"The training rows hold the labels {found[:_LABELS_SHOWN]}. They need two or more classes, as -1/+1 or "
            "numbered from 0, with a row of each: lower the holdout, or remove the rare class."
        )
    return schemes.one_against_rest(labels.clamp(min=0), count)
