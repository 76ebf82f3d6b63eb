"""What the models compute once their support is fixed. These maps carry the gradient, and the search carries none.

That is the true gradient except where two supports tie.
"""

import torch
from torch import Tensor

from torchopt_lab.completion.model import ColumnModel, pair_dots
from torchopt_lab.completion.observed import Observed, pattern_of
from torchopt_lab.completion.rows import FoldedRows


def regressed_rows(observed: Observed, chosen: Tensor, ridge: float | Tensor) -> FoldedRows:
    """Each row's ridge regression on the `chosen` features (m, k). No features count as one of zeros."""
    # float64, since a weak ridge on features of unequal size leaves float32 no digits.
    columns = torch.nn.functional.pad(chosen.double(), (0, int(not chosen.shape[1])))
    precision = ridge * torch.eye(columns.shape[1], dtype=columns.dtype, device=columns.device)
    constants = columns.new_zeros(()), columns.new_ones(()), precision, columns.new_zeros(len(precision))
    return FoldedRows(ColumnModel(columns, False, *constants), observed)


def two_sided_factors(U: Tensor, B: Tensor, pairs: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Two matrices whose product is U L B', where L holds `weights` at `pairs`."""
    return U[:, pairs[:, 0]].double() * weights, B[:, pairs[:, 1]].double()


def two_sided_objective(
    observed: Observed, factors: tuple[Tensor, Tensor], weights: Tensor, ridge: float | Tensor
) -> Tensor:
    pattern = pattern_of(observed)
    residuals = observed.values - pair_dots(*factors, pattern.entry_rows(), pattern.cols)
    total = residuals.square().sum() + ridge * weights.double().square().sum()
    return total / (max(pattern.n_rows, 1) * pattern.n_cols)
