"""The format of a solver's checkpoint, and a callback that writes one whole or not at all."""

import time
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from torchopt_lab.core import checks
from torchopt_lab.core.atomic import drafted
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.storage import read_archive

FORMAT_VERSION = 2
"""Runs of format 1 learnt their data's encoding and scaling from the held-out rows too."""


def upgraded(saved: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """A checkpoint's `solver` entry in today's format. Renamed states and fields are left to `checkpointed`."""
    if saved is None or saved["version"] > FORMAT_VERSION:
        raise InputError("The checkpoint was not written by a solver of this version of torchopt-lab. Check its path.")
    if saved["version"] == 1:
        return {**saved, "chosen": {**saved["chosen"], "begun_in_format": 1}}
    return saved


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

    Args:
        dirpath: The folder of the checkpoint.
        seconds: The least time between two writes; 0 writes after every step.

    Raises:
        InputError: If `seconds` is negative.
    """

    def __init__(self, dirpath: str | None = None, seconds: float = 10.0) -> None:
        self.dirpath, self.seconds = dirpath, checks.real_number("seconds", seconds, allow_zero=True)
        self._written: float | None = None

    def path(self, trainer: Trainer) -> Path:
        """The file that this callback writes under `trainer`."""
        return Path(self.dirpath or trainer.default_root_dir, "last.ckpt")

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        due = self._written is None or time.perf_counter() - self._written >= self.seconds
        processes = getattr(pl_module, "processes", None)
        due = trainer.strategy.reduce_boolean_decision(due, all=False) if processes is None else processes.any(due)
        if due and not trainer.should_stop:
            self._write(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._write(trainer)

    def _write(self, trainer: Trainer) -> None:
        path = self.path(trainer)
        # Every process takes part, but only the first writes.
        with drafted(path, "next") if trainer.is_global_zero else nullcontext(path) as draft:
            trainer.save_checkpoint(draft, weights_only=False)
        self._written = time.perf_counter()
