"""The MaxCut relaxation and its rounding. The layer is `torchopt_lab.modules.MaxCutSDP`."""

from torchopt_lab.maxcut.graph import cut_matrix
from torchopt_lab.maxcut.rounding import Cut
from torchopt_lab.maxcut.solve import MaxCutResult

__all__ = ["Cut", "MaxCutResult", "cut_matrix"]
