"""A solver's state in a Lightning checkpoint, and a callback that writes one whole or not at all."""

import dataclasses
import sys
import time
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.atomic import drafted
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.storage import read_archive


def frozen(value: Any) -> Any:
    """A state as dicts of tensors and plain values, which load under `weights_only=True`."""
    if isinstance(value, Tensor):
        return value.detach().cpu().clone()
    if dataclasses.is_dataclass(value) or hasattr(value, "_asdict"):
        fields = value._asdict() if isinstance(value, tuple) else vars(value)  # type: ignore[attr-defined]
        return {"kind": type(value).__name__, "fields": {name: frozen(part) for name, part in fields.items()}}
    return value.item() if hasattr(value, "item") else value


def thawed(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return value.to(device)
    if not isinstance(value, dict):
        return value
    module = sys.modules.get(f"torchopt_lab.{_STATE_HOMES.get(value['kind'])}")
    if module is None:
        raise InputError("The checkpoint holds the state of another kind of solver. Give one from this config.")
    return getattr(module, value["kind"])(**{name: thawed(part, device) for name, part in value["fields"].items()})


# The names are part of the checkpoint format; where each lives is not.
_STATE_HOMES = {
    "AlsState": "completion.als",
    "BayesState": "completion.bayes",
    "Prior": "completion.prior",
    "SphereState": "completion.sphere",
    "State": "cutting.state",
    "SearchState": "subset.search",
    "Nodes": "subset.nodes",
    "NewtonState": "svm.newton",
    "PlanesState": "svm.planes",
    "Record": "core.result",
}


def check_checkpoint(path: str) -> None:
    """Refuses a missing or damaged file before any process is started for it."""
    if not isinstance(
        read_archive(path, f"{path} is not a checkpoint, or is damaged. Give a run's last.ckpt.").get("solver"), dict
    ):
        raise InputError(f"{path} is not a solver's checkpoint. Give a run's last.ckpt.")


class SolverCheckpoint(Checkpoint):
    """Keeps `last.ckpt` in `dirpath`, by default the trainer's `default_root_dir`.

    It is written after the first step, every `seconds`, and at the end. A run killed while writing leaves the
    earlier file whole.
    """

    def __init__(self, dirpath: str | None = None, seconds: float = 10.0) -> None:
        self.dirpath, self.seconds = dirpath, checks.real_number("seconds", seconds, allow_zero=True)
        self._written: float | None = None

    def path(self, trainer: Trainer) -> Path:
        return Path(self.dirpath or trainer.default_root_dir, "last.ckpt")

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        due = self._written is None or time.perf_counter() - self._written >= self.seconds
        if trainer.strategy.reduce_boolean_decision(due, all=False) and not trainer.should_stop:
            self._write(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._write(trainer)

    def _write(self, trainer: Trainer) -> None:
        path = self.path(trainer)
        # Every process takes part, but only the first writes.
        with drafted(path, "next") if trainer.is_global_zero else nullcontext(path) as draft:
            trainer.save_checkpoint(draft, weights_only=False)
        self._written = time.perf_counter()
