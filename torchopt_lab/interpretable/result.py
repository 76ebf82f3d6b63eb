"""The result of choosing features."""

from dataclasses import dataclass

from torch import Tensor

from torchopt_lab.completion.solve import CompletionResult


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FeatureResult(CompletionResult):
    """`solution.cols` holds the chosen features, and `solution.rows` each row's coefficients on them.

    Attributes:
        support: The chosen features in increasing order; for a two-sided model, (row feature, column feature) pairs.
        contributions: How much the objective would rise without each of them.
        ridge: The ridge that was given or chosen.
    """

    support: Tensor
    contributions: Tensor
    ridge: float
