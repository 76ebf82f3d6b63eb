"""Keeping compiled solvers off the terminal: both print some messages whatever their log level."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

_one_at_a_time = threading.RLock()
_C_LIBRARY = ctypes.CDLL(None if os.name == "posix" else "ucrtbase")


@contextmanager
def native_silence() -> Iterator[None]:
    """Discards what is written to the process's standard output. Threads take turns, which CBC needs anyway."""
    with _one_at_a_time, ExitStack() as undo:
        with suppress(OSError):  # A process without standard output is silent already.
            saved = os.dup(1)
            undo.callback(os.close, saved)
            _C_LIBRARY.fflush(None)
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), 1)
            undo.callback(os.dup2, saved, 1)
            undo.callback(_C_LIBRARY.fflush, None)
        yield
