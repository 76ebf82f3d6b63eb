"""One regression's rows: their `Problem` on the way in, and a support's model and objective on the way out."""

import copy

import torch
from torch import Tensor

from torchopt_lab.core.autograd import product
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.rows import Rows, Sample
from torchopt_lab.subset.factor import coefficients
from torchopt_lab.subset.gradient import FixedSupport
from torchopt_lab.subset.moments import Moments
from torchopt_lab.subset.problem import Problem

_STREAMED_ROWS = 2**15
"""The rows of a streamed file whose residuals are held at once."""


class NotFinite(InputError):
    """Raised after the pass over the rows, which saves a separate pass to check them."""


class Regression:
    """X, y and optionally their weights: in memory, sharded or streamed. One pass serves every support and size.

    The rows and `ridge` may carry gradients, which only `model` and `objective` pass on.
    """

    def __init__(self, rows: Rows, width: int, ridge: float | Tensor, *, intercept: bool) -> None:
        self.rows, self.width, self.intercept = rows, width, intercept
        self.ridge = ridge.item() if isinstance(ridge, Tensor) else ridge
        self._ridge_tensor = torch.as_tensor(ridge, dtype=torch.float64, device=rows.device)
        self._detached = copy.copy(rows)
        self._detached.tensors = tuple(tensor.detach() for tensor in rows.tensors)
        self.moments = Moments.of(self._detached, width, centered=intercept)
        if not self.moments.weight > 0:
            raise InputError("sample_weight is zero for every row. Give some row a positive weight.")
        if not self.moments.gram.diagonal().isfinite().all():
            raise NotFinite("X or y is too large: its squares overflow float64. Rescale it.")
        self.problem = self.moments.problem(self.ridge)

    @property
    def dtype(self) -> torch.dtype:
        """The solution's: the wider of X's and y's. Whole numbers, which only a trainer passes, count as float64."""
        X, y = (tensor.dtype if tensor.is_floating_point() else torch.float64 for tensor in self.rows.tensors[:2])
        return torch.promote_types(X, y)

    def estimate(self, sample: Sample) -> Problem:
        """The problem on a sample of the rows, scaled up to stand for all."""
        moments = Moments.of(self._detached, self.width, centered=self.intercept, sample=sample)
        return moments.problem(self.ridge, check=False)

    def fitted(self, support: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The coefficients on `support`, the bias, and the matrix of their normal equations."""
        system = self.problem.system(self.moments.gram, self.problem.with_target(support)[None])
        weight, means = coefficients(system)[0, 0], self.moments.means
        return weight, means[-1] - means[support] @ weight, system[0, 0, :-1, :-1]

    def model(self, support: Tensor) -> LinearModel:
        """The fit on `support`, with its gradient, rounded to the data's precision but to no less than float32."""
        weight, bias, system = self.fitted(support)
        X, y, *given = self.rows.tensors
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (X, y, *given, self._ridge_tensor)):
            columns, y = X.index_select(1, support).double(), y.double()
            weights = given[0].double() if given else torch.ones_like(y)
            means = self.moments.means[support] if self.intercept else None
            weight, bias = FixedSupport.apply(columns, y, weights, self._ridge_tensor, weight, bias, system, means)
        dtype = torch.promote_types(self.dtype, torch.float32)
        return LinearModel(weight.new_zeros(self.width).index_copy(0, support, weight).to(dtype), bias.to(dtype))

    def objective(self, model: LinearModel, support: Tensor) -> Tensor:
        """Recomputed from the rows, since the Gram matrix loses the digits of a close fit."""
        # At a minimum the solution's own change adds nothing to the objective's gradient.
        fixed = LinearModel(model.weight.detach().double(), model.bias.detach().double())
        return squared_error(self.rows, fixed, support) + self._ridge_tensor * fixed.weight.square().sum()


def squared_error(rows: Rows, model: LinearModel, support: Tensor) -> Tensor:
    """sum_i s_i (y_i - x_i.w - b)^2 over all processes' rows, in float64, for a w that is zero outside `support`."""
    weight, bias = model.weight.double(), model.bias.double()

    def of_chunk(X: Tensor, y: Tensor, weights: Tensor | None = None) -> Tensor:
        # Other dtypes must be converted, which costs less for the support alone.
        whole = X.dtype == torch.float64
        columns, used = (X, weight) if whole else (X.index_select(1, support).double(), weight[support])
        squares = (y.double() - product(columns, used[:, None])[:, 0] - bias).square()
        return (squares if weights is None else weights.double() * squares).sum()

    in_memory = len(rows.tensors[0]) == rows.own
    totals = (of_chunk(*chunk) for chunk in ([rows.tensors] if in_memory else rows.chunks(_STREAMED_ROWS)))
    return rows.reduce(sum(totals, next(totals)))
