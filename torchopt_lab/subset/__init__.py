"""Best-subset selection. The layer is `torchopt_lab.modules.SparseRegression`."""

from torchopt_lab.subset.solve import SubsetResult

__all__ = ["SubsetResult"]
