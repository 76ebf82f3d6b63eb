"""Input checks. Each names the argument and what was found, and none modifies its input."""

import math
import numbers
import os
from collections.abc import Collection
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core.errors import InputError
from torchopt_lab.core.memory import working_device
from torchopt_lab.core.sparse import csr, csr_from_starts
from torchopt_lab.core.transforms import is_traced


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """A tensor as it is, or an array or nested list as a tensor on `device` (the CPU by default)."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
        # torch refuses negative strides and warns about read-only memory.
        if not array.flags.writeable or any(stride < 0 for stride in array.strides):
            array = array.copy()
        tensor = torch.from_numpy(array)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a tensor or an array of numbers, not {type(value).__name__}.") from error
    if tensor.is_floating_point() and isinstance(value, list | tuple):
        tensor = tensor.to(torch.get_default_dtype())
    return tensor if device is None else tensor.to(device)


def unrounded(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """As `as_tensor`, with lists and whole numbers in float64, since the default dtype would round them."""
    if isinstance(value, list | tuple):
        with suppress(TypeError, ValueError, RuntimeError):  # `as_tensor` says what is wrong.
            value = np.asarray(value)
    tensor = as_tensor(name, value, device)
    check_memory(f"Reading {name}", 16 * tensor.numel(), "Take a smaller batch at a time.", tensor.device)
    return tensor if tensor.is_floating_point() or tensor.is_complex() else tensor.double()


def float64_tensor(name: str, value: Any, device: torch.device | None = None, *, finite: bool = True) -> Tensor:
    return real_tensor(name, unrounded(name, value, device), finite=finite).double()


def real_tensor(
    name: str, value: Any, *, ndim: int | None = None, finite: bool = True, device: torch.device | None = None
) -> Tensor:
    """A dense floating-point tensor; integers and booleans take the default dtype."""
    tensor = as_tensor(name, value, device)
    if tensor.is_complex() or tensor.layout != torch.strided:
        raise InputError(f"{name} must be a dense real tensor, not {tensor.layout} {tensor.dtype}.")
    if ndim is not None and tensor.ndim != ndim:
        raise InputError(f"{name} must have {ndim} dimension(s), but its shape is {tuple(tensor.shape)}.")
    if not tensor.is_floating_point():
        check_memory(f"{name} as real numbers", 4 * tensor.numel(), "Use a smaller input.", tensor.device)
        return tensor.to(torch.get_default_dtype())
    if finite:
        check_finite(name, tensor)
    return tensor


def sparse_matrix(name: str, value: Any) -> Tensor:
    """A torch or SciPy sparse matrix as a finite, coalesced, floating-point COO tensor."""
    if value.ndim != 2 or (isinstance(value, Tensor) and value.dense_dim()):
        raise InputError(f"A sparse {name} must be one matrix, but its shape is {tuple(value.shape)}.")
    if isinstance(value, Tensor):
        entries = (value if value.is_sparse else value.to_sparse_coo()).coalesce()
    else:
        coo = value.tocoo()
        indices = torch.from_numpy(np.stack([coo.row, coo.col])).long()
        entries = torch.sparse_coo_tensor(
            indices, as_tensor(name, coo.data), coo.shape, device="cpu", check_invariants=False
        ).coalesce()
    return entries.to(real_tensor(f"{name}'s stored values", entries.values()).dtype)


def sparse_rows(name: str, value: Any) -> Tensor:
    """Likewise as CSR, whose rows may list their columns in any order, or twice. SciPy's CSR is not copied."""
    if isinstance(value, Tensor) and value.layout == torch.sparse_csr and value.ndim == 2:
        parts = value.crow_indices(), value.col_indices(), real_tensor(f"{name}'s stored values", value.values())
        return csr_from_starts(*parts, (len(value), value.shape[1])).detach()
    if getattr(value, "format", None) not in ("csr", "csc") or value.ndim != 2:
        entries = sparse_matrix(name, value).detach()
        check_memory(f"Indexing the rows of {name}", 24 * len(entries), "Drop its empty rows.")
        return csr(entries.indices()[0], entries.indices()[1], entries.values(), (len(entries), entries.shape[1]))
    rows = value.tocsr()
    starts, cols = (as_tensor(name, np.ascontiguousarray(part)) for part in (rows.indptr, rows.indices))
    if len(starts) != rows.shape[0] + 1 or starts[0] != 0 or (starts.diff() < 0).any() or starts[-1] > len(cols):
        raise InputError(f"{name} is a damaged sparse matrix: its indptr does not describe its rows.")
    cols = index_tensor(f"{name}.indices", cols[: starts[-1]], rows.shape[1]).to(starts.dtype)
    values = real_tensor(f"{name}'s stored values", np.ascontiguousarray(rows.data[: len(cols)]))
    return csr_from_starts(starts, cols, values, rows.shape)


def check_finite(name: str, tensor: Tensor) -> None:
    # The extremes carry any NaN or infinity, and finding them allocates nothing.
    if is_traced() or tensor.numel() == 0 or torch.stack(tensor.detach().aminmax()).isfinite().all():
        return
    place = (~tensor.isfinite()).nonzero()[0].tolist()
    where = f"{name}{place}" if place else name
    raise InputError(f"{where} is {tensor[tuple(place)].item()}; {name} must be finite. Remove or replace it.")


def index_tensor(name: str, value: Any, size: int, device: torch.device | None = None) -> Tensor:
    """An int32 or int64 tensor whose entries all lie in [0, size)."""
    tensor = as_tensor(name, value, device)
    if tensor.numel() == 0:
        return tensor.long()
    if tensor.is_floating_point() or tensor.is_complex() or tensor.dtype == torch.bool:
        raise InputError(f"{name} must hold integer indices, not {tensor.dtype}.")
    if tensor.dtype != torch.int32:
        tensor = tensor.long()
    low, high = torch.stack(tensor.aminmax()).tolist()
    if low < 0 or high >= size:
        raise InputError(f"{name} holds the index {low if low < 0 else high}, outside 0 to {size - 1}.")
    return tensor


def whole_number(name: str, value: Any, minimum: int, maximum: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    if maximum is not None and int(value) > maximum:
        raise InputError(f"{name} must be at most {maximum:,}, not {int(value):,}.")
    return int(value)


def real_number(name: str, value: Any, *, allow_zero: bool = False, allow_infinity: bool = False) -> float:
    """A positive number as a plain float."""
    number = float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan
    if not (number > 0 or (allow_zero and number == 0)) or (math.isinf(number) and not allow_infinity):
        kind = "zero or a positive number" if allow_zero else "a positive number"
        raise InputError(f"{name} must be {kind}, not {value!r}.")
    return number


def finite_number(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or isinstance(value, bool) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def device(name: str, value: str | torch.device) -> torch.device:
    """One that is here, and has float64."""
    try:
        found = torch.device(value)
        torch.ones(1, dtype=torch.float64, device=found).item()
    except Exception as error:  # Each backend has its own way to be absent.
        raise InputError(f"{name} {value} is not available here, or lacks float64. Use {name} cpu.") from error
    return found


def penalty(name: str, value: Any, *, allow_zero: bool = True, per_item: bool = False) -> float | Tensor:
    """A penalty weight: a plain float, or a tensor left as it is so that it can be learned.

    With `per_item`, the tensor's dimensions are batch dimensions. Under a transform, the layer reads its values later.
    """
    if not isinstance(value, Tensor):
        return real_number(name, value, allow_zero=allow_zero)
    if (value.ndim != 0 and not per_item) or value.numel() == 0:
        kind = "a tensor with one for each problem" if per_item else "a scalar tensor"
        raise InputError(f"{name} must be a number or {kind}, but its shape is {tuple(value.shape)}.")
    if not is_traced():
        for extreme in [value.item()] if not value.ndim else torch.stack(value.detach().aminmax()).tolist():
            if extreme < 0 and value.requires_grad:
                raise InputError(
                    f"{name} must not be negative, but it is {extreme:g}. Learn its logarithm, or keep it positive "
                    "with torch.nn.utils.parametrize."
                )
            real_number(name, extreme, allow_zero=allow_zero)
    return value


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def check_memory(what: str, size: int, remedy: str, device: torch.device | None = None) -> None:
    """Refuses a job that needs more bytes than `device` has, before it is killed for trying.

    That is by default the device of the layer's call or the solve under way, or else the host.
    """
    device = device or working_device()
    if device.type == "cuda":
        holder, memory = str(device), float(torch.cuda.get_device_properties(device).total_memory)
    else:
        holder, memory = "this machine", machine_memory()
    if size > memory:
        raise InputError(f"{what} needs about {size / 1e9:,.1f} GB, but {holder} has {memory / 1e9:.1f}. {remedy}")


@cache
def machine_memory() -> float:
    """Bytes of physical memory, or the container's limit if that is less; infinite where neither is known."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else math.inf]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def same_device(**tensors: Tensor | None) -> None:
    devices = {name: tensor.device for name, tensor in tensors.items() if tensor is not None}
    if len(set(devices.values())) > 1:
        found = ", ".join(f"{name} is on {device}" for name, device in devices.items())
        raise InputError(f"{found}. Move them to one device with .to().")
