"""The layers and models."""

from typing import TYPE_CHECKING

from torchopt_lab.core.exports import lazy_getattr

if TYPE_CHECKING:
    from torchopt_lab.modules.completion import MatrixCompletion as MatrixCompletion
    from torchopt_lab.modules.cutting import CuttingPlanes as CuttingPlanes
    from torchopt_lab.modules.knapsack import StochasticKnapsack as StochasticKnapsack
    from torchopt_lab.modules.linear import LinearPredictor as LinearPredictor
    from torchopt_lab.modules.subset import SparseRegression as SparseRegression
    from torchopt_lab.modules.svm import SVM as SVM

_HOMES = {
    "CuttingPlanes": "cutting",
    "LinearPredictor": "linear",
    "MatrixCompletion": "completion",
    "SVM": "svm",
    "SparseRegression": "subset",
    "StochasticKnapsack": "knapsack",
}
__all__ = list(_HOMES)
__getattr__ = lazy_getattr(__name__, _HOMES)


def __dir__() -> list[str]:
    return __all__
