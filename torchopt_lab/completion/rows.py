"""Folding in: completing given rows under a column model, by one ridge regression for each."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchopt_lab.completion import spread
from torchopt_lab.completion.model import ColumnModel
from torchopt_lab.completion.observed import Observed, check_dense, pattern_of
from torchopt_lab.completion.pattern import Pattern
from torchopt_lab.completion.regression import row_inputs
from torchopt_lab.core import checks
from torchopt_lab.core.autograd import product
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.precision import full_precision
from torchopt_lab.core.types import TensorLike


@dataclass(frozen=True)
class FoldedRows:
    """The work is done in the model's precision, and predictions come back in that of the values."""

    model: ColumnModel
    observed: Observed
    row_prior: Tensor | None = None
    count_range: Tensor | None = None
    row_features: Tensor | None = None

    def vectors(self) -> Tensor:
        with full_precision(self.observed.values.device):
            return self.model.rows(*self._problem())

    def objective(self) -> Tensor:
        with full_precision(self.observed.values.device):
            return self.model.objective(*self._problem())

    def dense(self) -> Tensor:
        check_dense(self.observed, self.model.columns.element_size())
        with full_precision(self.observed.values.device):
            return self.model.dense(self.vectors()).to(self.observed.values.dtype)

    def entries(self, rows: TensorLike, cols: TensorLike) -> Tensor:
        asked, rows, cols = self._asked(rows, cols)
        with full_precision(rows.device):
            entries = self.model.entries(asked.vectors(), rows.flatten(), cols.flatten())
        return entries.view(rows.shape).to(self.observed.values.dtype)

    def deviations(self, rows: TensorLike, cols: TensorLike) -> Tensor:
        asked, rows, cols = self._asked(rows, cols)
        pattern, values, _ = asked._problem()
        deviations = spread.deviations(self.model, pattern, values, asked.vectors(), rows.flatten(), cols.flatten())
        return deviations.view(rows.shape).to(self.observed.values.dtype)

    def _problem(self) -> tuple[Pattern, Tensor, Tensor | None]:
        pattern, prior_mean = pattern_of(self.observed), None
        if self.row_prior is not None and self.count_range is not None:
            prior_mean = product(row_inputs(pattern.row_counts, self.count_range, self.row_features), self.row_prior)
        return pattern, self.observed.values.to(self.model.columns.dtype), prior_mean

    def _asked(self, rows: TensorLike, cols: TensorLike) -> tuple["FoldedRows", Tensor, Tensor]:
        """The rows worth solving for, and the checked indices into them."""
        row_index, col_index = entry_indices(self.observed, rows, cols)
        # Picking rows out copies their entries, which repays itself only if most rows are left out.
        if 2 * row_index.numel() > self.observed.shape[0]:
            return self, row_index, col_index
        needed, places = row_index.unique(return_inverse=True)
        row_features = None if self.row_features is None else self.row_features[needed]
        return replace(self, observed=self.observed.take_rows(needed), row_features=row_features), places, col_index


def entry_indices(observed: Observed, rows: TensorLike, cols: TensorLike) -> tuple[Tensor, Tensor]:
    """Checked, broadcast together, and on the device of `observed`."""
    (n_rows, n_cols), device = observed.shape, observed.values.device
    first = checks.index_tensor("rows", rows, n_rows).to(device)
    second = checks.index_tensor("cols", cols, n_cols).to(device)
    try:
        first, second = torch.broadcast_tensors(first, second)
    except RuntimeError:
        raise InputError(f"rows {tuple(first.shape)} and cols {tuple(second.shape)} do not have one shape.") from None
    return first, second
