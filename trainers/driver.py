"""Lightning as the driver of a solver: one epoch is one of the solver's own steps."""

import math
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, ClassVar, Generic

import torch
from lightning.pytorch import LightningModule
from torch import nn

from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, Limits, Run, Solver, advance, deferred_interrupt, watch
from torchopt_lab.core.precision import solving
from torchopt_lab.core.result import Record, Result
from torchopt_lab.core.storage import StoredModel
from torchopt_lab.trainers.checkpoints import frozen, thawed
from torchopt_lab.trainers.data import Shard, ShardedData
from torchopt_lab.trainers.place import Place

FORMAT_VERSION = 1
_FREE_TO_CHANGE = ("tol", "max_iter", "time_limit", "backend")
_SCORING_PAUSE = 20
"""The held-out error is found again only after this many times as long as it took."""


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

    def prepare(self, shard: Shard, place: Place, budget: Budget) -> Solver[Any]:
        raise NotImplementedError

    def conclude(self, run: Run[Any], budget: Budget) -> Result[Any]:
        """The result of a state, the same in every process but for what belongs to its own rows."""
        raise NotImplementedError

    def score(self, result: Result[Any]) -> dict[str, float]:
        """The errors on the held-out rows of all processes, if there are any."""
        return {}

    def stored_model(self) -> StoredModel | None:
        """The fitted model for `save`, with what `torchopt-lab predict` needs if the data came from files."""
        return None

    def summary(self) -> dict[str, Any]:
        """The answer in the data's own names."""
        return {}

    def shown(self, record: Record) -> Record:
        """A step's record as the user sees the problem."""
        return record

    @property
    def has_own_state(self) -> bool:
        """Whether the state differs between processes."""
        return False

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.anchor], lr=0.0)

    def on_train_start(self) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, ShardedData) or not isinstance(data, self.data_kind):
            raise InputError(
                f"{type(self).__name__} cannot use {type(data).__name__}. See its docstring for the data it takes."
            )
        self.place, self._budget = Place(self.global_rank, self.trainer.world_size, self.device), Budget(self.limits)
        self.chosen = {} if self._resumed is None else self._resumed["chosen"]
        with solving(self.device), watch(None):
            self.shard: Shard = data.shard(self.place)
            self._solver = self.prepare(self.shard, self.place, self._budget)
            self._history: list[Record] = []
            self._state, self._over = self._solver.start() if self._resumed is None else None, False
            if self._resumed is not None:
                self._resume(self._resumed)
        self._resumed, self._next_scoring = None, 0.0
        self._exits = ExitStack()
        self._exits.enter_context(deferred_interrupt(self._budget))

    def training_step(self, *_: Any) -> None:
        place, before = self.place, self.place.bytes_reduced
        if not self._over:
            with solving(self.device):
                self._state, self._over = advance(
                    self._solver, self._state, self._budget, self._history, place.reduce, self.shown
                )
        self.optimizers().step()  # type: ignore[union-attr]
        record = self._history[-1]
        metrics = {"objective": record.objective.sum().item(), "bytes_reduced": float(place.bytes_reduced - before)}
        if record.bound is not None:
            metrics |= {"bound": record.bound.sum().item(), "gap": record.error.max().item()}
        if self._over:
            self.trainer.should_stop = True
        elif self.shard.has_held_out and not place.any(time.perf_counter() < self._next_scoring):
            started = time.perf_counter()
            self._finish()
            metrics |= self.held_out
            self._next_scoring = time.perf_counter() + _SCORING_PAUSE * (time.perf_counter() - started)
        self.log_dict(self.held_out | metrics, prog_bar=True, logger=False, batch_size=1)
        self._write(metrics)

    def on_train_end(self) -> None:
        self._exits.close()
        self._finish()
        result = self.result
        proof = (
            {} if result.bound is None or result.gap is None else {"bound": result.bound.sum(), "gap": result.gap.max()}
        )
        self._write(
            {name: value.item() for name, value in {"objective": result.objective.sum(), **proof}.items()}
            | self.held_out
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = frozen(self._state)
        checkpoint["solver"] = {
            "version": FORMAT_VERSION,
            **self._identity(),
            "chosen": self.chosen,
            "states": self.place.gather(state) if self.has_own_state else [state],
            "history": [frozen(record) for record in self._history[-100:]],
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._resumed = checkpoint.get("solver")
        if self._resumed is None or self._resumed["version"] > FORMAT_VERSION:
            raise InputError(
                "The checkpoint was not written by a solver of this version of torchopt-lab. Check its path."
            )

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
        if self.has_own_state and len(saved["states"]) != self.place.size:
            raise InputError(
                f"The checkpoint holds the rows of {len(saved['states'])} process(es). Resume with as many."
            )
        self._state = thawed(saved["states"][self.place.rank if self.has_own_state else 0], self.device)
        self._history = [thawed(record, self.device) for record in saved["history"]]
        last = self._history[-1]
        self._over = last.iteration >= (self.limits.max_iter or math.inf) or not (last.error > self.limits.tol).any()

    def _finish(self) -> None:
        if not self._history:
            raise InputError("The trainer allowed no step. Raise its max_epochs or max_steps.")
        with solving(self.device), watch(None):
            run = Run(self._state, self._history[-1].error <= self.limits.tol, tuple(self._history))
            self.result = replace(self.conclude(run, self._budget), iterations=self._history[-1].iteration)
            self.held_out = self.score(self.result) if self.shard.has_held_out else {}

    def _write(self, metrics: Mapping[str, float]) -> None:
        # Directly, since `log` would round to float32 and skip most steps.
        for logger in self.loggers:
            logger.log_metrics(
                {name: value for name, value in metrics.items() if math.isfinite(value)}, self._history[-1].iteration
            )

    def teardown(self, stage: str) -> None:
        if hasattr(self, "_exits"):
            self._exits.close()
