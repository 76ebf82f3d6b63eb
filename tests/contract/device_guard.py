"""Finds code that would mix devices on a GPU, without one: a tensor made on the default device is an error."""

from contextlib import contextmanager

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class WrongDevice(AssertionError):
    pass


class _RejectMeta(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if any(isinstance(leaf, torch.Tensor) and leaf.is_meta for leaf in tree_leaves((args, kwargs))):
            raise WrongDevice(f"{operation} got a tensor that was made without its inputs' device")
        return operation(*args, **(kwargs or {}))


@contextmanager
def device_guard():
    with torch.device("meta"), _RejectMeta():
        yield


def guarded_backward(loss):
    """`loss.backward()` would leave the default device behind, so this goes to the engine directly."""
    torch.autograd.graph._engine_run_backward(
        (loss,), (torch.ones_like(loss),), False, False, (), allow_unreachable=True, accumulate_grad=True
    )
