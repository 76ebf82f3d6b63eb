"""Sparse regression as a layer."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.linear import LinearModel, blank_model
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.precision import real_dtype
from torchopt_lab.core.result import accept
from torchopt_lab.core.types import MatrixLike, TensorLike
from torchopt_lab.mip.backend import BackendFactory
from torchopt_lab.modules.base import batches, hold
from torchopt_lab.subset.settings import Settings
from torchopt_lab.subset.solve import Call, SubsetResult


class SubsetLayer(Layer):
    """What the best-subset layers share."""

    ridge: Tensor | float
    _own_dims: ClassVar = {"X": 2, "y": 1, "sample_weight": 1, "ridge": 0}

    def __init__(self, settings: Settings, ridge: float | Tensor, limits: Limits) -> None:
        super().__init__()
        self._settings, self._limits = settings, limits
        self.k, self.fit_intercept, self.method = settings.k, settings.fit_intercept, settings.method
        hold(self, "ridge", checks.penalty("ridge", ridge, per_item=True))

    def forward(self, X: MatrixLike, y: TensorLike, sample_weight: TensorLike | None = None) -> LinearModel:
        """The solution of `solve`, with a warning if a limit stopped the proof.

        Returns:
            `weight` (..., p) and `bias` (...).

        Raises:
            InputError: As `solve` does.
            SolveError: If no support meets the constraints, or a limit came before any was found.
        """
        return accept(self.solve(X, y, sample_weight), type(self).__name__)

    def solve(
        self,
        X: MatrixLike,
        y: TensorLike,
        sample_weight: TensorLike | None = None,
        *,
        warm_start: LinearModel | TensorLike | None = None,
    ) -> SubsetResult:
        """Solves a problem, or a batch of them. Batch dimensions broadcast.

        Args:
            X: (..., n, p), or one sparse matrix.
            y: (..., n).
            sample_weight: (..., n), none negative.
            warm_start: An earlier solution, or weights (..., p) whose nonzeros are a support to start from.

        Returns:
            The model with its support, objective, bound, gap and status.

        Raises:
            InputError: If an input is not finite, has the wrong shape, or would not fit in memory.
        """
        budget = Budget(self._limits)
        return self._call(X, y, sample_weight, warm_start).solve(budget)

    def path(self, X: MatrixLike, y: TensorLike, sample_weight: TensorLike | None = None) -> list[SubsetResult]:
        """Solves for each size up to k. The rows are read once.

        Returns:
            Results, of which `path[j]` has at most j columns, or groups, besides those in `include`.

        Raises:
            InputError: As `solve` does.
        """
        budget = Budget(self._limits)
        return self._call(X, y, sample_weight).path(budget)

    def best(self, X: MatrixLike, y: TensorLike, n: int, sample_weight: TensorLike | None = None) -> list[SubsetResult]:
        """The n best supports of size k, in one search. Under linear constraints, smaller ones count too.

        Returns:
            Results in order; fewer than n if there are no more. Each bound holds for all supports but those before it.

        Raises:
            InputError: As `solve` does, and if `method` is not `tree`.
        """
        budget = Budget(self._limits)
        return self._call(X, y, sample_weight).best(n, budget)

    def extra_repr(self) -> str:
        return f"k={self.k}, method={self.method!r}"

    def _batch_dims(self) -> Mapping[str, int]:
        return {**self._own_dims, "y": 1 + self._settings.shared_support}

    def _blank(self, X: Tensor, y: Tensor, sample_weight: Tensor | None = None) -> LinearModel:
        own = 1 + self._settings.shared_support
        shapes = batches((y, own), (sample_weight, 1), (self.ridge, 0))
        return blank_model(X, shapes, self._dtype(X, y), *y.shape[y.ndim - own : -1])

    def _dtype(self, X: Tensor, y: Tensor) -> torch.dtype:
        return real_dtype(X, y)

    def _call(
        self,
        X: MatrixLike,
        y: TensorLike,
        sample_weight: TensorLike | None,
        start: LinearModel | TensorLike | None = None,
    ) -> Call:
        return Call(X, y, sample_weight, self.ridge, self._current_settings(), start)

    def _current_settings(self) -> Settings:
        """The public attributes may have been assigned since the layer was built."""
        sample_size = self._settings.sample_size if self.method == "stochastic" else None
        own = {"k": self.k, "fit_intercept": self.fit_intercept, "method": self.method, "sample_size": sample_size}
        return replace(self._settings, **own)  # type: ignore[arg-type]


class SparseRegression(SubsetLayer):
    """Ridge regression on the best k columns, with a proof that no others do better. It minimises

        sum_i s_i (y_i - x_i.w - b)^2 + ridge |w|^2    over w with at most k nonzeros.

    The solution and `result.objective` are differentiable in X, y, the sample weights s and `ridge` with the support
    held fixed, which is the true gradient except where two supports tie.

    Args:
        k: Any whole number from 0. The bias does not count.
        ridge: Zero or more. A tensor can be learned, and its dimensions are batch dimensions.
            Columns are not standardised.
        fit_intercept: Whether to fit the bias b, which is not penalised.
        method: `tree` (branch and bound), `swaps` (no proof), or cutting planes: `strong`, and the published `exact`
            and `stochastic`.
        groups: A group number for each column. A group is chosen whole, and k then counts groups.
        shared_support: Whether y is (..., t, n), with one support for its t targets. `weight` is then (..., t, p).
        include: Columns forced in, which count towards k.
        exclude: Columns forced out.
        A_ub: Constraints `A_ub @ z <= b_ub` on the 0/1 vector z of the support.
        b_ub: Their right-hand sides.
        A_eq: Constraints `A_eq @ z == b_eq`.
        b_eq: Their right-hand sides.
        sample_size: The rows in each cut of `stochastic`; by default 10 sqrt(n).
        backend: `cbc` or `highs`, for the integer programs.
        tol: The relative gap that counts as proved.
        max_iter: The most steps for each problem. None means no limit.
        time_limit: Seconds for the whole call, batch or path.
        seed: Fixes the restarts of the swaps, and the samples.

    Raises:
        InputError: If a setting is out of range.

    References:
        - D. Bertsimas and M. L. Li, "Stochastic Cutting Planes for Data-Driven Optimization".
        - G. M. Furnival and R. W. Wilson, "Regressions by Leaps and Bounds", 1974.

    Examples:
        >>> import torch
        >>> X = torch.tensor([[1.0, 0.0, 2.0], [2.0, 1.0, 0.0], [3.0, 0.0, 1.0], [4.0, 1.0, 5.0]])
        >>> result = SparseRegression(k=1, ridge=0.0).solve(X, 3 * X[:, 2] + 1)
        >>> result.support, result.solution.weight
        (tensor([2]), tensor([0., 0., 3.]))
    """

    def __init__(
        self,
        k: int,
        ridge: float | Tensor = 1.0,
        fit_intercept: bool = True,
        *,
        method: str = "tree",
        groups: Sequence[int] | Tensor | None = None,
        shared_support: bool = False,
        include: Sequence[int] | Tensor = (),
        exclude: Sequence[int] | Tensor = (),
        A_ub: TensorLike | None = None,
        b_ub: TensorLike | None = None,
        A_eq: TensorLike | None = None,
        b_eq: TensorLike | None = None,
        sample_size: int | None = None,
        backend: str | BackendFactory = "cbc",
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = 60.0,
        seed: int = 0,
    ) -> None:
        linear = {"A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq}
        own = k, fit_intercept, method, include, exclude, sample_size, backend, seed, linear
        super().__init__(Settings(*own, groups, bool(shared_support)), ridge, Limits(tol, max_iter, time_limit))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_engine" in state:
            # As release 0.1.0 pickled it.
            engine, linear = state.pop("_engine"), state.pop("_rules")
            columns, own = (
                (linear.pop("include"), linear.pop("exclude")),
                (state["k"], state["fit_intercept"], state["method"]),
            )
            state["_settings"] = Settings(*own, *columns, engine.sample_size, engine.backend, engine.seed, linear)
        super().__setstate__(state)
