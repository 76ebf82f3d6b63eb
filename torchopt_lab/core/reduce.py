"""The hook through which a solver passes every sum over rows."""

from collections.abc import Callable

import torch
from torch import Tensor

Reduce = Callable[[Tensor], Tensor]
"""Adds a tensor up over all processes. Each must make the same calls in the same order, whatever rows it holds."""

_GATHERED_BYTES = 2**20
"""Above this, in all processes together, the bytes sent matter more than the rounds of messages."""


def one_process(total: Tensor) -> Tensor:
    return total


def all_processes(total: Tensor) -> Tensor:
    """The sum over the default `torch.distributed` group."""
    own, count = total.clone(memory_format=torch.contiguous_format), torch.distributed.get_world_size()
    if count * own.nbytes > _GATHERED_BYTES or not own.is_cpu or not own.numel():
        torch.distributed.all_reduce(own)
        return own
    # On CPUs a small sum waits mostly for its rounds of messages, and gathering takes half as many.
    parts = own.new_empty(count, *own.shape)
    torch.distributed.all_gather(list(parts), own)
    return parts.sum(0, dtype=own.dtype)


def together(reduce: Reduce, *totals: Tensor) -> list[Tensor]:
    """Several sums for one wait. They travel in the widest of their dtypes."""
    if reduce is one_process:
        return list(totals)
    summed = reduce(torch.cat([total.flatten() for total in totals])).split([total.numel() for total in totals])
    return [part.view(total.shape).to(total.dtype) for part, total in zip(summed, totals, strict=True)]
