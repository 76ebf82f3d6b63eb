"""What differs on a GPU: each operation costs a launch of about 10 microseconds, and each read or copy a wait.

So work there comes in few large blocks, not in blocks that fit a cache, and small or sequential work goes to the host.
"""

from typing import TypeVar

import torch
from torch import Tensor

from torchopt_lab.core.nested import Nested, map_tensors

Option = TypeVar("Option")

HOST = torch.device("cpu")
DEVICE_NUMBERS = 2**25
"""In one temporary on a device: 256 MB in float64, which takes far longer to fill than to launch."""


def is_host(device: torch.device) -> bool:
    # Reading `type` takes seven times as long as comparing, and small solves ask often.
    return device == HOST or device.type == "cpu"


def by_device(device: torch.device, on_host: Option, elsewhere: Option) -> Option:
    return on_host if is_host(device) else elsewhere


def block_numbers(device: torch.device, on_host: int) -> int:
    """How many numbers a block of work may hold."""
    return by_device(device, on_host, DEVICE_NUMBERS)


def moved_together(value: Nested, device: torch.device) -> Nested:
    """With all its tensors on `device`, by one copy and without gradients. Mixed dtypes travel as float64."""
    away: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        if tensor.device != device:
            away.append(tensor.detach())
        return tensor

    map_tensors(note, value)
    if not away:
        return value
    dtype = away[0].dtype if all(own.dtype == away[0].dtype for own in away) else torch.float64
    joined = torch.cat([own.to(dtype).flatten() for own in away]).to(device)
    pieces = iter(joined.split([own.numel() for own in away]))
    return map_tensors(lambda own: own if own.device == device else next(pieces).view(own.shape).to(own.dtype), value)
