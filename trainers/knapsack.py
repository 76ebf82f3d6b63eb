"""The stochastic knapsack under Lightning."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import in_dtype
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.processes import Processes
from torchopt_lab.core.result import Result
from torchopt_lab.core.rows import Rows
from torchopt_lab.cutting.outer_approximation import Method
from torchopt_lab.cutting.problem import answer_dtype
from torchopt_lab.knapsack.oracle import KnapsackOracle
from torchopt_lab.knapsack.solve import prepare
from torchopt_lab.trainers.driver import SolverModule
from torchopt_lab.trainers.tables import RowData, TableShard


class KnapsackModule(SolverModule[TableShard]):
    """`StochasticKnapsack` on `ScenarioData`, or with `rewards` on `TensorData(scenarios)`.

    The other arguments are the layer's. It always cuts, so `method` has no `auto`.
    """

    data_kind = RowData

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
        self._method, self.limits = Method(method, sample_size, backend, seed), Limits(tol, max_iter, time_limit)
        if isinstance(rewards, list | tuple):
            rewards = np.array(rewards, dtype=np.float64)  # type: ignore[assignment]
        self._rewards = None if rewards is None else checks.real_tensor("rewards", rewards, ndim=1).detach()

    def prepare(self, shard: TableShard, processes: Processes, budget: Budget) -> Prepared[Result[Tensor]]:
        rewards = shard.about.get("rewards") if self._rewards is None else self._rewards
        if rewards is None or [tensor.shape[1:] for tensor in shard.rows.tensors] != [rewards.shape]:
            raise InputError("KnapsackModule needs one matrix of scenarios, and a reward for each of its columns.")
        self._terms = rewards.to(processes.device), self.settings["capacity"], self.settings["penalty"]
        shard.fingerprint += rewards.tolist()
        return prepare(self._oracle(shard.rows), self._method, budget)

    def conclude(self, result: Result[Tensor]) -> Result[Tensor]:
        return in_dtype(result, answer_dtype([self._terms[0], *self.shard.rows.tensors]))

    def score(self, result: Result[Tensor]) -> dict[str, float]:
        assert self.shard.held is not None
        return {"held_out_value": -self._oracle(self.shard.held)(result.solution.double()[None], None)[0].item()}

    def summary(self) -> dict[str, Any]:
        names = self.shard.names
        return {
            "selected": [
                names[item] if names else item for item in (self.result.solution == 1).nonzero()[:, 0].tolist()
            ]
        }

    def _oracle(self, scenarios: Rows) -> KnapsackOracle:
        return KnapsackOracle(self._terms[0], scenarios, *self._terms[1:])
