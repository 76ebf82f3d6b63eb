"""Interpretable completion as a model."""

import math
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.completion.observed import Observed, pattern_of, with_columns
from torchopt_lab.completion.rows import FoldedRows
from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, Limits, deferred_interrupt
from torchopt_lab.core.precision import solving
from torchopt_lab.core.storage import StoredModel
from torchopt_lab.interpretable.gradient import regressed_rows
from torchopt_lab.interpretable.problem import RatedRows
from torchopt_lab.interpretable.result import FeatureResult
from torchopt_lab.interpretable.solve import check_size, keep_choice, prepare, read_ridge, read_settings, settle_ridge
from torchopt_lab.mip.backend import BackendFactory
from torchopt_lab.modules.base import feature_matrix, hold


class InterpretableCompletion(StoredModel):
    """Chooses the k column features on which all rows are best regressed, and proves the choice. It minimises

        c(s) = (1/nm) sum_i min_u |a_i - B_is u|^2 + ridge |u|^2

    where a_i is what row i observes, and B_is the chosen features of those columns. There is no intercept. Each call
    solves for the rows from their entries, so new rows need no refit, and any column is predicted from its features.
    Predictions, `coefficients` and `objective` are differentiable in the values, the features and `ridge`, with the
    support fixed.

    Args:
        features: (m, p).
        k: How many to choose; all of them if there are fewer.
        ridge: A positive number or scalar tensor. By default `fit` chooses it on held-back entries.
        method: `tree` (branch and bound), or the published `cutplanes` and `optcomplete` of Li's thesis.
        backend: `cbc` or `highs`, for the published methods.
        tol: The relative gap that counts as proved.
        max_iter: The most steps of the search. None means no limit.
        time_limit: Seconds, the choice of the ridge included.
        seed: Fixes the held-back entries and the samples.

    Raises:
        InputError: If a setting is out of range, or the features are not a finite matrix.

    References:
        - M. L. Li, "Algorithms for Large-scale Data Analytics and Applications to the COVID-19 Pandemic", chapter 3.

    Examples:
        >>> features = torch.tensor([[1.0, 0.0], [2.0, 1.0], [3.0, 0.0]])
        >>> model = InterpretableCompletion(features, k=1, ridge=1e-3)
        >>> model.fit(torch.tensor([[2.0, 4.0, 6.0], [-1.0, -2.0, float("nan")]])).support
        tensor([0])
        >>> model(torch.tensor([[float("nan"), 10.0, float("nan")]])).round()
        tensor([[ 5., 10., 15.]])
    """

    features: Tensor
    ridge: Tensor | float | None
    support: Tensor
    fitted_ridge: Tensor

    def __init__(
        self,
        features: Tensor,
        k: int,
        ridge: float | Tensor | None = None,
        *,
        method: str = "tree",
        backend: str | BackendFactory = "cbc",
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = 30.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        settings = read_settings(k, method, backend, seed)
        self.k, self.method, self._engine = settings.k, settings.method, settings.engine
        features = checks.real_tensor("features", features, ndim=2, finite=False)
        check_size(0, features.shape[0], features.shape[1], self.k)
        hold(self, "features", feature_matrix("features", features))
        hold(self, "ridge", read_ridge(ridge))
        self._limits = Limits(tol, max_iter, time_limit)
        device = self.features.device
        self.register_buffer("support", torch.full((min(self.k, self.features.shape[1]),), -1, device=device))
        self.register_buffer("fitted_ridge", torch.full((), math.nan, dtype=torch.float64, device=device))

    def fit(self, observed: Observed | Tensor, *, warm_start: Tensor | None = None) -> FeatureResult:
        """Chooses the features.

        Args:
            observed: The entries, or a dense tensor with NaN for the others.
            warm_start: Features to start from, such as an earlier `result.support`.

        Returns:
            The features, what each contributes, each row's coefficients, and the objective with its bound.

        Raises:
            InputError: If there are no entries, or the columns do not match the features.
        """
        budget = Budget(self._limits)
        observed = with_columns(observed, len(self.features))
        settings = read_settings(self.k, self.method, self._engine.backend, self._engine.seed)
        with solving(observed.values.device), deferred_interrupt(budget):
            features = feature_matrix("features", self.features).detach().to(observed.values.device, torch.float64)
            rows = RatedRows(pattern_of(observed), observed.values.detach(), features)
            ridge = settle_ridge(rows, settings, self.ridge, budget)
            result = prepare(rows, settings, ridge, budget, warm_start).solve()
            keep_choice(self, result)
        return result

    def forward(self, observed: Observed | Tensor, *, features: Tensor | None = None) -> Tensor:
        """The model's value for every entry of these rows. `features`, here and below, stands in for the model's."""
        completed = self._rows(observed, features).dense()
        return completed.reshape(observed.shape) if isinstance(observed, Tensor) else completed

    def predict(
        self, observed: Observed | Tensor, rows: Tensor, cols: Tensor, *, features: Tensor | None = None
    ) -> Tensor:
        """The entries (rows, cols), which broadcast together. `rows` counts the rows of `observed`."""
        return self._rows(observed, features).entries(rows, cols)

    def coefficients(self, observed: Observed | Tensor, *, features: Tensor | None = None) -> Tensor:
        """(n, k): each row's coefficients on the features in `support`. A row with no entries gets zeros."""
        rows = self._rows(observed, features)
        coefficients = rows.vectors()[:, : len(self.support)].to(rows.observed.values.dtype)
        return coefficients.unflatten(0, observed.shape[:-1] or (1,))

    def objective(self, observed: Observed | Tensor, *, features: Tensor | None = None) -> Tensor:
        """c(s) for the chosen features."""
        return self._rows(observed, features).objective()

    def arguments(self) -> dict[str, Any]:
        # A file holds only plain values, so a user's own backend is not stored.
        backend = self._engine.backend if isinstance(self._engine.backend, str) else "cbc"
        options = {"method": self.method, "backend": backend, "seed": self._engine.seed}
        return {"features": self.features, "k": self.k, "ridge": self.ridge, **options, **asdict(self._limits)}

    def extra_repr(self) -> str:
        return f"features={tuple(self.features.shape)}, k={self.k}, method={self.method!r}"

    def _rows(self, observed: Observed | Tensor, features: Tensor | None) -> FoldedRows:
        if self.fitted_ridge.isnan():
            raise InputError("The model has chosen no features yet. Call fit first.")
        n_cols, width = self.features.shape
        observed = with_columns(observed, n_cols)
        features = feature_matrix("features", self.features if features is None else features, n_cols, "column", width)
        checks.same_device(observed=observed.values, model=self.support, features=features)
        ridge = read_ridge(self.ridge)
        return regressed_rows(observed, features[:, self.support], self.fitted_ridge if ridge is None else ridge)
