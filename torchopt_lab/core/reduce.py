"""The hook through which a solver passes every sum over rows."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Reduce = Callable[[Tensor], Tensor]
"""Adds a tensor up over all processes. Each must make the same calls in the same order, whatever rows it holds."""


def one_process(total: Tensor) -> Tensor:
    return total


def all_processes(total: Tensor) -> Tensor:
    """The sum over the default `torch.distributed` group."""
    summed = total.clone(memory_format=torch.contiguous_format)
    torch.distributed.all_reduce(summed)
    return summed


class Processes(NamedTuple):
    """How a process takes part in a solve. The one leader runs the steps that cannot be shared."""

    reduce: Reduce = one_process
    leader: bool = True


ALONE = Processes()
