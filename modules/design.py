"""D-optimal experimental design as a layer."""

from typing import ClassVar

from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.inputs import read_matrix
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.result import accept
from torchopt_lab.core.types import TensorLike
from torchopt_lab.ellipsoid.design import DesignResult, Runs
from torchopt_lab.ellipsoid.methods import DEFAULT_MAX_ITER, Method
from torchopt_lab.ellipsoid.solve import solve_design

_SEARCH_SECONDS = 60.0
"""The default time limit of an exact design, whose search has no bound on its length."""


class DOptimalDesign(Layer):
    """Maximises log det sum_i u_i x_i x_i' over weights u >= 0 that add up to 1, or over u = counts / runs.

    Each row of `X` (..., n, d) holds one candidate's model terms, the intercept included. The weights are
    differentiable in X, with their support held fixed. Counts are int64 and have no gradient, but the result's
    `objective` does.

    Args:
        runs: The number of runs of an exact design, found by exchange; None gives weights.
        replicates: Whether an exact design may run a candidate more than once.
        starts: How many designs the exchange starts from.
        method: What finds the weights: `working-set` or `wolfe-atwood`.
        tol: The `gap`, 1 / efficiency - 1, that counts as optimal.
        max_iter: By default 100 rounds of `working-set`, or 10,000 times 100 steps of `wolfe-atwood`.
        time_limit: Seconds; it is checked between steps. By default 60 for an exact design; `math.inf` lifts that.
        seed: Fixes the starts. Global random state is not touched.

    Raises:
        InputError: If a setting is out of range.

    References:
        - M. J. Todd, "Minimum-Volume Ellipsoids: Theory and Algorithms", 2016.
        - V. V. Fedorov, "Theory of Optimal Experiments", 1972.

    Examples:
        >>> import torch
        >>> parabola = torch.linspace(-1, 1, 5)[:, None] ** torch.arange(3)
        >>> DOptimalDesign()(parabola)
        tensor([0.3333, 0.0000, 0.3333, 0.0000, 0.3333])
        >>> DOptimalDesign(runs=6)(parabola)
        tensor([2, 0, 2, 0, 2])
    """

    _own_dims: ClassVar = {"X": 2}

    def __init__(
        self,
        runs: int | None = None,
        *,
        replicates: bool = True,
        starts: int = 40,
        method: str = "working-set",
        tol: float = 1e-7,
        max_iter: int | None = None,
        time_limit: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._runs = None if runs is None else Runs(runs, bool(replicates), starts)
        self._method = Method(checks.one_of("method", method, ("working-set", "wolfe-atwood")), seed)
        default = max(DEFAULT_MAX_ITER[method], 0 if self._runs is None else self._runs.starts)
        if time_limit is None and runs is not None:
            time_limit = _SEARCH_SECONDS
        self._limits = Limits(tol, default if max_iter is None else max_iter, time_limit)

    def forward(self, X: TensorLike) -> Tensor:
        """Weights (..., n) in X's dtype, or counts."""
        X = self._read(X)
        solution = accept(solve_design(X, self._runs, self._method, Budget(self._limits)), "DOptimalDesign")
        return solution.to(X.dtype) if self._runs is None else solution

    def solve(self, X: TensorLike, *, warm_start: TensorLike | None = None) -> DesignResult:
        """Finds the design on a set of candidates, or on each of a batch of them.

        Args:
            X: The candidates' model terms, (..., n, d).
            warm_start: Earlier weights or counts.

        Returns:
            The weights or counts, with a lower bound on their efficiency.

        Raises:
            InputError: If the terms are dependent or not finite, or there are fewer runs than terms.
        """
        return solve_design(self._read(X), self._runs, self._method, Budget(self._limits), warm_start)

    def extra_repr(self) -> str:
        return f"runs={self._runs and self._runs.total}, method={self._method.name!r}"

    def _read(self, X: TensorLike) -> Tensor:
        return read_matrix("X", X, self._method.footprint(whole=self._runs is not None))
