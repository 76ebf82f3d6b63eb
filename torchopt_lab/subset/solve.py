"""Sparse regression on one data set: from rows to a support, and from a support to a differentiable result."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.autograd import product
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.result import Result
from torchopt_lab.core.rows import Rows, Sample
from torchopt_lab.cutting import outer_approximation as engine
from torchopt_lab.subset.factor import coefficients
from torchopt_lab.subset.gradient import FixedSupport
from torchopt_lab.subset.moments import Moments
from torchopt_lab.subset.problem import Problem
from torchopt_lab.subset.published import SubsetOracle
from torchopt_lab.subset.rules import Rules
from torchopt_lab.subset.selection import CutSelector, Selector, TreeSelector

# Each method's name in the engine. The tree uses the engine only to meet linear constraints.
METHODS = {"tree": "exact", "strong": "hybrid", "exact": "exact", "stochastic": "stochastic"}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SubsetResult(Result[LinearModel]):
    """`support` lists the chosen columns in increasing order. In a batch, shorter lists end in -1."""

    support: Tensor


class Regression:
    """The rows of X, y and optionally their weights, read once."""

    def __init__(self, rows: Rows, width: int, ridge: float, *, intercept: bool) -> None:
        self.rows, self.width, self.ridge, self.intercept = rows, width, ridge, intercept
        self.moments = Moments.of(rows, width, centered=intercept)
        if not self.moments.weight > 0:
            raise InputError("sample_weight is zero for every row. Give some row a positive weight.")
        if not self.moments.gram.diagonal().isfinite().all():
            raise NotFinite("X or y is too large: its squares overflow float64. Rescale it.")
        self.problem = self.moments.problem(ridge)

    def selector(
        self,
        name: str,
        method: engine.Method,
        rules: Rules,
        warm_start: Tensor | None,
        budget: Budget,
    ) -> Selector[Any]:
        processes = self.rows.processes
        if name == "tree":
            return TreeSelector(self.problem, rules, warm_start, method, budget, processes)
        if name != "strong" and self.ridge == 0:
            raise InputError(f"The cuts of method={name!r} divide by the ridge. Give a positive one, or use 'tree'.")
        n_rows = self.rows.total if name == "stochastic" else None
        oracle = SubsetOracle(self.problem, strong=name == "strong", n_rows=n_rows, estimate=self._estimate)
        return CutSelector(oracle, rules, warm_start, method, processes)

    def _estimate(self, sample: Sample) -> Problem:
        return Moments.of(self.rows, self.width, centered=self.intercept, sample=sample).problem(
            self.ridge, check=False
        )

    def fitted(self, support: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The coefficients on `support`, the bias, and the matrix of their normal equations."""
        system = self.problem.system(self.moments.gram, self.problem.with_target(support)[None])
        weight, means = coefficients(system)[0, 0], self.moments.means
        return weight, means[-1] - means[support] @ weight, system[0, 0, :-1, :-1]

    def attach(
        self, support: Tensor, X: Tensor, y: Tensor, sample_weight: Tensor | None, ridge: Tensor, dtype: torch.dtype
    ) -> tuple[LinearModel, Tensor]:
        """The model, rounded to `dtype`, and its objective recomputed from the rows; both carry gradients."""
        weight, bias, system = self.fitted(support)
        y, weights = (
            y.double(),
            torch.ones_like(y, dtype=torch.float64) if sample_weight is None else sample_weight.double(),
        )
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (X, y, weights, ridge)):
            means = self.moments.means[support] if self.intercept else None
            columns = X.index_select(1, support).double()
            weight, bias = FixedSupport.apply(columns, y, weights, ridge, weight, bias, system, means)
        model = LinearModel(weight.new_zeros(self.width).index_copy(0, support, weight).to(dtype), bias.to(dtype))
        # At a minimum the solution's own change adds nothing to the objective's gradient.
        fixed, offset = model.weight.detach().double(), model.bias.detach().double()
        columns, used = (
            (X, fixed) if X.dtype == torch.float64 else (X.index_select(1, support).double(), fixed[support])
        )
        residual = y - product(columns, used[:, None])[:, 0] - offset
        return model, (weights * residual.square()).sum() + ridge * fixed.square().sum()


class NotFinite(InputError):
    """Raised after the pass over the rows, which spares a separate pass to check them."""
