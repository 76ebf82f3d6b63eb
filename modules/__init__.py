"""The layers and models."""

from typing import TYPE_CHECKING

from torchopt_lab.core.exports import lazy_getattr

if TYPE_CHECKING:
    from torchopt_lab.modules.bidding import RoSBidder as RoSBidder
    from torchopt_lab.modules.completion import MatrixCompletion as MatrixCompletion
    from torchopt_lab.modules.cutting import CuttingPlanes as CuttingPlanes
    from torchopt_lab.modules.decomposable import DecomposableMinimizer as DecomposableMinimizer
    from torchopt_lab.modules.delphi import DELPHI as DELPHI
    from torchopt_lab.modules.design import DOptimalDesign as DOptimalDesign
    from torchopt_lab.modules.ellipsoid import CoveringEllipsoid as CoveringEllipsoid
    from torchopt_lab.modules.interpretable import InterpretableCompletion as InterpretableCompletion
    from torchopt_lab.modules.knapsack import StochasticKnapsack as StochasticKnapsack
    from torchopt_lab.modules.lewis import LewisWeights as LewisWeights
    from torchopt_lab.modules.lewis import LpRegression as LpRegression
    from torchopt_lab.modules.linear import LinearPredictor as LinearPredictor
    from torchopt_lab.modules.maxcut import MaxCutSDP as MaxCutSDP
    from torchopt_lab.modules.nnls import NNLS as NNLS
    from torchopt_lab.modules.sdp import SDP as SDP
    from torchopt_lab.modules.subset import SparseRegression as SparseRegression
    from torchopt_lab.modules.svm import SVM as SVM
    from torchopt_lab.modules.two_sided import TwoSidedCompletion as TwoSidedCompletion
    from torchopt_lab.modules.vaccine import VaccineAllocation as VaccineAllocation

_HOMES = {
    "CuttingPlanes": "cutting",
    "LinearPredictor": "linear",
    "MatrixCompletion": "completion",
    "SVM": "svm",
    "SparseRegression": "subset",
    "StochasticKnapsack": "knapsack",
    "CoveringEllipsoid": "ellipsoid",
    "DOptimalDesign": "design",
    "LewisWeights": "lewis",
    "LpRegression": "lewis",
    "NNLS": "nnls",
    "SDP": "sdp",
    "MaxCutSDP": "maxcut",
    "DecomposableMinimizer": "decomposable",
    "RoSBidder": "bidding",
    "DELPHI": "delphi",
    "VaccineAllocation": "vaccine",
    "InterpretableCompletion": "interpretable",
    "TwoSidedCompletion": "two_sided",
}
__all__ = list(_HOMES)
__getattr__ = lazy_getattr(__name__, _HOMES)


def __dir__() -> list[str]:
    return __all__
