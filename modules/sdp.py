"""Semidefinite programs as a layer."""

from collections.abc import Sequence
from typing import ClassVar

from torchopt_lab.core import checks
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.nested import map_tensors
from torchopt_lab.core.result import accept
from torchopt_lab.core.types import TensorLike
from torchopt_lab.semidefinite.inputs import Blocks, read_blocks, read_inputs
from torchopt_lab.semidefinite.result import SDPResult, SDPSolution
from torchopt_lab.semidefinite.solve import MAX_ITER, solve


class SDP(Layer):
    """Maximises `C . X` subject to `A_k . X = b_k` and X positive semidefinite.

    The dual minimises `b . y` with `S = sum_k y_k A_k - C` positive semidefinite. X, y, S and the result's objective
    are differentiable in C, A and b. Batch dimensions broadcast.

    For a block-diagonal X, `C` and `A` are lists with one entry per block. A diagonal block has a vector in `C` and
    `(m, n)` in `A`.

    Args:
        blocks: The blocks' orders, negative for diagonal ones. Needed only if a diagonal block of C has a batch.
        method: `primal-dual` path following, or the dual `barrier` method of Padmanabhan (2023, chapter 3).
        tol: The relative residuals and gap that count as optimal. By default 1e-8 for float64 inputs, 1e-6 for
            narrower ones and 1e-5 for `barrier`. Points are always held in float64.
        max_iter: By default 200, or 2,000 for `barrier`.
        time_limit: Seconds; it is checked between steps.

    Raises:
        InputError: If a setting is out of range.

    Examples:
        >>> import torch
        >>> C = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
        >>> X, y, S = SDP()(C, torch.eye(2)[None], torch.ones(1))  # With trace X = 1, y is C's top eigenvalue.
        >>> y
        tensor([3.0000])

    References:
        - C. Helmberg, F. Rendl, R. J. Vanderbei and H. Wolkowicz, "An Interior-Point Method for Semidefinite
          Programming", 1996. <https://doi.org/10.1137/0806020>
        - S. Mehrotra, "On the Implementation of a Primal-Dual Interior Point Method", 1992.
          <https://doi.org/10.1137/0802028>
        - S. Padmanabhan, "Some Problems in Conic, Nonsmooth, and Online Optimization", 2023, chapter 3.
    """

    _own_dims: ClassVar = {"C": 2, "A": 3, "b": 1}

    def __init__(
        self,
        *,
        blocks: Sequence[int] | None = None,
        method: str = "primal-dual",
        tol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
    ) -> None:
        super().__init__()
        self._blocks = None if blocks is None else read_blocks(blocks)
        self._method, self._tol_given = checks.one_of("method", method, MAX_ITER), tol is not None
        self._limits = Limits(
            0.0 if tol is None else tol, MAX_ITER[method] if max_iter is None else max_iter, time_limit
        )

    def forward(self, C: Blocks, A: Blocks, b: TensorLike) -> SDPSolution:
        """Solves the program.

        Args:
            C: The symmetric objective, `(..., n, n)`.
            A: The symmetric constraints, `(..., m, n, n)`. A sparse `A` is `(m, n, n)`, `(m, n * n)` or a list of m
                matrices.
            b: The right-hand sides, `(..., m)`.

        Returns:
            X, y and S, in the inputs' dtype.

        Raises:
            InputError: If an input has the wrong shape, is not finite or not symmetric, or would not fit in memory.
            SolveError: If a program is infeasible or unbounded, or the method breaks down.
        """
        budget, inputs = Budget(self._limits), read_inputs(C, A, b, self._blocks)
        solution = accept(solve(inputs, self._method, budget, tol_given=self._tol_given), "SDP")
        return map_tensors(lambda tensor: tensor.to(inputs.dtype), solution)

    def solve(self, C: Blocks, A: Blocks, b: TensorLike, *, warm_start: SDPSolution | None = None) -> SDPResult:
        """Solves the program, and reports a failure as a status.

        Args:
            C: As for `forward`.
            A: As for `forward`.
            b: As for `forward`.
            warm_start: The solution of a similar program, for `primal-dual`.

        Returns:
            The solution, in at least float32, with its residuals and gap; or a ray that proves there is none.

        Raises:
            InputError: As for `forward`, or if `warm_start` does not fit the program or the method.
        """
        budget, inputs = Budget(self._limits), read_inputs(C, A, b, self._blocks)
        return solve(inputs, self._method, budget, warm_start, tol_given=self._tol_given)

    def extra_repr(self) -> str:
        return f"method={self._method!r}" + (f", blocks={self._blocks}" if self._blocks else "")
