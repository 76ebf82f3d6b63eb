"""Sparse regression as a layer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.result import accept
from torchopt_lab.core.types import TensorLike
from torchopt_lab.modules.base import hold
from torchopt_lab.subset.solve import Settings, SubsetResult, solve


class SparseRegression(Layer):
    """Ridge regression on the best k columns, with a proof that no others do better. It minimises

        sum_i s_i (y_i - x_i.w - b)^2 + ridge |w|^2    over w with at most k nonzeros.

    The solution and `result.objective` are differentiable in X, y, the sample weights s and `ridge` with the support
    held fixed, which is the true gradient except where two supports tie.

    Args:
        k: Any whole number from 0. The bias does not count.
        ridge: Zero or more; a scalar tensor can be learned. Columns are not standardised.
        fit_intercept: Whether to fit the bias b, which is not penalised.
        method: `tree` (branch and bound), or cutting planes: `strong`, and the published `exact` and `stochastic`.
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

    ridge: Tensor | float

    def __init__(
        self,
        k: int,
        ridge: float | Tensor = 1.0,
        fit_intercept: bool = True,
        *,
        method: str = "tree",
        include: Sequence[int] | Tensor = (),
        exclude: Sequence[int] | Tensor = (),
        A_ub: TensorLike | None = None,
        b_ub: TensorLike | None = None,
        A_eq: TensorLike | None = None,
        b_eq: TensorLike | None = None,
        sample_size: int | None = None,
        backend: str = "cbc",
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = 60.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        linear = {"A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq}
        self._settings = Settings(k, fit_intercept, method, include, exclude, sample_size, backend, seed, linear)
        self.k, self.fit_intercept, self.method = self._settings.k, self._settings.fit_intercept, method
        self._limits = Limits(tol, max_iter, time_limit)
        hold(self, "ridge", checks.penalty("ridge", ridge))

    def forward(self, X: TensorLike, y: TensorLike, sample_weight: TensorLike | None = None) -> LinearModel:
        """The solution of `solve`, with a warning if a limit stopped the proof.

        Returns:
            `weight` (..., p) and `bias` (...).

        Raises:
            InputError: As `solve` does.
            SolveError: If no support meets the constraints, or a limit came before any was found.
        """
        return accept(self.solve(X, y, sample_weight), "SparseRegression")

    def solve(
        self,
        X: TensorLike,
        y: TensorLike,
        sample_weight: TensorLike | None = None,
        *,
        warm_start: LinearModel | TensorLike | None = None,
    ) -> SubsetResult:
        """Solves a problem, or a batch of them in turn. Batch dimensions broadcast.

        Args:
            X: (..., n, p).
            y: (..., n).
            sample_weight: (..., n), none negative.
            warm_start: An earlier solution, or weights (..., p) whose nonzeros are a support to start from.

        Returns:
            The model with its support, objective, bound, gap and status.

        Raises:
            InputError: If an input is not finite, has the wrong shape, or would not fit in memory.
        """
        settings = self._current_settings()
        return solve(X, y, sample_weight, self.ridge, settings, [settings.k], Budget(self._limits), warm_start)[0]

    def path(self, X: TensorLike, y: TensorLike, sample_weight: TensorLike | None = None) -> list[SubsetResult]:
        """Solves for each size up to k. The rows are read once, and each size starts from the one before.

        Returns:
            Results, of which `path[j]` has at most j columns besides those in `include`.

        Raises:
            InputError: As `solve` does.
        """
        settings = self._current_settings()
        return solve(X, y, sample_weight, self.ridge, settings, settings.path_sizes(), Budget(self._limits))

    def extra_repr(self) -> str:
        return f"k={self.k}, method={self.method!r}"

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

    def _current_settings(self) -> Settings:
        """The public attributes may have been assigned since the layer was built."""
        sample_size = self._settings.sample_size if self.method == "stochastic" else None
        own = {"k": self.k, "fit_intercept": self.fit_intercept, "method": self.method, "sample_size": sample_size}
        return replace(self._settings, **own)  # type: ignore[arg-type]
