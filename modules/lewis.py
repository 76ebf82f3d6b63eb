"""Lewis weights and l_p regression as layers."""

from typing import ClassVar

from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.linear import LinearModel, blank_model
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.precision import real_dtype
from torchopt_lab.core.result import accept
from torchopt_lab.core.types import TensorLike
from torchopt_lab.lewis.regression import LpResult, Regression
from torchopt_lab.lewis.sampling import RowSample
from torchopt_lab.lewis.solve import draw_sample, read_regression, read_rows, solve_regression, solve_weights
from torchopt_lab.lewis.weights import LewisResult, check_method


class LewisWeights(Layer):
    """The w > 0 with w_i^(2/p) = a_i' (A' W^(1-2/p) A)^-1 a_i, for the rows a_i of `A` (..., m, n).

    They add up to n, and at p = 2 are the leverage scores. A zero row gets weight 0. They are differentiable in A.

    Args:
        p: Any positive number.
        method: `momentum`; `cohen-peng`, for p < 4; or `parallel`, `sequential` or `one-step`, the methods of
            Padmanabhan (2023, chapter 7), for p > 2.
        tol: The largest relative residual of the equation that counts as solved.
        max_iter: Passes over the rows.
        time_limit: Seconds; it is checked between passes.

    Raises:
        InputError: If p is not positive, or the method is not defined for it.

    References:
        - S. Padmanabhan, "Some Problems in Conic, Nonsmooth, and Online Optimization", 2023, chapter 7.
        - M. B. Cohen and R. Peng, "l_p Row Sampling by Lewis Weights", 2015. <https://arxiv.org/abs/1412.0588>

    Examples:
        >>> import torch
        >>> LewisWeights(p=1)(torch.tensor([[1.0, 0.0], [3.0, 0.0], [0.0, 5.0]]))
        tensor([0.2500, 0.7500, 1.0000])
    """

    _own_dims: ClassVar = {"A": 2}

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

    def forward(self, A: TensorLike) -> Tensor:
        """The weights (..., m), in A's dtype."""
        A = read_rows(A)
        return accept(solve_weights(A, self.p, self._method, Budget(self._limits)), "LewisWeights").to(A.dtype)

    def solve(self, A: TensorLike, *, warm_start: TensorLike | None = None) -> LewisResult:
        """Finds the weights of a matrix, or of each of a batch.

        Args:
            A: (..., m, n).
            warm_start: Earlier weights.

        Returns:
            The weights, in at least float32, with their residual and a bound on their error.

        Raises:
            InputError: If there are too few rows, they lie in a subspace, or they are not finite.
        """
        return solve_weights(read_rows(A), self.p, self._method, Budget(self._limits), warm_start)

    def sample(self, A: TensorLike, size: int, *, seed: int = 0) -> RowSample:
        """About `size` rows, scaled so that |sample.apply(A) x|_p estimates |A x|_p for every x."""
        return draw_sample(read_rows(A), self.p, self._method, self._limits, size, seed)

    def extra_repr(self) -> str:
        return f"p={self.p:g}, method={self._method!r}"


class LpRegression(Layer):
    """Minimises |X w + b - y|_p for `X` (..., m, n) and `y` (..., m). Batch dimensions broadcast.

    The solution is differentiable in X and y; at p = 1 the rows that it passes through are held fixed. Dependent
    columns share their weight, and a zero or constant one gets none.

    Args:
        p: At least 1. 1 resists outliers, 2 is least squares, and a large p approaches the least worst error.
        fit_intercept: Whether b is fitted or zero.
        sample_size: Fit on about this many rows, sampled by Lewis weights. The gap is still that of all the rows.
        tol: The relative duality gap that counts as optimal. A float32 answer is allowed 1e-5 for its rounding.
        max_iter: Newton steps.
        time_limit: Seconds; it is checked between steps.
        seed: Fixes the sample. Global random state is not touched.

    Raises:
        InputError: If p is under 1, or another setting is out of range.

    References:
        - M. B. Cohen and R. Peng, "l_p Row Sampling by Lewis Weights", 2015. <https://arxiv.org/abs/1412.0588>

    Examples:
        >>> import torch
        >>> X, y = torch.arange(5.0)[:, None], torch.tensor([1.0, 3.0, 50.0, 7.0, 9.0])
        >>> LpRegression(p=1)(X, y)
        LinearModel(weight=tensor([2.]), bias=tensor(1.))
    """

    _own_dims: ClassVar = {"X": 2, "y": 1}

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

    def forward(self, X: TensorLike, y: TensorLike) -> LinearModel:
        """`weight` (..., n) and `bias` (...), in X's dtype."""
        examples = read_regression(X, y)
        model = accept(solve_regression(examples, self._regression, Budget(self._limits)), "LpRegression")
        return LinearModel(*(part.to(examples.X.dtype) for part in model))

    def solve(self, X: TensorLike, y: TensorLike, *, warm_start: LinearModel | None = None) -> LpResult:
        """Fits a regression, or a batch of them.

        Args:
            X: (..., m, n).
            y: (..., m).
            warm_start: An earlier solution. It is used where it beats least squares.

        Returns:
            The model, in at least float32, with its objective, dual bound and gap on all the rows in float64.

        Raises:
            InputError: If an input is not finite, or the lengths differ.
        """
        return solve_regression(read_regression(X, y), self._regression, Budget(self._limits), warm_start)

    def extra_repr(self) -> str:
        return f"p={self._regression.p:g}, fit_intercept={self._regression.fit_intercept}"

    def _blank(self, X: Tensor, y: Tensor) -> LinearModel:
        return blank_model(X, [y.shape[:-1]], real_dtype(X))
