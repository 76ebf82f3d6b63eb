"""The result of choosing features."""

from dataclasses import dataclass

from torch import Tensor

from torchopt_lab.completion.solve import CompletionResult


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FeatureResult(CompletionResult):
    """`solution.cols` holds the chosen features, and `solution.rows` each row's coefficients on them."""

    support: Tensor
    """The chosen features in increasing order; for a two-sided model, (row feature, column feature) pairs."""
    contributions: Tensor
    """How much the objective would rise without each of them."""
    ridge: float
