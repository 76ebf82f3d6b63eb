"""What the processes of `train` say when one of them has gone: one line, from one of those that share a terminal."""

import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from torchopt_lab.core.lost import LOST, is_lost

_OBSERVER = "lightning.fabric.strategies.launchers.subprocess_script"
"""The log of Lightning's thread that kills the first process, even in the middle of a step, once another has failed."""
_REPARENTING_SECONDS = 0.5
"""A dying process closes its sockets a moment before its children are given another parent."""


@contextmanager
def reporting_a_loss(trainer: Trainer, warn: Callable[[str], None]) -> Iterator[None]:
    parent, unsaid, observer = os.getppid(), threading.Lock(), logging.getLogger(_OBSERVER)

    def say() -> None:
        if unsaid.acquire(blocking=False):
            warn(f"error: {LOST}")

    def before_the_kill(record: logging.LogRecord) -> bool:
        if "terminated with code" in record.getMessage():
            say()
        return False

    level = observer.level
    observer.setLevel(logging.INFO)
    observer.addFilter(before_the_kill)
    try:
        yield
    except RuntimeError as error:
        if not is_lost(error):
            raise
        if _speaks(trainer, parent):
            say()
        if trainer.strategy.launcher is not None:
            # Those that this process started may be deep in a step, and would each report the loss later.
            trainer.strategy.launcher.kill(getattr(signal, "SIGKILL", signal.SIGTERM))
        raise SystemExit(1) from None
    finally:
        observer.removeFilter(before_the_kill)
        observer.setLevel(level)


def _speaks(trainer: Trainer, parent: int) -> bool:
    """Where a machine's first process started the others it speaks for them, or the second does if it is gone."""
    if not trainer.local_rank or not isinstance(
        getattr(trainer.strategy, "cluster_environment", None), LightningEnvironment
    ):
        return True
    time.sleep(_REPARENTING_SECONDS)
    return trainer.local_rank == 1 and os.getppid() != parent
