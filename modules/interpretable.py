"""Interpretable completion as a model."""

import math
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchopt_lab.completion.model import ColumnModel, Factors
from torchopt_lab.completion.observed import Observed, pattern_of, with_columns
from torchopt_lab.completion.rows import FoldedRows
from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, Limits, deferred_interrupt, run
from torchopt_lab.core.precision import solving, working_dtype
from torchopt_lab.core.storage import StoredModel
from torchopt_lab.cutting.outer_approximation import Method
from torchopt_lab.interpretable.grams import RatedRows
from torchopt_lab.interpretable.one_sided import METHODS, FeatureChoice, check_size
from torchopt_lab.interpretable.result import FeatureResult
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
        backend: str = "cbc",
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = 30.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.k, self.method = checks.whole_number("k", k, 0), checks.one_of("method", method, METHODS)
        features = checks.real_tensor("features", features, ndim=2, finite=False)
        check_size(0, features.shape[0], features.shape[1], self.k)
        hold(self, "features", feature_matrix("features", features))
        hold(self, "ridge", None if ridge is None else checks.penalty("ridge", ridge, allow_zero=False))
        self._engine, self._limits = Method(METHODS[method], None, backend, seed), Limits(tol, max_iter, time_limit)
        device = self.features.device
        self.register_buffer("support", torch.full((min(self.k, self.features.shape[1]),), -1, device=device))
        self.register_buffer("fitted_ridge", torch.full((), math.nan, dtype=torch.float64, device=device))

    def fit(self, observed: Observed | Tensor, *, warm_start: Tensor | None = None) -> FeatureResult:
        """Chooses the features. `warm_start` lists some to start from, such as an earlier `result.support`."""
        budget = Budget(self._limits)
        observed = with_columns(observed, len(self.features))
        with solving(observed.values.device), deferred_interrupt(budget):
            features = feature_matrix("features", self.features).detach().to(observed.values.device, torch.float64)
            choice = self._choice(
                RatedRows(pattern_of(observed), observed.values.detach(), features), budget, warm_start
            )
            outcome = run(choice.selector, budget)
            result = choice.result(choice.selector.finish(outcome.state, budget), budget, outcome.history)
            return self._adopt(result, working_dtype(observed.values))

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
        options = {"method": self.method, "backend": self._engine.backend, "seed": self._engine.seed}
        return {"features": self.features, "k": self.k, "ridge": self.ridge, **options, **asdict(self._limits)}

    def extra_repr(self) -> str:
        return f"features={tuple(self.features.shape)}, k={self.k}, method={self.method!r}"

    def _choice(self, rows: RatedRows, budget: Budget, warm_start: Any = None) -> FeatureChoice:
        if warm_start is not None:
            warm_start = checks.index_tensor("warm_start", warm_start, rows.features.shape[1])
            warm_start = warm_start.to(rows.features.device).long().unique()
        ridge = None if self.ridge is None else float(checks.penalty("ridge", self.ridge, allow_zero=False))
        return FeatureChoice(rows, self.k, ridge, self.method, self._engine, budget, warm_start)

    def _adopt(self, result: FeatureResult, dtype: torch.dtype) -> FeatureResult:
        self.to(result.support.device)
        self.support.copy_(result.support)
        self.fitted_ridge.fill_(result.ridge)
        return replace(result, solution=Factors(*(part.to(dtype) for part in result.solution)))

    def _rows(self, observed: Observed | Tensor, features: Tensor | None) -> FoldedRows:
        if self.fitted_ridge.isnan():
            raise InputError("The model has chosen no features yet. Call fit first.")
        n_cols, width = self.features.shape
        observed = with_columns(observed, n_cols)
        features = feature_matrix("features", self.features if features is None else features, n_cols, "column", width)
        checks.same_device(observed=observed.values, model=self.support, features=features)
        # float64, since a weak ridge on features of unequal size leaves float32 no digits.
        columns = nn.functional.pad(features[:, self.support].double(), (0, int(not len(self.support))))
        ridge = self.fitted_ridge if self.ridge is None else checks.penalty("ridge", self.ridge, allow_zero=False)
        precision = ridge * torch.eye(columns.shape[1], dtype=columns.dtype, device=columns.device)
        constants = columns.new_zeros(()), columns.new_ones(()), precision, columns.new_zeros(len(precision))
        return FoldedRows(ColumnModel(columns, False, *constants), observed)
