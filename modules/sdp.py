"""Semidefinite programs as a layer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.result import accept
from torchopt_lab.semidefinite.inputs import read_blocks, read_inputs, read_start
from torchopt_lab.semidefinite.solve import MAX_ITER, SDPResult, SDPSolution, default_tol, solve


class SDP(Layer):
    """Maximises C . X subject to A_k . X = b_k and X positive semidefinite.

    The dual minimises b . y with S = sum_k y_k A_k - C positive semidefinite. `C` is (..., n, n), `A` is
    (..., m, n, n) and `b` is (..., m); batch dimensions broadcast. A sparse `A` is (m, n, n), (m, n * n) or a list of
    m matrices. For a block-diagonal X, `C` and `A` are lists with one such entry per block; a diagonal block has a
    vector in `C` and (m, n) in `A`. X, y, S and the result's objective are differentiable in C, A and b. A matrix that
    is not symmetric raises `InputError`.

    Args:
        blocks: The blocks' orders, negative for diagonal ones. Needed only if a diagonal block of C has a batch.
        method: `primal-dual` path following, or the dual `barrier` method of Padmanabhan (2023, chapter 3).
        tol: The relative residuals and gap that count as optimal. By default 1e-8 for float64 inputs, 1e-6 for
            narrower ones and 1e-5 for `barrier`. Points are always held in float64.
        max_iter: By default 200, or 2,000 for `barrier`.
        time_limit: Seconds; it is checked between steps.

    >>> import torch
    >>> C = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
    >>> X, y, S = SDP()(C, torch.eye(2)[None], torch.ones(1))  # With trace X = 1, y is C's top eigenvalue.
    >>> y
    tensor([3.0000])
    """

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

    def forward(self, C: Any, A: Any, b: Any) -> SDPSolution:
        """X, y and S, in the inputs' dtype."""
        dtype, result = self._solve(C, A, b, None)
        X, y, S = accept(result, "SDP")
        return SDPSolution(_cast(X, dtype), y.to(dtype), _cast(S, dtype))

    def solve(self, C: Any, A: Any, b: Any, *, warm_start: SDPSolution | None = None) -> SDPResult:
        """The solution, in at least float32, with its residuals and gap; or a ray that proves there is none."""
        return self._solve(C, A, b, warm_start)[1]

    def extra_repr(self) -> str:
        return f"method={self._method!r}" + (f", blocks={self._blocks}" if self._blocks else "")

    def _solve(self, C: Any, A: Any, b: Any, warm_start: Any) -> tuple[torch.dtype, SDPResult]:
        if warm_start is not None and self._method == "barrier":
            raise InputError("The barrier method starts from its own centre. Drop warm_start, or use 'primal-dual'.")
        budget = Budget(self._limits)
        inputs = read_inputs(C, A, b, self._blocks)
        if not self._tol_given:
            budget.limits = replace(self._limits, tol=default_tol(self._method, inputs.dtype))
        start = None if warm_start is None else read_start(warm_start, inputs)
        return inputs.dtype, solve(inputs, self._method, budget, start)


def _cast(blocks: Tensor | list[Tensor], dtype: torch.dtype) -> Tensor | list[Tensor]:
    return [block.to(dtype) for block in blocks] if isinstance(blocks, list) else blocks.to(dtype)
