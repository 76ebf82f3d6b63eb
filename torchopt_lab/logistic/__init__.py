"""Best subsets for yes/no outcomes. The layer is `torchopt_lab.modules.SparseLogisticRegression`."""

__all__: list[str] = []
