"""One process among those of a run."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchopt_lab.core.errors import InputError
from torchopt_lab.core.reduce import Reduce, all_processes, one_process

Value = TypeVar("Value")


class Place:
    def __init__(self, rank: int, size: int, device: torch.device) -> None:
        self.rank, self.size, self.device = rank, size, device
        self.leader, self.bytes_reduced = rank == 0, 0
        self.reduce: Reduce = one_process if size == 1 else self._counted

    def span(self, start: int, stop: int) -> range:
        """This process's part of some consecutive rows. Nothing is padded, so it may be empty."""
        return range(*(start + (stop - start) * rank // self.size for rank in (self.rank, self.rank + 1)))

    def gather(self, value: Value) -> list[Value]:
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        torch.distributed.all_gather_object(values, value)
        return values

    def together(self, work: Callable[[], Value]) -> Value:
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

    def _counted(self, total: Tensor) -> Tensor:
        self.bytes_reduced += total.nbytes
        return all_processes(total)
