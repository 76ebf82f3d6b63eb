"""Completing a batch of matrices as a layer."""

from typing import ClassVar

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.precision import real_dtype
from torchopt_lab.core.result import Result, accept
from torchopt_lab.core.types import TensorLike
from torchopt_lab.low_rank.solve import read_matrices, solve
from torchopt_lab.modules.base import batches, hold


class LowRankCompletion(Layer):
    """Completes each matrix X (..., m, n), which has NaN in its holes, as the U V' that minimises

        sum over the known entries of (X - U V')^2 + ridge (|U|^2 + |V|^2).

    It holds no fit. The answer is differentiable in X and `ridge`, through both factors. A row or a column with no
    known entry gets zeros.

    Args:
        rank: The most factors.
        ridge: A positive number, or a tensor whose dimensions are batch dimensions. It is in the units of X.
        tol: The relative gap that counts as optimal. Steps go on until the answer changes by a thousandth of it.
        max_iter: Steps of three sweeps each.
        time_limit: Seconds; it is checked between steps.
        seed: Fixes the start. Global random state is not touched.

    Raises:
        InputError: If a setting is out of range.

    References:
        - T. Hastie, R. Mazumder, J. D. Lee and R. Zadeh, "Matrix Completion and Low-Rank SVD via Fast Alternating
          Least Squares", 2015. <https://arxiv.org/abs/1410.2596>

    Examples:
        >>> nan = float("nan")
        >>> LowRankCompletion(rank=1, ridge=0.001)(torch.tensor([[1.0, 2.0], [3.0, nan]])).round()
        tensor([[1., 2.],
                [3., 6.]])
    """

    ridge: Tensor | float
    _own_dims: ClassVar = {"X": 2, "ridge": 0}

    def __init__(
        self,
        rank: int,
        ridge: float | Tensor = 1.0,
        *,
        tol: float = 1e-6,
        max_iter: int | None = 300,
        time_limit: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.rank, self.seed = checks.whole_number("rank", rank, 1), checks.whole_number("seed", seed, 0)
        hold(self, "ridge", checks.penalty("ridge", ridge, allow_zero=False, per_item=True))
        self._limits = Limits(tol, max_iter, time_limit)

    def forward(self, X: TensorLike) -> Tensor:
        """U V' (..., m, n) in X's dtype, at the known entries too."""
        budget, X = Budget(self._limits), read_matrices(X)
        return accept(solve(X, self.rank, self.ridge, self.seed, budget, bounded=False), "LowRankCompletion").to(
            X.dtype
        )

    def solve(self, X: TensorLike, *, warm_start: TensorLike | None = None) -> Result[Tensor]:
        """Completes a matrix, or each of a batch.

        Args:
            X: (..., m, n), with NaN where a value is missing.
            warm_start: An earlier solution.

        Returns:
            U V', in at least float32. The bound holds for every rank, so the status is `OPTIMAL` where a higher rank
                would not help, and otherwise `CONVERGED`.

        Raises:
            InputError: If X holds infinity, has the wrong shape, or would not fit in memory.
        """
        budget = Budget(self._limits)
        return solve(read_matrices(X), self.rank, self.ridge, self.seed, budget, warm_start)

    def extra_repr(self) -> str:
        ridge = "tensor" if isinstance(self.ridge, Tensor) else f"{self.ridge:g}"
        return f"rank={self.rank}, ridge={ridge}"

    def _blank(self, X: Tensor) -> Tensor:
        shape = torch.broadcast_shapes(*batches((X, 2), (self.ridge, 0)))
        return X.new_empty((*shape, *X.shape[-2:]), dtype=real_dtype(X))
