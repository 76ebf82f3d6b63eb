"""A fit among many processes, played in turns by threads, and a model of its time on as many devices."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, NamedTuple
from unittest.mock import patch

import torch

from torchopt_lab.core.processes import ALONE, Processes


class Link(NamedTuple):
    latency: float
    """Seconds for one hop."""
    bandwidth: float
    """Bytes a second."""

    def seconds(self, size: int, nbytes: int) -> float:
        """An all-reduce by halving and doubling."""
        return 2 * math.log2(size) * self.latency + 2 * (size - 1) / size * nbytes / self.bandwidth


class Ledger(NamedTuple):
    size: int
    compute: float
    """Seconds: the slowest process's between each two exchanges, added up."""
    in_steps: list[int]
    """The bytes of each exchange."""
    outside_steps: list[int]
    """Likewise, in the set-up and the result."""
    steps: int
    objective: float

    def seconds(self, link: Link, faster: float = 1.0) -> float:
        return self.compute / faster + sum(link.seconds(self.size, sent) for sent in self.in_steps + self.outside_steps)


def _without_lock(self: Any, instance: Any, owner: Any = None) -> Any:
    """Python 3.11 computes a cached property under one lock for all instances, which would deadlock the threads."""
    return self if instance is None else vars(instance).setdefault(self.attrname, self.func(instance))


def played(make: Callable[[], tuple[Any, Any]], size: int) -> Ledger:
    """Fits `make()`'s module to its data. Only one thread computes at a time, and reading the rows is left out."""
    parts, total, turn = [torch.empty(0)] * size, [torch.empty(0)], threading.Lock()

    def add_up() -> None:
        total[0] = sum(parts[1:], parts[0].clone())

    barrier = threading.Barrier(size, add_up)

    def one(rank: int, module: Any, data: Any) -> tuple[list[float], list[int], slice, Any]:
        torch.set_num_threads(1)
        stretches, sent, since, read = list[float](), list[int](), 0.0, data.shard

        def reduce(own: torch.Tensor) -> torch.Tensor:
            nonlocal since
            stretches.append(time.thread_time() - since)
            sent.append(own.nbytes)
            parts[rank] = own
            turn.release()
            try:
                barrier.wait()
            finally:
                turn.acquire()
            summed, since = total[0].clone(), time.thread_time()
            return summed

        def shard(*arguments: Any, **options: Any) -> Any:
            nonlocal since
            rows = read(*arguments, **options)
            del stretches[:], sent[:]
            since = time.thread_time()
            return rows

        with turn, patch.object(data, "shard", shard):
            try:
                module.begin(data, ALONE if size == 1 else Processes(rank, size, reduce))
                first = len(sent)
                while not module.step():
                    pass
                steps = slice(first, len(sent))
                module.finish()
            except BaseException:
                barrier.abort()
                raise
            return [*stretches, time.thread_time() - since], sent, steps, module.result

    threads = torch.get_num_threads()
    with patch.object(cached_property, "__get__", _without_lock), ThreadPoolExecutor(size) as pool:
        futures = [pool.submit(one, rank, *make()) for rank in range(size)]
    torch.set_num_threads(threads)
    futures.sort(key=lambda future: isinstance(future.exception(), threading.BrokenBarrierError))
    stretches, (sent, *_), (steps, *_), (result, *_) = zip(*(future.result() for future in futures), strict=True)
    compute, outside = sum(map(max, zip(*stretches, strict=True))), sent[: steps.start] + sent[steps.stop :]
    return Ledger(size, compute, sent[steps], outside, result.iterations, result.objective.item())
