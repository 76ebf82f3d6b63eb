"""The backends, from what `backend=` takes."""

import inspect
from contextlib import suppress
from functools import partial

from torchopt_lab.core.errors import InputError
from torchopt_lab.mip.backend import BackendFactory
from torchopt_lab.mip.cbc import Cbc
from torchopt_lab.mip.checked import Checked, require_methods
from torchopt_lab.mip.highs import Highs

BACKENDS: dict[str, BackendFactory] = {"cbc": Cbc, "highs": Highs}


def backend_factory(backend: str | BackendFactory) -> BackendFactory:
    """A built-in backend by its name, or the user's own, whose replies are then checked."""
    if isinstance(backend, str) and backend in BACKENDS:
        return BACKENDS[backend]
    if isinstance(backend, str) or not _takes_two(backend):
        raise InputError(
            f"backend must be one of {', '.join(map(repr, BACKENDS))}, or a class or function that makes a "
            f"torchopt_lab.cutting.Backend from (size, integer), not {backend!r}."
        )
    if isinstance(backend, type):
        require_methods(backend)
    return partial(Checked, backend)


def _takes_two(factory: BackendFactory) -> bool:
    try:
        with suppress(ValueError):  # Compiled classes may have no signature to read.
            inspect.signature(factory).bind(1, 1)
    except TypeError:
        return False
    return True
