"""Whose memory a job must fit in: that of the device on which the call under way keeps its tensors."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

from torchopt_lab.core.launches import HOST

_working_device: ContextVar[torch.device] = ContextVar("working_device", default=HOST)


def working_device() -> torch.device:
    return _working_device.get()


@contextmanager
def working_on(device: torch.device) -> Iterator[None]:
    token = _working_device.set(device)
    try:
        yield
    finally:
        _working_device.reset(token)
