"""The hook through which a solver passes every sum over rows."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchopt_lab.core.same_host import SameHost

Reduce = Callable[[Tensor], Tensor]
"""Adds a tensor up over all processes. Each must make the same calls in the same order, whatever rows it holds."""

_LOCAL_PROCESSES = 8
"""Among more, one process that adds up for all would be slower than an all-reduce."""
_same_host: WeakKeyDictionary[object, SameHost | None] = WeakKeyDictionary()


def one_process(total: Tensor) -> Tensor:
    return total


def all_processes(total: Tensor) -> Tensor:
    """The sum over the default `torch.distributed` group."""
    own, group = total.clone(memory_format=torch.contiguous_format), torch.distributed.group.WORLD
    if own.is_cpu and torch.distributed.get_world_size() <= _LOCAL_PROCESSES:
        if group not in _same_host:
            _same_host[group] = SameHost.connected()
        if (link := _same_host[group]) is not None:
            return link.add_up_(own) if own.numel() else own
    torch.distributed.all_reduce(own)
    return own


def together(reduce: Reduce, *totals: Tensor) -> list[Tensor]:
    """Several sums for one wait. They travel in the widest of their dtypes."""
    if reduce is one_process:
        return list(totals)
    summed = reduce(torch.cat([total.flatten() for total in totals])).split([total.numel() for total in totals])
    return [part.view(total.shape).to(total.dtype) for part, total in zip(summed, totals, strict=True)]
