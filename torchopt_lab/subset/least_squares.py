"""One regression's rows: their `Problem` on the way in, and a support's model and objective on the way out."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.autograd import product, stationary
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.rows import Rows, Sample
from torchopt_lab.subset.factor import coefficients
from torchopt_lab.subset.gradient import FixedSupport
from torchopt_lab.subset.moments import Moments
from torchopt_lab.subset.problem import Problem
from torchopt_lab.subset.published import SubsetOracle
from torchopt_lab.subset.rules import Rules
from torchopt_lab.subset.selection import CutSelector, Selector, SwapSelector, TreeSelector
from torchopt_lab.subset.settings import Settings
from torchopt_lab.subset.sparse import columns_of

_STREAMED_ROWS = 2**15
"""The rows of a streamed file whose residuals are held at once."""


class NotFinite(InputError):
    """Raised after the pass over the rows, which saves a separate pass to check them."""


class FittedRows:
    """X, y and optionally their weights: in memory, sharded or streamed. A subclass gives them a loss.

    The rows and `ridge` may carry gradients, which only `model` and `objective` pass on.
    """

    negligible: float
    """Gaps are relative to this where the objective is smaller, as in a perfect fit."""

    def __init__(self, rows: Rows, width: int, ridge: float | Tensor, *, intercept: bool) -> None:
        self.rows, self.width, self.intercept = rows, width, intercept
        self.ridge = ridge.item() if isinstance(ridge, Tensor) else ridge
        self._ridge_tensor = torch.as_tensor(ridge, dtype=torch.float64, device=rows.device)
        self._detached = copy.copy(rows)
        self._detached.tensors = tuple(tensor.detach() for tensor in rows.tensors)

    @property
    def dtype(self) -> torch.dtype:
        """The solution's: the wider of X's and y's. Whole numbers, which only a trainer passes, count as float64."""
        X, y = (tensor.dtype if tensor.is_floating_point() else torch.float64 for tensor in self.rows.tensors[:2])
        return torch.promote_types(X, y)

    @property
    def wants_gradient(self) -> bool:
        return torch.is_grad_enabled() and any(own.requires_grad for own in (*self.rows.tensors, self._ridge_tensor))

    def selector(
        self, rules: Rules, settings: Settings, budget: Budget, start: Tensor | None, wanted: int = 1
    ) -> Selector[Any]:
        """The search for the `wanted` best supports, from the groups in `start` if given."""
        raise NotImplementedError

    def fitted(self, support: Tensor) -> tuple[Tensor, ...]:
        """The coefficients on these columns, the bias, and what else the loss needs of the fit."""
        raise NotImplementedError

    def model(self, support: Tensor) -> LinearModel:
        """The fit on these columns, with its gradient, rounded to the data's precision but to no less than float32."""
        raise NotImplementedError

    def objective(self, model: LinearModel, support: Tensor) -> Tensor:
        """Recomputed from the rows."""
        raise NotImplementedError

    def _dense(self, support: Tensor, weight: Tensor, bias: Tensor) -> LinearModel:
        dtype, zeros = torch.promote_types(self.dtype, torch.float32), weight.new_zeros(*bias.shape, self.width)
        return LinearModel(zeros.index_copy(-1, support, weight).to(dtype), bias.to(dtype))


class Regression(FittedRows):
    """Least squares. One pass serves every support and size. A y of (n, t) holds several targets."""

    def __init__(self, rows: Rows, width: int, ridge: float | Tensor, *, intercept: bool) -> None:
        super().__init__(rows, width, ridge, intercept=intercept)
        self.moments = Moments.of(self._detached, width, centered=intercept)
        if not self.moments.weight > 0:
            raise InputError("sample_weight is zero for every row. Give some row a positive weight.")
        if not self.moments.gram.diagonal().isfinite().all():
            raise NotFinite("X or y is too large: its squares overflow float64. Rescale it.")
        self.problem = self.moments.problem(self.ridge)
        self.negligible = self.problem.negligible

    def selector(
        self, rules: Rules, settings: Settings, budget: Budget, start: Tensor | None, wanted: int = 1
    ) -> Selector[Any]:
        method, problem, processes = settings.method, self.problem, self.rows.processes
        if method == "tree":
            return TreeSelector(problem, rules, start, settings.engine, budget, processes, wanted)
        if method == "swaps":
            return SwapSelector(problem, rules, start, settings.engine, budget, processes)
        if method != "strong" and self.ridge == 0:
            raise InputError(f"The cuts of method={method!r} divide by the ridge. Give a positive one, or use 'tree'.")
        n_rows, strong = self.rows.total if method == "stochastic" else None, method == "strong"
        oracle = SubsetOracle(problem, strong=strong, n_rows=n_rows, estimate=self.estimate, groups=rules.groups)
        return CutSelector(oracle, rules, start, settings.engine, processes)

    def estimate(self, sample: Sample) -> Problem:
        """The problem on a sample of the rows, scaled up to stand for all."""
        moments = Moments.of(self._detached, self.width, centered=self.intercept, sample=sample)
        return moments.problem(self.ridge, check=False)

    def fitted(self, support: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The last is the matrix of the normal equations."""
        system = self.problem.system(self.moments.gram, self.problem.with_target(support)[None])
        weight, means = coefficients(system)[0], self.moments.means
        bias, shape = means[self.width + 1 :] - weight @ means[support], self.rows.tensors[1].shape[1:]
        return weight.reshape(*shape, len(support)), bias.reshape(shape), system[0, 0, :-1, :-1]

    def model(self, support: Tensor) -> LinearModel:
        weight, bias, system = self.fitted(support)
        if self.wants_gradient:
            X, y, *given = self.rows.tensors
            columns, y = columns_of(X, support), y.double().movedim(0, -1)
            weights = given[0].double() if given else y.new_ones(len(X))
            means = self.moments.means[support] if self.intercept else None
            weight, bias = FixedSupport.apply(columns, y, weights, self._ridge_tensor, weight, bias, system, means)
        return self._dense(support, weight, bias)

    def objective(self, model: LinearModel, support: Tensor) -> Tensor:
        # The Gram matrix loses the digits of a close fit.
        fixed = LinearModel(*(stationary(part).double() for part in model))
        return squared_error(self.rows, fixed, support) + self._ridge_tensor * fixed.weight.square().sum()


def squared_error(rows: Rows, model: LinearModel, support: Tensor) -> Tensor:
    """sum_i s_i (y_i - x_i.w - b)^2 over all processes' rows, in float64, for a w that is zero outside `support`."""
    return summed_loss(rows, model, support, lambda scores, y: (y - scores).square())


def summed_loss(rows: Rows, model: LinearModel, support: Tensor, loss: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Likewise for any `loss(scores, y)`, which is given a column for each target."""
    weight, bias = torch.atleast_2d(model.weight.double()).T, model.bias.double()

    def of_chunk(X: Tensor, y: Tensor, weights: Tensor | None = None) -> Tensor:
        # Other dtypes must be converted, which costs less for the support alone.
        whole = X.dtype == torch.float64 and not X.is_sparse
        columns, used = (X, weight) if whole else (columns_of(X, support), weight[support])
        losses = loss(product(columns, used) + bias, y.double().reshape(len(y), weight.shape[1]))
        return (losses if weights is None else weights.double()[:, None] * losses).sum()

    in_memory = len(rows.tensors[0]) == rows.own
    totals = (of_chunk(*chunk) for chunk in ([rows.tensors] if in_memory else rows.chunks(_STREAMED_ROWS)))
    return rows.reduce(sum(totals, next(totals)))
