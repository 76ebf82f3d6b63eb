"""Sequential work on the host, compiled by numba and cached on disk. Import it only where such work begins."""

import gc
import getpass
import hashlib
import inspect
import math
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic

from torchopt_lab.core.loop import off_the_clock

Function = TypeVar("Function", bound=Callable[..., Any])

# Infinity and NaN keep their meaning. Without reference counts nothing can allocate, but a slice costs nothing.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy", "_nrt": False}


_CACHE_LINE, _MOST_THREADS = 32, 1024
ZERO, NO = cast(int, np.int64(0)), cast(bool, np.False_)
"""Given a plain 0 or False, numba would compile a function once more for that value."""


def inner(function: Function) -> Function:
    """For a function that only compiled code calls."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


@intrinsic
def prefetch(_: Any, array: Any, place: Any) -> Any:
    """In compiled code, asks the processor to fetch `array.flat[place]`. A place beyond the array does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, whole = context.make_array(signature.args[0])(context, builder, arguments[0]).data, ir.IntType(32)
        address = builder.bitcast(builder.gep(start, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, whole, whole, whole])
        # For reading, into every level of the cache, as data.
        hints = whole(0), whole(3), whole(1)
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), [address, *hints])
        return context.get_dummy_value()

    return numba.void(array, numba.intp), generate


class Kernel:
    """A function that Python calls, always with the same types. It releases the interpreter's lock."""

    def __init__(self, function: Callable[..., Any]) -> None:
        # numba dates a cache by the function's own file, but the compiled modules that it calls must count too.
        called = (own for own in function.__globals__.values() if isinstance(own, ModuleType) and hasattr(own, "inner"))
        function.__qualname__ += hashlib.sha256("".join(map(_source, called)).encode()).hexdigest()[:8]
        self._compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
        self._lock, self._is_loaded = threading.Lock(), False

    def __call__(self, *arguments: Any) -> Any:
        return self._loaded(arguments)(*arguments)

    def on_threads(self, calls: Sequence[Sequence[Any]]) -> list[Any]:
        """One call on each thread."""
        entry = self._loaded(calls[0])
        others = [_workers(os.getpid()).submit(entry, *arguments) for arguments in calls[1:]]
        return [entry(*calls[0]), *(other.result() for other in others)]

    def for_each(self, arguments_of: Callable[[int], Sequence[Any]], items: Sequence[int], threads: int) -> None:
        """One call for each item. A thread takes the next item as soon as it is free."""
        entry, waiting = self._loaded(arguments_of(items[0])), iter(items)

        def work() -> None:
            for item in waiting:
                entry(*arguments_of(item))

        others = [_workers(os.getpid()).submit(work) for _ in range(min(threads, len(items)) - 1)]
        work()
        for other in others:
            other.result()

    def _loaded(self, arguments: Sequence[Any]) -> Callable[..., Any]:
        with self._lock:
            if not self._is_loaded:
                with off_the_clock(), _without_collecting(), event.install_listener("numba:compile", _Notice()):
                    self._compile(tuple(map(numba.typeof, arguments)))
                    self._compiled.disable_compile()
                    self._is_loaded = True
            return self._compiled

    def _compile(self, types: tuple[Any, ...]) -> None:
        _enable_caching(self._compiled)
        try:
            self._compiled.compile(types)
        except Exception:
            # A cache that is damaged, or a disk that is full, must not stop a solve.
            if not self._compiled.signatures:
                with suppress(OSError):
                    self._compiled._cache.flush()
                self._compiled._cache.disable()
                self._compiled.compile(types)


@cache
def _workers(process: int) -> ThreadPoolExecutor:
    """They are kept, since a new thread shares its parent's core for some milliseconds. A forked process has none."""
    return ThreadPoolExecutor(_MOST_THREADS)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Garbage collection would add a sixth to the time of compiling."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _source(module: ModuleType) -> str:
    with suppress(OSError):
        return inspect.getsource(module)
    return ""


def _enable_caching(compiled: Any) -> None:
    """numba tries the source's folder, and then the user's cache. A container may let it write to neither."""
    with suppress(RuntimeError):
        return compiled.enable_caching()
    given = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    with suppress(RuntimeError, OSError, KeyError):
        folder = Path(tempfile.gettempdir(), f"torchopt-lab-{getattr(os, 'getuid', getpass.getuser)()}")
        folder.mkdir(0o700, exist_ok=True)
        # Loading a cache runs its code, so nobody else may have written it.
        status = folder.lstat()
        if not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o077):
            numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
            compiled.enable_caching()
    numba.config.CACHE_DIR = given  # type: ignore[attr-defined]


class _Notice(event.Listener):
    said = False

    def on_start(self, event: event.Event) -> None:
        if not self.said and sys.stderr is not None and sys.stderr.isatty():
            print("torchopt-lab is compiling a solver. This takes a few seconds, once.", file=sys.stderr, flush=True)
        self.said = True

    def on_end(self, event: event.Event) -> None:
        pass


def apart(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    """An empty array with cache lines of its own. Threads that write to neighbouring arrays would slow each other."""
    return np.empty(math.prod(shape) + 2 * _CACHE_LINE, dtype)[_CACHE_LINE:-_CACHE_LINE].reshape(shape)
