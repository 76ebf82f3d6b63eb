"""Keeping solvers in full precision and independent of the caller's autograd mode."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.memory import working_on

TINY = 1e-300
"""A positive float64 whose reciprocal is finite: a floor for divisors."""
ROUNDING = 8 * torch.finfo(torch.float64).eps
"""Times a condition number, the relative error that a change to orthonormal coordinates is taken to make."""


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """The dtype to compute in: the widest of the inputs', and at least float32."""
    return reduce(torch.promote_types, (tensor.dtype for tensor in tensors), torch.float32)


class _ExactProducts:
    """Keeps TF32 and bfloat16 out of float32 products. The last thread to leave restores the process's setting."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._restore: list[Callable[[], None]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._inside += 1
            if self._inside == 1:
                self._restore = _reduced_settings()
                if self._restore:
                    torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside == 0:
                for restore in self._restore:
                    restore()


def _reduced_settings() -> list[Callable[[], None]]:
    """The calls that bring back today's settings, or none if these ask for full precision anyway."""
    backends = [getattr(backend, "matmul", None) for backend in (torch.backends.cuda, torch.backends.mkldnn)]
    by_backend = [(own, getattr(own, "fp32_precision")) for own in backends if _HAS_BACKEND_SETTINGS]  # noqa: B009
    overall = "highest"
    # Torch declines to sum up settings that were made for each backend.
    with suppress(RuntimeError):
        overall = torch.get_float32_matmul_precision()
    if overall == "highest" and all(setting in ("none", "ieee") for _, setting in by_backend):
        return []
    each = [partial(_restore_backend, own, setting) for own, setting in by_backend]
    return [partial(torch.set_float32_matmul_precision, overall), *each]


def _restore_backend(backend: Any, setting: str) -> None:
    """A setting that was inherited from torch's general one must go on following it."""
    backend.fp32_precision = "none"
    if backend.fp32_precision != setting:
        backend.fp32_precision = setting


_HAS_BACKEND_SETTINGS = hasattr(torch.backends, "fp32_precision")
_exact_products = _ExactProducts()


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Switches off autocast and TF32, which would otherwise form Gram matrices in about half precision."""
    return torch.autocast(device.type, enabled=False) if torch.compiler.is_compiling() else _exactly_on(device)


@contextmanager
def _exactly_on(device: torch.device) -> Iterator[None]:
    with torch.autocast(device.type, enabled=False), _exact_products, working_on(device):
        yield


@contextmanager
def solving(device: torch.device) -> Iterator[None]:
    """The mode a solver runs in: no autocast, no graph, and tensors that a later training step can use."""
    with torch.inference_mode(False), torch.no_grad(), full_precision(device):
        yield


def real_dtype(*tensors: Tensor) -> torch.dtype:
    """The widest of the dtypes that `checks.real_tensor` gives them."""
    dtypes = [own.dtype if own.is_floating_point() else torch.get_default_dtype() for own in tensors]
    return reduce(torch.promote_types, dtypes)
