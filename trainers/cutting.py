"""Cutting planes under Lightning. Every process cuts on its own rows, and the first solves the master."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.processes import Processes
from torchopt_lab.core.result import Result
from torchopt_lab.cutting.domain import Domain, Region
from torchopt_lab.cutting.loss import Loss, LossOracle
from torchopt_lab.cutting.outer_approximation import Method
from torchopt_lab.cutting.problem import Variables
from torchopt_lab.cutting.solve import as_variables, prepare
from torchopt_lab.mip.backend import BackendFactory
from torchopt_lab.trainers.driver import SolverModule
from torchopt_lab.trainers.tables import RowData, TableShard


class CuttingPlanesModule(SolverModule[TableShard]):
    """`CuttingPlanes` on `TensorData`, or on the X and y of `RegressionData` or `ClassificationData`.

    The arguments are the layer's.
    """

    data_kind = RowData

    def __init__(
        self,
        objective: Callable[..., Tensor],
        domain: Domain,
        regularizer: Callable[[Tensor, Tensor], Tensor] | None = None,
        method: str = "hybrid",
        sample_size: int | None = None,
        backend: str | BackendFactory = "cbc",
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = 3600.0,
        seed: int = 0,
    ) -> None:
        super().__init__(
            method=method,
            sample_size=sample_size,
            backend=backend,
            tol=tol,
            max_iter=max_iter,
            time_limit=time_limit,
            seed=seed,
        )
        self._method, self.limits = Method(method, sample_size, backend, seed), Limits(tol, max_iter, time_limit)
        self.domain, self._loss = domain, Loss.of(objective, regularizer, domain)

    def prepare(self, shard: TableShard, processes: Processes, budget: Budget) -> Prepared[Result[Tensor]]:
        for part in self._loss:
            if isinstance(part, nn.Module):
                part.to(processes.device)
        oracle, region = LossOracle(self._loss, shard.rows), Region.of(self.domain)
        prepared = prepare(oracle, self.domain, self._method, budget)
        # A function cannot be compared with a checkpoint's, but its values and the domain can.
        probes = torch.from_numpy(region.snap(np.outer([0.0, 0.7], np.ones(region.size)))).to(processes.device)
        numbers = (
            *oracle(probes, None),
            *map(torch.from_numpy, (region.lower, region.upper, region.rows, region.limits)),
        )
        shard.fingerprint += [part.nan_to_num(0.0, 1.0, 2.0).abs().sum().item() for part in numbers]
        return prepared

    def conclude(self, result: Result[Tensor]) -> Result[Variables]:
        return as_variables(result, self.domain, self.shard.rows.tensors)

    def score(self, result: Result[Variables]) -> dict[str, float]:
        assert self.shard.held is not None
        oracle = LossOracle(self._loss._replace(regularizer=None), self.shard.held)
        z, theta = result.solution
        point = torch.cat([z, z.new_zeros(len(Region.of(self.domain).switched)), theta]).double()
        return {"held_out_loss": oracle(point[None], None)[0].item()}

    def summary(self) -> dict[str, Any]:
        return {name: part.tolist() for name, part in self.result.solution._asdict().items()}
