"""Sparse logistic regression under Lightning."""

from typing import Any, Literal

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.labels import row_weights, signs_of
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.processes import Processes
from torchopt_lab.core.result import Result
from torchopt_lab.core.rows import Rows
from torchopt_lab.logistic.solve import METHODS, Classification, log_loss
from torchopt_lab.subset.settings import Settings
from torchopt_lab.subset.solve import SubsetResult, prepare
from torchopt_lab.trainers.subset import SubsetModule
from torchopt_lab.trainers.tables import CHUNK_ROWS, TableShard


class SparseLogisticRegressionModule(SubsetModule):
    """`SparseLogisticRegression` on `ClassificationData`, or on `TensorData(X, y)` with optional sample weights.

    Each process holds its rows in memory, even those of a streamed file. The arguments are the layer's.
    """

    _is_logistic = True

    def __init__(
        self,
        k: int,
        ridge: float = 1.0,
        fit_intercept: bool = True,
        method: str = "tree",
        groups: tuple[int, ...] | None = None,
        class_weight: Literal["balanced"] | None = None,
        include: tuple[int, ...] = (),
        exclude: tuple[int, ...] = (),
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = 3600.0,
        seed: int = 0,
    ) -> None:
        problem: dict[str, Any] = {
            "k": k,
            "fit_intercept": fit_intercept,
            "method": checks.one_of("method", method, METHODS),
            "groups": None if groups is None else tuple(groups),
            "include": tuple(include),
            "exclude": tuple(exclude),
            "seed": seed,
        }
        weighting = None if class_weight is None else checks.one_of("class_weight", class_weight, ["balanced"])
        super().__init__(
            **problem, ridge=ridge, class_weight=weighting, tol=tol, max_iter=max_iter, time_limit=time_limit
        )
        self._settings = Settings(**problem)
        self._ridge, self.limits = checks.penalty("ridge", ridge), Limits(tol, max_iter, time_limit)

    def prepare(self, shard: TableShard, processes: Processes, budget: Budget) -> Prepared[SubsetResult]:
        width, rows, weighting = self.checked_width(shard), shard.rows, self.settings["class_weight"]
        if len(classes := shard.about.get("classes", "01")) != 2:
            raise InputError(f"{shard.about['target']} has {len(classes)} classes. A logistic regression needs two.")
        X, y, *given = rows.tensors
        if len(X) != rows.own:
            checks.check_memory(f"X of {rows.own:,} x {width:,}", 32 * rows.own * width, "Use more processes.")
            X, y, *given = map(torch.cat, zip(*rows.chunks(CHUNK_ROWS), strict=True))
        labels = y.new_tensor(sorted(set().union(*processes.gather(set(y.unique()[:4].tolist())))))
        signs_of(labels)
        signs, weights = (y == 1).double()[None] * 2 - 1, given[0] if given else None
        weights = row_weights(signs, weights, torch.Size([1]), weighting, rows.reduce)[0]
        tensors = [X, (y == 1).to(X.dtype), *([weights] if given or weighting else [])]
        data = Classification(
            Rows(tensors, processes, rows.first), width, self._ridge, intercept=self._settings.fit_intercept
        )
        return prepare(data, self._settings.rules(width, processes.device), self._settings, budget)

    def score(self, result: Result[LinearModel]) -> dict[str, float]:
        def totals(X: Tensor, y: Tensor, *_: Tensor) -> Tensor:
            scores, y = result.solution.predict(X), y.clamp(min=0)
            return torch.stack([((scores > 0) == y).sum(), log_loss(scores, y.clamp(max=1)).sum()])

        assert self.shard.held is not None
        return dict(
            zip(("accuracy", "log_loss"), self.shard.held.mean(totals, (2,), CHUNK_ROWS, None).tolist(), strict=True)
        )
