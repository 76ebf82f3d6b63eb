"""One process among those that share a solve. All that they tell each other travels through `reduce`."""

import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch

from torchopt_lab.core.errors import InputError
from torchopt_lab.core.reduce import Reduce, one_process

Value = TypeVar("Value")

_CPU = torch.device("cpu")
_BEAT_SECONDS = 5.0
"""Between a busy leader's signs of life: far under a process group's timeout, which is 10 or 30 minutes by default."""


@dataclass(frozen=True)
class Processes:
    """Every process must call `gather`, `broadcast`, `all_or_none` and `any` together."""

    rank: int = 0
    size: int = 1
    reduce: Reduce = one_process
    device: torch.device = _CPU
    """Where the tensors given to `reduce` must be, if there are several processes."""

    @property
    def leader(self) -> bool:
        """Whether this is the one process that runs the steps which cannot be shared."""
        return self.rank == 0

    def span(self, start: int, stop: int) -> range:
        """This process's part of some consecutive rows. Nothing is padded, so it may be empty."""
        return range(*(start + (stop - start) * rank // self.size for rank in (self.rank, self.rank + 1)))

    def gather(self, value: Value) -> list[Value]:
        """Each process's value, in the order of their ranks."""
        return [value] if self.size == 1 else list(map(pickle.loads, self._exchange(pickle.dumps(value))))

    def broadcast(self, value: Value) -> Value:
        """The leader's value."""
        if self.size == 1:
            return value
        message = self._exchange(pickle.dumps(value) if self.leader else b"")[0]
        return value if self.leader else pickle.loads(message)

    @contextmanager
    def keeping_in_touch(self) -> Iterator[AbstractContextManager[object]]:
        """For the leader, around work of any length while the others wait in `broadcast`, so that they never time out.

        Yields a lock, which it must hold for any exchange inside the block.
        """
        if self.size == 1:
            yield nullcontext()
            return
        line, done, failures = threading.Lock(), threading.Event(), list[Exception]()

        def beat() -> None:
            try:
                while not done.wait(_BEAT_SECONDS):
                    with line:
                        self._summed(np.zeros(self.size, dtype=np.int64))
            except Exception as error:  # It belongs to the thread that does the work.
                failures.append(error)

        beating = threading.Thread(target=beat, daemon=True)
        beating.start()
        try:
            yield line
        finally:
            done.set()
            beating.join()
        if failures:
            raise failures[0]

    def all_or_none(self, work: Callable[[], Value]) -> Value:
        """Runs work that needs no other process. If any meets bad input, all raise, and none is left waiting."""
        try:
            value, message = work(), None
        except InputError as error:
            if self.size == 1:
                raise
            message = str(error)
        for found in self.gather(message):
            if found is not None:
                raise InputError(found)
        return value

    def any(self, condition: bool) -> bool:
        return condition if self.size == 1 else bool(self.reduce(torch.full((), float(condition), device=self.device)))

    def _exchange(self, message: bytes) -> list[bytes]:
        """Each process fills its own stretch of a vector of zeros, so the sum holds every message."""
        lengths = np.where(np.arange(self.size) == self.rank, len(message), 0).astype(np.int64)
        # No pickle is empty, so a round without a message is a busy leader's sign of life.
        while not (ends := self._summed(lengths).cumsum())[-1]:
            pass
        padding = ends[self.rank] - len(message), ends[-1] - ends[self.rank]
        whole = self._summed(np.pad(np.frombuffer(message, dtype=np.uint8), padding))
        return [part.tobytes() for part in np.split(whole, ends[:-1])]

    def _summed(self, own: np.ndarray) -> np.ndarray:
        return self.reduce(torch.from_numpy(own).to(self.device)).cpu().numpy()


ALONE = Processes()
