"""The files that release 0.1.0 had and today's lacks, so that its pickled layers and results still load.

A pickle names each class by its file. `torch.save` of a whole network is one, and it holds its layers' settings.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {
    "bidding.replay": "bidding.solve",
    "completion.fitting": "completion.solve",
    "cutting.solver": "cutting.outer_approximation",
    "epidemic.fitting": "epidemic.solve",
    "epidemic.loss": "epidemic.problem",
    "knapsack.gradients": "knapsack.gradient",
    "subset.regression": "subset.solve",
    "svm.fitting": "svm.solve",
}
_RENAMED = {"Fitter": "Settings"}


class _Former(ModuleType):
    def __getattr__(self, name: str) -> Any:
        # Tools that search all modules for such as `__file__` must not import anything.
        if name.startswith("_") or not name[0].isupper():
            raise AttributeError(name)
        home = _MOVED[self.__name__.removeprefix("torchopt_lab.")]
        return getattr(import_module(f"torchopt_lab.{home}"), _RENAMED.get(name, name))


def register() -> None:
    for name in _MOVED:
        sys.modules.setdefault(f"torchopt_lab.{name}", _Former(f"torchopt_lab.{name}"))
