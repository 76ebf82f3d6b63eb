"""Lightning as the driver of a solver: one epoch is one of the solver's own steps."""

import math
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, ClassVar, Generic

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn

from torchopt_lab.core import checks, lost
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, Limits, Run, advance, deferred_interrupt, watch
from torchopt_lab.core.precision import solving
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.processes import Processes
from torchopt_lab.core.reduce import all_processes, one_process
from torchopt_lab.core.result import Record, Result
from torchopt_lab.core.state import deserialise, serialise
from torchopt_lab.core.storage import StoredEstimator, StoredModel
from torchopt_lab.trainers.checkpoints import FORMAT_VERSION, upgraded
from torchopt_lab.trainers.data import Shard, ShardedData

_FREE_TO_CHANGE = ("tol", "max_iter", "time_limit", "backend")
_NEW_RUN = {"begun_in_format": FORMAT_VERSION, "splits_streamed_ratings": True}
"""How the data is prepared today. A checkpoint that lacks a key resumes on data prepared as it was then."""
_SCORING_PAUSE = 20
"""The held-out error is found again only after this many times as long as it took."""
_KEPT_RECORDS = 100
"""A checkpoint holds only the latest of the history, so that it does not grow with the run."""


class SolverModule(LightningModule, Generic[Shard]):
    """After `trainer.fit(module, data)`, `result` holds the solver's `Result` and `held_out` its errors.

    The run stops on the solver's own `tol`, `max_iter` and `time_limit`, or when the trainer stops it.
    """

    data_kind: ClassVar[type]
    limits: Limits
    result: Result[Any]

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.automatic_optimization = False
        # DDP wants a parameter, and Lightning counts steps by an optimiser's. Neither is ever used.
        self.anchor = nn.Parameter(torch.zeros(()))
        self.settings = settings
        self.save_hyperparameters(
            {name: value for name, value in settings.items() if isinstance(value, str | int | float)}
        )
        self.held_out: dict[str, float] = {}
        self.chosen: dict[str, Any] = {}
        """What `prepare` chose from the data. A resumed run must keep it."""
        self._resumed: Mapping[str, Any] | None = None

    def prepare(self, shard: Shard, processes: Processes, budget: Budget) -> Prepared[Any]:
        """Hands this process's rows to the family's own `prepare`."""
        raise NotImplementedError

    def configure_data(self, data: ShardedData[Any]) -> None:
        """Tells the data what it must know of the model before it is read."""

    def conclude(self, result: Result[Any]) -> Result[Any]:
        """What the module keeps of the family's result."""
        return result

    def score(self, result: Result[Any]) -> dict[str, float]:
        """The errors on the held-out rows of all processes, if there are any."""
        return {}

    def stored_model(self) -> StoredModel | StoredEstimator | None:
        """The fitted model for `save`, with what `torchopt-lab predict` needs if the data came from files."""
        return None

    def summary(self) -> dict[str, Any]:
        """The answer in the data's own names."""
        return {}

    @property
    def begun_in_format(self) -> int:
        """The checkpoint format under which this run began. Its state makes sense only on data prepared as then."""
        return self.chosen.get("begun_in_format", FORMAT_VERSION)

    @property
    def has_own_state(self) -> bool:
        """Whether the state differs between processes."""
        return False

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.anchor], lr=0.0)

    def configure_callbacks(self) -> Callback:
        return _OnFailure()

    def setup(self, stage: str) -> None:
        device = self.trainer.strategy.root_device
        try:
            checks.device("device", device)
        except InputError as error:
            raise InputError(
                f"The trainer chose the device {device}, which lacks the float64 that the solvers need, or is not "
                'available. Pass accelerator="cpu" to the Trainer, or --trainer.accelerator cpu to the command.'
            ) from error

    def begin(self, data: ShardedData[Shard], processes: Processes) -> None:
        """Reads this process's rows and starts the solver. Like `step` and `finish`, it needs no trainer."""
        budget, self.processes = Budget(self.limits), processes
        self.chosen = dict(_NEW_RUN if self._resumed is None else self._resumed["chosen"])
        self.configure_data(data)
        with solving(self.device), watch(None):
            self.shard: Shard = data.shard(self.processes, learn_from_all=self.begun_in_format == 1)
            self._prepared = self.prepare(self.shard, self.processes, budget)
            self._history: list[Record] = []
            self._state, self._over = self._prepared.solver.start() if self._resumed is None else None, False
            if self._resumed is not None:
                self._resume(self._resumed)
        self._resumed, self._next_scoring = None, 0.0
        self._exits = ExitStack()
        self._exits.enter_context(deferred_interrupt(budget))

    def step(self) -> bool:
        """One of the solver's steps, in all processes together. Returns whether the run is over."""
        prepared = self._prepared
        if not self._over:
            with solving(self.device):
                self._state, self._over = advance(
                    prepared.solver, self._state, prepared.budget, self._history, self.processes.reduce, prepared.shown
                )
        return self._over

    def finish(self) -> None:
        """Sets `result` and `held_out` from the present state, in all processes together. More steps may follow."""
        if not self._history:
            raise InputError("The trainer allowed no step. Raise its max_epochs or max_steps.")
        with solving(self.device), watch(None):
            run = Run(self._state, self._history[-1].error <= self._prepared.budget.tol, tuple(self._history))
            result = self.conclude(self._prepared.finish(run))
            # Ctrl-C may have reached only one process, and not the one that reports.
            interrupted = self.processes.any(result.interrupted)
            self.result = replace(result, iterations=self._history[-1].iteration, interrupted=interrupted)
            self.held_out = self.score(self.result) if self.shard.has_held_out else {}

    def score_if_due(self) -> dict[str, float]:
        """The held-out errors, or none if any process's clock says that it is too soon."""
        if not self.shard.has_held_out or self.processes.any(time.perf_counter() < self._next_scoring):
            return {}
        started = time.perf_counter()
        self.finish()
        self._next_scoring = time.perf_counter() + _SCORING_PAUSE * (time.perf_counter() - started)
        return self.held_out

    def on_train_start(self) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, ShardedData) or not isinstance(data, self.data_kind):
            raise InputError(
                f"{type(self).__name__} cannot use {type(data).__name__}. See its docstring for the data it takes."
            )
        size, self.bytes_reduced = self.trainer.world_size, 0
        self.begin(data, Processes(self.global_rank, size, one_process if size == 1 else self._counted, self.device))

    def training_step(self, *_: Any) -> None:
        before, over = self.bytes_reduced, self.step()
        self.optimizers().step()  # type: ignore[union-attr]
        record = self._history[-1]
        metrics = {"objective": record.objective.sum().item(), "bytes_reduced": float(self.bytes_reduced - before)}
        if record.bound is not None:
            metrics |= {"bound": record.bound.sum().item(), "gap": record.error.max().item()}
        if over:
            self.trainer.should_stop = True
        else:
            metrics |= self.score_if_due()
        self.log_dict(self.held_out | metrics, prog_bar=True, logger=False, batch_size=1)
        self._write(metrics)

    def on_train_end(self) -> None:
        self._exits.close()
        self.finish()
        result = self.result
        proof = (
            {} if result.bound is None or result.gap is None else {"bound": result.bound.sum(), "gap": result.gap.max()}
        )
        self._write(
            {name: value.item() for name, value in {"objective": result.objective.sum(), **proof}.items()}
            | self.held_out
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = serialise(self._prepared.to_checkpoint(self._state))
        checkpoint["solver"] = {
            "version": FORMAT_VERSION,
            **self._identity(),
            "chosen": self.chosen,
            "states": self.processes.gather(state) if self.has_own_state else [state],
            "history": [serialise(record) for record in self._history[-_KEPT_RECORDS:]],
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._resumed = upgraded(checkpoint.get("solver"))

    def _counted(self, total: Tensor) -> Tensor:
        self.bytes_reduced += total.nbytes
        return all_processes(total)

    def _identity(self) -> dict[str, Any]:
        """What a checkpoint's bounds rest on."""
        kept = {name: repr(value) for name, value in self.settings.items() if name not in _FREE_TO_CHANGE}
        if self.settings["method"] == "tree":
            # Its nodes were discarded under this tolerance.
            kept["tol"] = repr(self.limits.tol)
        return {"settings": {"the model's class": type(self).__name__, **kept}, "data": self.shard.fingerprint}

    def _resume(self, saved: Mapping[str, Any]) -> None:
        own = self._identity()
        for name, value in own["settings"].items():
            if saved["settings"].get(name, value) != value:
                raise InputError(
                    f"The checkpoint has {name} = {saved['settings'][name]}, not {value}. Use that, or start anew."
                )
        same = (math.isclose(*pair, rel_tol=1e-9) for pair in zip(saved["data"], own["data"], strict=False))
        if len(saved["data"]) != len(own["data"]) or not all(same):
            raise InputError("The checkpoint was made from other data. Give the same files and split, or start anew.")
        if self.has_own_state and len(saved["states"]) != self.processes.size:
            raise InputError(
                f"The checkpoint holds the rows of {len(saved['states'])} process(es). Resume with as many."
            )
        state = deserialise(saved["states"][self.processes.rank if self.has_own_state else 0], self.device)
        self._state = self._prepared.from_checkpoint(state)
        self._history = [deserialise(record, self.device) for record in saved["history"]]
        last, tol = self._history[-1], self._prepared.budget.tol
        self._over = last.iteration >= (self.limits.max_iter or math.inf) or not (last.error > tol).any()

    def _write(self, metrics: Mapping[str, float]) -> None:
        # Directly, since `log` would round to float32 and skip most steps.
        for logger in self.loggers:
            logger.log_metrics(
                {name: value for name, value in metrics.items() if math.isfinite(value)}, self._history[-1].iteration
            )

    def teardown(self, stage: str) -> None:
        if hasattr(self, "_exits"):
            self._exits.close()


class _OnFailure(Callback):
    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        # Lightning calls no `teardown` after a failure, which would leave Ctrl-C deferred.
        pl_module.teardown("fit")
        # Lightning's own barriers may be the first to miss a process.
        lost.reword(exception)
