"""Optimisation problems as PyTorch layers. The layers themselves are in `torchopt_lab.modules`."""

import pkgutil
from importlib import import_module
from typing import TYPE_CHECKING, Any

# Without this a checkout in the working directory would hide the subpackages of an ordinary install.
__path__ = pkgutil.extend_path(__path__, __name__)

if TYPE_CHECKING:
    from torchopt_lab.completion.observed import Observed
    from torchopt_lab.core.errors import InputError, LimitWarning, SolveError
    from torchopt_lab.core.result import Result, Status
    from torchopt_lab.core.storage import load, save

__all__ = ["InputError", "LimitWarning", "Observed", "Result", "SolveError", "Status", "load", "save"]

# Resolved on first use, so that `torchopt-lab --help` does not wait for torch.
_HOMES = {
    "InputError": "core.errors",
    "LimitWarning": "core.errors",
    "SolveError": "core.errors",
    "Observed": "completion.observed",
    "Result": "core.result",
    "Status": "core.result",
    "load": "core.storage",
    "save": "core.storage",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
