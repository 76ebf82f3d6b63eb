"""Lewis weights and l_p regression as layers."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape, flat_batch
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import unflatten
from torchopt_lab.core.inputs import Footprint, as_vector, flat_matrices, read_matrix, read_start
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.result import accept
from torchopt_lab.lewis.regression import LpResult, Regression
from torchopt_lab.lewis.sampling import RowSample, sample_rows, sampling_tol
from torchopt_lab.lewis.weights import LewisResult, check_method, lewis_weights

_WEIGHTS, _REGRESSION = Footprint(3, 12), Footprint(4, 28)


class LewisWeights(Layer):
    """The w > 0 with w_i^(2/p) = a_i' (A' W^(1-2/p) A)^-1 a_i, for the rows a_i of `A` (..., m, n).

    They add up to n, and at p = 2 are the leverage scores. A zero row gets weight 0. They are differentiable in A.
    Too few rows, rows in a subspace and NaN raise `InputError`.

    Args:
        p: Any positive number.
        method: `momentum`; `cohen-peng`, for p < 4; or `parallel`, `sequential` or `one-step`, the methods of
            Padmanabhan (2023, chapter 7), for p > 2.
        tol: The largest relative residual of the equation that counts as solved.
        max_iter: Passes over the rows.
        time_limit: Seconds; it is checked between passes.

    >>> import torch
    >>> LewisWeights(p=1)(torch.tensor([[1.0, 0.0], [3.0, 0.0], [0.0, 5.0]]))
    tensor([0.2500, 0.7500, 1.0000])
    """

    def __init__(
        self,
        p: float,
        *,
        method: str = "momentum",
        tol: float = 1e-8,
        max_iter: int | None = 10_000,
        time_limit: float | None = None,
    ) -> None:
        super().__init__()
        self.p = checks.real_number("p", p)
        self._method = check_method(method, self.p)
        self._limits = Limits(tol, max_iter, time_limit)

    def forward(self, A: Any) -> Tensor:
        """The weights (..., m), in A's dtype."""
        A = read_matrix("A", A, _WEIGHTS)
        return accept(self._solve(A, self._limits, None), "LewisWeights").to(A.dtype)

    def solve(self, A: Any, *, warm_start: Any = None) -> LewisResult:
        """The weights, in at least float32, with their residual and a bound on their error."""
        return self._solve(read_matrix("A", A, _WEIGHTS), self._limits, warm_start)

    def sample(self, A: Any, size: int, *, seed: int = 0) -> RowSample:
        """About `size` rows, scaled so that |sample.apply(A) x|_p estimates |A x|_p for every x."""
        A = read_matrix("A", A, _WEIGHTS)
        size, seed = checks.whole_number("size", size, 1), checks.whole_number("seed", seed, 0)
        rough = replace(self._limits, tol=max(self._limits.tol, sampling_tol(self.p)))
        weights = accept(self._solve(A.detach(), rough, None), "LewisWeights")
        index, scale = sample_rows(weights.reshape(-1, A.shape[-2]), self.p, size, seed)
        return RowSample(index.view(*A.shape[:-2], -1), scale.view(*A.shape[:-2], -1).to(A.dtype))

    def extra_repr(self) -> str:
        return f"p={self.p:g}, method={self._method!r}"

    def _solve(self, A: Tensor, limits: Limits, warm_start: Any) -> LewisResult:
        budget, shape = Budget(limits), A.shape[:-2]
        start = None if warm_start is None else read_start(warm_start, shape, A.shape[-2], "row", A.device)
        return unflatten(lewis_weights(flat_batch(A, shape, 2), self.p, self._method, budget, start), shape)


class LpRegression(Layer):
    """Minimises |X w + b - y|_p for `X` (..., m, n) and `y` (..., m). Batch dimensions broadcast.

    The solution is differentiable in X and y; at p = 1 the rows that it passes through are held fixed. Dependent
    columns share their weight, and a zero or constant one gets none. NaN and unequal lengths raise `InputError`.

    Args:
        p: At least 1. 1 resists outliers, 2 is least squares, and a large p approaches the least worst error.
        fit_intercept: Whether b is fitted or zero.
        sample_size: Fit on about this many rows, sampled by Lewis weights. The gap is still that of all the rows.
        tol: The relative duality gap that counts as optimal. A float32 answer is allowed 1e-5 for its rounding.
        max_iter: Newton steps.
        time_limit: Seconds; it is checked between steps.
        seed: Fixes the sample. Global random state is not touched.

    >>> import torch
    >>> X, y = torch.arange(5.0)[:, None], torch.tensor([1.0, 3.0, 50.0, 7.0, 9.0])
    >>> LpRegression(p=1)(X, y)
    LinearModel(weight=tensor([2.]), bias=tensor(1.))
    """

    def __init__(
        self,
        p: float,
        fit_intercept: bool = True,
        *,
        sample_size: int | None = None,
        tol: float = 1e-9,
        max_iter: int | None = 300,
        time_limit: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if checks.real_number("p", p) < 1:
            raise InputError(f"p must be at least 1, not {p!r}: below that the problem is not convex and has no bound.")
        size = None if sample_size is None else checks.whole_number("sample_size", sample_size, 1)
        self._regression = Regression(float(p), bool(fit_intercept), size, checks.whole_number("seed", seed, 0))
        self._limits = Limits(tol, max_iter, time_limit)

    def forward(self, X: Any, y: Any) -> LinearModel:
        """`weight` (..., n) and `bias` (...), in X's dtype."""
        X = read_matrix("X", X, _REGRESSION)
        return LinearModel(*(part.to(X.dtype) for part in accept(self._solve(X, y, None), "LpRegression")))

    def solve(self, X: Any, y: Any, *, warm_start: LinearModel | None = None) -> LpResult:
        """The solution, in at least float32, with its objective, dual bound and gap on all the rows in float64."""
        return self._solve(read_matrix("X", X, _REGRESSION), y, warm_start)

    def extra_repr(self) -> str:
        return f"p={self._regression.p:g}, fit_intercept={self._regression.fit_intercept}"

    def _solve(self, X: Tensor, y: Any, warm_start: LinearModel | None) -> LpResult:
        budget, count, start = Budget(self._limits), X.shape[-2], None
        y = as_vector("y", y, count, "row of X", X.device)
        shape = batch_shape(X=(X, 2), y=(y, 1))
        # A shared X is factored once, but each item still weights its own copy.
        _REGRESSION._replace(per_cell=1).check("X and y", (*shape, *X.shape[-2:]))
        y = checks.real_tensor("y", y)
        if warm_start is not None:
            if not isinstance(warm_start, LinearModel):
                raise InputError(f"warm_start must be an earlier LinearModel, not a {type(warm_start).__name__}.")
            start = read_start(warm_start.predict(X.detach()), shape, count, "row of X", X.device)
        return unflatten(self._regression.solve(flat_matrices(X, shape), flat_batch(y, shape, 1), budget, start), shape)
