"""Lewis weights, row sampling and l_p regression. Their layers are in `torchopt_lab.modules`."""

from torchopt_lab.lewis.regression import LpResult
from torchopt_lab.lewis.sampling import RowSample
from torchopt_lab.lewis.weights import LewisResult

__all__ = ["LewisResult", "LpResult", "RowSample"]
