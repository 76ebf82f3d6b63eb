"""Two-sided completion as a model."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from torchopt_lab.completion.model import pair_dots
from torchopt_lab.completion.observed import Observed, check_dense, with_columns
from torchopt_lab.completion.rows import entry_indices
from torchopt_lab.core import checks
from torchopt_lab.core.autograd import product
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, Limits, deferred_interrupt
from torchopt_lab.core.precision import solving
from torchopt_lab.core.storage import StoredModel
from torchopt_lab.interpretable.gradient import two_sided_factors, two_sided_objective
from torchopt_lab.interpretable.result import FeatureResult
from torchopt_lab.interpretable.two_sided import check_size, prepare
from torchopt_lab.modules.base import feature_matrix, hold


class TwoSidedCompletion(StoredModel):
    """Models the matrix as U L B' with at most k nonzeros in L, and proves the choice. It minimises

        (1/nm) (|A - U L B'|^2 over the observed entries + ridge |L|^2).

    Predictions follow from the features alone, so `observed` only says which rows are meant; pass `row_features` for
    new ones. They are differentiable in the features and `weights`, and `objective` also in the values and `ridge`.

    Args:
        row_features: U (n, p). Include a constant feature for the columns' main effects.
        col_features: B (m, q). Include a constant feature for the rows' main effects.
        k: The most products to use.
        ridge: Zero or more, or a scalar tensor.
        tol: The relative gap that counts as proved.
        max_iter: The most steps of the search. None means no limit.
        time_limit: Seconds.
        seed: Fixes the restarts of the swaps.

    Raises:
        InputError: If a setting is out of range, or the features make more than 10,000 products.

    References:
        - M. L. Li, "Algorithms for Large-scale Data Analytics and Applications to the COVID-19 Pandemic", chapter 3.

    Examples:
        >>> U, B = torch.eye(3), torch.tensor([[1.0, 0.0], [2.0, 1.0]])
        >>> TwoSidedCompletion(U, B, k=1).fit(torch.tensor([[0.0, 0.0], [0.0, 0.0], [3.0, 6.0]])).support
        tensor([[2, 0]])
    """

    row_features: Tensor
    col_features: Tensor
    ridge: Tensor | float
    support: Tensor
    _fitted_with_parameters = ("support", "col_features")

    def __init__(
        self,
        row_features: Tensor,
        col_features: Tensor,
        k: int,
        ridge: float | Tensor = 1.0,
        *,
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = 30.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        row_features = checks.real_tensor("row_features", row_features, ndim=2, finite=False)
        col_features = checks.real_tensor("col_features", col_features, ndim=2, finite=False)
        check_size(row_features.shape, col_features.shape)
        hold(self, "row_features", feature_matrix("row_features", row_features))
        hold(self, "col_features", feature_matrix("col_features", col_features))
        hold(self, "ridge", checks.penalty("ridge", ridge))
        self.k, self.seed = checks.whole_number("k", k, 0), checks.whole_number("seed", seed, 0)
        self._limits = Limits(tol, max_iter, time_limit)
        products = self.row_features.shape[1] * self.col_features.shape[1]
        self.register_buffer("support", torch.full((min(self.k, products), 2), -1, device=self.col_features.device))
        self.weights = nn.Parameter(torch.zeros_like(self.support[:, 0], dtype=torch.float64))

    def fit(
        self, observed: Observed | Tensor, *, row_features: Tensor | None = None, warm_start: Tensor | None = None
    ) -> FeatureResult:
        """Sets `support`, k (row feature, column feature) pairs, and `weights`, the entries of L there.

        Args:
            observed: The entries, or a dense tensor with NaN for the others.
            row_features: Stands in for the model's own.
            warm_start: Pairs to start from, such as an earlier `result.support`.

        Returns:
            The pairs, what each contributes, and the objective with its bound.

        Raises:
            InputError: If there are no entries, or the shapes do not match the features.
        """
        budget, observed = Budget(self._limits), with_columns(observed, len(self.col_features))
        with solving(observed.values.device), deferred_interrupt(budget):
            self.to(observed.values.device)
            U, B = self._features(observed, row_features, None)
            return prepare(observed, U, B, self.k, self.ridge, self.seed, budget, warm_start, self._keep).solve()

    def forward(
        self, observed: Observed | Tensor, *, row_features: Tensor | None = None, col_features: Tensor | None = None
    ) -> Tensor:
        """The model's value for every entry. The keywords, here and below, stand in for the model's own features."""
        known = with_columns(observed, len(self.col_features))
        check_dense(known, 8 + known.values.element_size())
        left, right = self._sides(known, row_features, col_features)
        return (
            product(left, right.T)
            .to(known.values.dtype)
            .reshape(observed.shape if isinstance(observed, Tensor) else known.shape)
        )

    def predict(
        self,
        observed: Observed | Tensor,
        rows: Tensor,
        cols: Tensor,
        *,
        row_features: Tensor | None = None,
        col_features: Tensor | None = None,
    ) -> Tensor:
        """The entries (rows, cols), which broadcast together."""
        observed = with_columns(observed, len(self.col_features))
        rows, cols = entry_indices(observed, rows, cols)
        entries = pair_dots(*self._sides(observed, row_features, col_features), rows.flatten(), cols.flatten())
        return entries.view(rows.shape).to(observed.values.dtype)

    def objective(
        self, observed: Observed | Tensor, *, row_features: Tensor | None = None, col_features: Tensor | None = None
    ) -> Tensor:
        """The objective at `weights`, in float64."""
        observed = with_columns(observed, len(self.col_features))
        factors = self._sides(observed, row_features, col_features)
        return two_sided_objective(observed, factors, self.weights, checks.penalty("ridge", self.ridge))

    def arguments(self) -> dict[str, Any]:
        tensors = {"row_features": self.row_features, "col_features": self.col_features, "ridge": self.ridge}
        return {**tensors, "k": self.k, "seed": self.seed, **asdict(self._limits)}

    def extra_repr(self) -> str:
        return (
            f"row_features={tuple(self.row_features.shape)}, col_features={tuple(self.col_features.shape)}, k={self.k}"
        )

    def _keep(self, pairs: Tensor, weights: Tensor) -> Tensor:
        self.support.copy_(pairs)
        return self.weights.copy_(weights).detach()

    def _features(self, observed: Observed, U: Tensor | None, B: Tensor | None) -> tuple[Tensor, Tensor]:
        (n_rows, n_cols), p, q = observed.shape, self.row_features.shape[1], self.col_features.shape[1]
        U = feature_matrix("row_features", self.row_features if U is None else U, n_rows, "row", p)
        B = feature_matrix("col_features", self.col_features if B is None else B, n_cols, "column", q)
        checks.same_device(observed=observed.values, model=self.support, row_features=U, col_features=B)
        return U, B

    def _sides(self, observed: Observed, U: Tensor | None, B: Tensor | None) -> tuple[Tensor, Tensor]:
        """Two matrices whose product is the prediction."""
        if (self.support < 0).any():
            raise InputError("The model has chosen no features yet. Call fit first.")
        # Predictions do not depend on the ridge, but DDP waits for a gradient of every parameter.
        weights = self.weights + 0 * self.ridge if isinstance(self.ridge, Tensor) else self.weights
        return two_sided_factors(*self._features(observed, U, B), self.support, weights)
