"""Several processes, played by threads, to test a solver's `reduce` calls without starting any."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from unittest.mock import patch

from torchopt_lab.core.processes import Processes


def _without_lock(self, instance, owner=None):
    """Python 3.11 computes a cached property under one lock for all instances, which would deadlock the shards."""
    return self if instance is None else vars(instance).setdefault(self.attrname, self.func(instance))


def run_sharded(work, shards):
    """`work(shard, processes)` for each shard, with `processes.reduce` adding up over all of them."""
    barrier, slots = threading.Barrier(len(shards), timeout=20), [None] * len(shards)

    def one(rank):
        def reduce(total):
            slots[rank] = total
            barrier.wait()
            assert {(slot.shape, slot.dtype) for slot in slots} == {(total.shape, total.dtype)}
            summed = sum(slots[1:], slots[0].clone())
            barrier.wait()
            return summed

        try:
            return work(shards[rank], Processes(rank, len(shards), reduce))
        except BaseException:
            barrier.abort()
            raise

    with patch.object(cached_property, "__get__", _without_lock), ThreadPoolExecutor(len(shards)) as pool:
        futures = [pool.submit(one, rank) for rank in range(len(shards))]
    futures.sort(key=lambda future: isinstance(future.exception(), threading.BrokenBarrierError))
    return [future.result() for future in futures]
