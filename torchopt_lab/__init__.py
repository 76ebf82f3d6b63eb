"""Optimisation problems as PyTorch layers. The layers themselves are in `torchopt_lab.modules`."""

import pkgutil
from typing import TYPE_CHECKING

from torchopt_lab.core.exports import lazy_getattr

# Without this a checkout in the working directory would hide the subpackages of an ordinary install.
__path__ = pkgutil.extend_path(__path__, __name__)

if TYPE_CHECKING:
    from torchopt_lab.completion.observed import Observed as Observed
    from torchopt_lab.core.errors import InputError as InputError
    from torchopt_lab.core.errors import LimitWarning as LimitWarning
    from torchopt_lab.core.errors import SolveError as SolveError
    from torchopt_lab.core.linear import LinearModel as LinearModel
    from torchopt_lab.core.result import Result as Result
    from torchopt_lab.core.result import Status as Status
    from torchopt_lab.core.storage import load as load
    from torchopt_lab.core.storage import save as save

_HOMES = {
    "InputError": "core.errors",
    "LimitWarning": "core.errors",
    "LinearModel": "core.linear",
    "Observed": "completion.observed",
    "Result": "core.result",
    "SolveError": "core.errors",
    "Status": "core.result",
    "load": "core.storage",
    "save": "core.storage",
}
__all__ = list(_HOMES)
__getattr__ = lazy_getattr(__name__, _HOMES)


def __dir__() -> list[str]:
    return __all__
