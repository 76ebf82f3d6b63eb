"""The cutting-plane engine and the stochastic knapsack under Lightning."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, Limits, Run
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.processes import Processes
from torchopt_lab.core.result import Record, Result
from torchopt_lab.cutting.domain import Domain, Region
from torchopt_lab.cutting.loss import Loss, LossOracle, loss_solver
from torchopt_lab.cutting.outer_approximation import Method, OuterApproximation
from torchopt_lab.cutting.problem import Variables
from torchopt_lab.knapsack.oracle import KnapsackOracle, knapsack_solver
from torchopt_lab.modules import CuttingPlanes
from torchopt_lab.trainers.driver import SolverModule
from torchopt_lab.trainers.tables import RowData, TableShard


class _EngineModule(SolverModule[TableShard]):
    """Every process cuts on its own rows. The first solves the master, and tells the others its answer or failure."""

    data_kind = RowData
    sign = 1.0
    _engine: OuterApproximation

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.limits = Limits(*(settings[name] for name in ("tol", "max_iter", "time_limit")))
        self._method = Method(*(settings[name] for name in ("method", "sample_size", "backend", "seed")))

    def shown(self, record: Record) -> Record:
        return record._replace(
            objective=self.sign * record.objective, bound=None if record.bound is None else self.sign * record.bound
        )

    def _result(self, run: Run[Any], budget: Budget) -> Result[Any]:
        point, objective, bound, gap, status = self._engine.finish(run.state, budget)
        missing = torch.full((self._engine.region.size,), math.nan, dtype=torch.float64, device=self.device)
        return Result(
            solution=missing if point is None else point,
            objective=missing.new_tensor(self.sign * objective + 0.0),
            bound=None if bound is None else missing.new_tensor(self.sign * bound + 0.0),
            gap=None if gap is None else missing.new_tensor(gap),
            status=torch.tensor(int(status), device=self.device),
            iterations=len(run.history),
            seconds=budget.seconds,
            history=run.history,
            interrupted=budget.interrupted,
        )


class CuttingPlanesModule(_EngineModule):
    """`CuttingPlanes` on `TensorData`, or on the X and y of `RegressionData` or `ClassificationData`."""

    def __init__(
        self,
        objective: Callable[..., Tensor],
        domain: Domain,
        regularizer: Callable[[Tensor, Tensor], Tensor] | None = None,
        method: str = "hybrid",
        sample_size: int | None = None,
        backend: str = "cbc",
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
        CuttingPlanes(objective, domain, regularizer=regularizer)  # For its checks.
        self.domain, self._loss = domain, Loss(objective, regularizer, domain.integer)

    def prepare(self, shard: TableShard, processes: Processes, budget: Budget) -> Prepared[Any]:
        for part in self._loss:
            if isinstance(part, nn.Module):
                part.to(processes.device)
        oracle, region = LossOracle(self._loss, shard.rows), Region.of(self.domain)
        self._engine = loss_solver(oracle, self.domain, self._method)
        # A function cannot be compared with a checkpoint's, but its values and the domain can.
        probes = torch.from_numpy(region.snap(np.outer([0.0, 0.7], np.ones(region.size)))).to(processes.device)
        numbers = (
            *oracle(probes, None),
            *map(torch.from_numpy, (region.lower, region.upper, region.rows, region.limits)),
        )
        shard.fingerprint += [part.nan_to_num(0.0, 1.0, 2.0).abs().sum().item() for part in numbers]
        return Prepared(self._engine, lambda run: self._result(run, budget), budget, processes.device, shown=self.shown)

    def _result(self, run: Run[Any], budget: Budget) -> Result[Variables]:
        result = super()._result(run, budget)
        return replace(
            result, solution=Variables(*result.solution.split([self.domain.integer, self.domain.continuous]))
        )

    def score(self, result: Result[Variables]) -> dict[str, float]:
        assert self.shard.held is not None
        oracle = LossOracle(self._loss._replace(regularizer=None), self.shard.held)
        return {"held_out_loss": oracle(torch.cat(result.solution)[None], None)[0].item()}

    def summary(self) -> dict[str, Any]:
        return {name: part.tolist() for name, part in self.result.solution._asdict().items()}


class KnapsackModule(_EngineModule):
    """`StochasticKnapsack` on `ScenarioData`, or with `rewards` on `TensorData(scenarios)`."""

    sign = -1.0

    def __init__(
        self,
        capacity: float,
        penalty: float,
        rewards: Sequence[float] | None = None,
        method: str = "hybrid",
        sample_size: int | None = None,
        backend: str = "cbc",
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = 3600.0,
        seed: int = 0,
    ) -> None:
        terms = {
            name: checks.real_number(name, value, allow_zero=True)
            for name, value in (("capacity", capacity), ("penalty", penalty))
        }
        super().__init__(
            **terms,
            method=method,
            sample_size=sample_size,
            backend=backend,
            tol=tol,
            max_iter=max_iter,
            time_limit=time_limit,
            seed=seed,
        )
        if isinstance(rewards, list | tuple):
            rewards = np.array(rewards, dtype=np.float64)  # type: ignore[assignment]
        self._rewards = None if rewards is None else checks.real_tensor("rewards", rewards, ndim=1).detach()

    def prepare(self, shard: TableShard, processes: Processes, budget: Budget) -> Prepared[Any]:
        rewards = shard.about.get("rewards") if self._rewards is None else self._rewards
        if rewards is None or [tensor.shape[1:] for tensor in shard.rows.tensors] != [rewards.shape]:
            raise InputError("KnapsackModule needs one matrix of scenarios, and a reward for each of its columns.")
        self._terms = rewards.to(processes.device), self.settings["capacity"], self.settings["penalty"]
        shard.fingerprint += rewards.tolist()
        self._engine = knapsack_solver(self._oracle(shard.rows), self._method)
        return Prepared(self._engine, lambda run: self._result(run, budget), budget, processes.device, shown=self.shown)

    def score(self, result: Result[Tensor]) -> dict[str, float]:
        return {"held_out_value": -self._oracle(self.shard.held)(result.solution[None], None)[0].item()}

    def summary(self) -> dict[str, Any]:
        names = self.shard.names
        return {
            "selected": [
                names[item] if names else item for item in (self.result.solution == 1).nonzero()[:, 0].tolist()
            ]
        }

    def _oracle(self, scenarios: Any) -> KnapsackOracle:
        return KnapsackOracle(self._terms[0], scenarios, *self._terms[1:])
