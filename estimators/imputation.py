"""Filling the holes of a table whose columns have different units."""

import torch
from torch import Tensor

from torchopt_lab.completion.observed import Observed
from torchopt_lab.completion.solve import CompletionResult
from torchopt_lab.core.scaling import Scaling
from torchopt_lab.modules.completion import MatrixCompletion

_LARGEST_DEFAULT_RANK = 20
"""An upper limit only: the Bayesian fit switches off the factors that it does not need."""
_TOL = 1e-3
"""Further sweeps move the filled values by far less than their error."""


def impute(
    table: Tensor,
    row_features: Tensor | None = None,
    *,
    rank: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
) -> tuple[Tensor, CompletionResult]:
    """The table with an estimate, within its column's range, in place of each NaN."""
    scaling, n_cols = Scaling.of(table), table.shape[1]
    low, high = table.nan_to_num(torch.inf).amin(0), table.nan_to_num(-torch.inf).amax(0)
    observed = Observed.from_dense(scaling.apply(table).float())
    model = MatrixCompletion(
        n_cols,
        rank or max(min(n_cols - 1, _LARGEST_DEFAULT_RANK), 1),
        row_features=None if row_features is None else Scaling.of(row_features).apply(row_features).float(),
        noise="per_column",
        tol=_TOL,
        time_limit=time_limit,
        seed=seed,
    )
    result = model.fit(observed)
    rows, cols, row_bias, col_bias = result.solution
    estimate = scaling.undo(torch.addmm(row_bias[:, None] + col_bias, rows, cols.T))
    estimate = torch.where(low <= high, estimate.clamp(low, high), scaling.mean)
    return torch.where(table.isnan(), estimate, table), result
