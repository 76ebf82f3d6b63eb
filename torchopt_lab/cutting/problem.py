"""A batch of problems with a user's loss: its checked data and warm starts, and the type of its solution."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape, check_batch_memory, flat_batch
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.inputs import read_start
from torchopt_lab.core.types import TensorLike
from torchopt_lab.cutting.domain import Domain

_PROBLEM_BYTES = 4000
"""The Python objects that each problem of a batch keeps."""


class Variables(NamedTuple):
    """A point of a `Domain`: z as `integer`, (..., integer), and theta as `continuous`, (..., continuous).

    Both are floating-point tensors. A part without variables has a last dimension of zero.
    """

    integer: Tensor
    continuous: Tensor


def read_data(data: Sequence[TensorLike], ndims: Sequence[int] | None, size: int) -> tuple[list[Tensor], torch.Size]:
    """The data with one batch dimension, and the shape that it stands for. `size` counts the variables."""
    if not data or (ndims is not None and len(ndims) != len(data)):
        expected = "at least one" if ndims is None else f"{len(ndims)}, one for each entry of data_ndim"
        raise InputError(f"The layer was given {len(data)} data tensors, but needs {expected}.")
    named = {}
    for index, value in enumerate(data):
        tensor = checks.as_tensor(f"data[{index}]", value)
        named[f"data[{index}]"] = tensor, max(tensor.ndim, 1) if ndims is None else ndims[index]
    checks.same_device(**{name: tensor for name, (tensor, _) in named.items()})
    shape = batch_shape(**named)
    check_batch_memory(shape, named.values(), _PROBLEM_BYTES + 32 * size)
    flat = []
    for name, (tensor, own) in named.items():
        # Integers are left alone, since they may be labels or indices.
        if tensor.is_floating_point() or tensor.is_complex() or tensor.layout != torch.strided:
            tensor = checks.real_tensor(name, tensor)
        flat.append(flat_batch(tensor, shape, own))
    counts = [tensor.shape[1] for tensor in flat]
    if len(set(counts)) > 1 or counts[0] == 0:
        raise InputError(f"The data tensors must have the same number of rows, at least one, but they have {counts}.")
    return flat, shape


def read_starts(pair: object, domain: Domain, shape: torch.Size, device: torch.device) -> Tensor:
    """A `warm_start` (z, theta) as (batch, variables)."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError("warm_start must be a pair (z, theta); give an empty list for a part with no variables.")
    z, theta = (checks.as_tensor("warm_start", part).to(device) for part in pair)
    z = read_start(z, shape, domain.integer, "integer variable", device)
    return torch.cat([z, read_start(theta, shape, domain.continuous, "continuous variable", device)], 1)


def answer_dtype(data: Sequence[Tensor]) -> torch.dtype:
    dtypes = [tensor.dtype for tensor in data if tensor.is_floating_point()]
    return reduce(torch.promote_types, dtypes or [torch.get_default_dtype()])
