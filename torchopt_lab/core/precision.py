"""Keeping solvers in full precision and independent of the caller's autograd mode."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import reduce

import torch
from torch import Tensor

TINY = 1e-300
"""A positive float64 whose reciprocal is finite: a floor for divisors."""
ROUNDING = 8 * torch.finfo(torch.float64).eps
"""Times a condition number, the relative error that a change to orthonormal coordinates is taken to make."""


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """The dtype to compute in: the widest of the inputs', and at least float32."""
    return reduce(torch.promote_types, (tensor.dtype for tensor in tensors), torch.float32)


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Switches autocast off, which would otherwise form Gram matrices in half precision."""
    return torch.autocast(device.type, enabled=False)


@contextmanager
def solving(device: torch.device) -> Iterator[None]:
    """The mode a solver runs in: no autocast, no graph, and tensors that a later training step can use."""
    with torch.inference_mode(False), torch.no_grad(), full_precision(device):
        yield


def real_dtype(*tensors: Tensor) -> torch.dtype:
    """The widest of the dtypes that `checks.real_tensor` gives them."""
    dtypes = [own.dtype if own.is_floating_point() else torch.get_default_dtype() for own in tensors]
    return reduce(torch.promote_types, dtypes)
