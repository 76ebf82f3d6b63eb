"""Non-negative least squares as a layer."""

from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape, flat_batch
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import unflatten
from torchopt_lab.core.inputs import Footprint, as_vector, flat_matrices, read_matrix, read_start
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.result import accept
from torchopt_lab.core.sparse import is_sparse
from torchopt_lab.modules.base import hold
from torchopt_lab.nnls.solve import Method, NNLSResult, solve


class NNLS(Layer):
    """Minimises |A x - b|^2 / 2 + ridge |x|^2 / 2 over x >= 0.

    `A` is dense (..., m, n) or one sparse matrix (torch or SciPy), of any signs, and `b` is (..., m). Batch dimensions
    broadcast. Without a ridge, rescaling a column only rescales its coordinate, and a zero column gets zero. The
    solution is differentiable in A, b and the ridge, with its support held fixed. NaN and unequal lengths raise
    `InputError`.

    Args:
        ridge: Zero, a positive number or a scalar tensor. Any positive value makes the solution unique.
        method: `active-set`, or `si-nnls`, the SI-NNLS+ of Padmanabhan (2023, chapter 6), for A >= 0.
        block_size: For `si-nnls`: the columns in each step; by default an eighth of them.
        restart: For `si-nnls`: whether to restart each time the optimality residual has halved.
        tol: The `gap` that counts as optimal; by default 1e-9, or 1e-6 for `si-nnls`.
        max_iter: By default 1,000 rounds, or 20,000 passes of `si-nnls`.
        time_limit: Seconds; it is checked between steps.
        seed: Fixes the order of the blocks. Global random state is not touched.

    >>> import torch
    >>> A = torch.tensor([[1.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
    >>> NNLS()(A, torch.tensor([2.0, 1.0, -1.0]))
    tensor([1.5000, 0.0000])
    """

    ridge: Tensor | float

    def __init__(
        self,
        ridge: float | Tensor = 0.0,
        *,
        method: str = "active-set",
        block_size: int | None = None,
        restart: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        hold(self, "ridge", checks.penalty("ridge", ridge))
        self._method = Method(method, block_size, bool(restart), seed)
        self._limits = self._method.limits(tol, max_iter, time_limit)

    def forward(self, A: Any, b: Any) -> Tensor:
        """x (..., n), in the wider of A's and b's dtypes."""
        A, b = _read(A, b)
        return accept(self._solve(A, b, None), "NNLS").to(torch.promote_types(A.dtype, b.dtype))

    def solve(self, A: Any, b: Any, *, warm_start: Any = None) -> NNLSResult:
        """The solution, in at least float32, with its residual, bound and support."""
        return self._solve(*_read(A, b), warm_start)

    def extra_repr(self) -> str:
        ridge = "tensor" if isinstance(self.ridge, Tensor) else f"{self.ridge:g}"
        return f"ridge={ridge}, method={self._method.name!r}"

    def _solve(self, A: Tensor, b: Tensor, warm_start: Any) -> NNLSResult:
        budget, shape = Budget(self._limits), batch_shape(A=(A, 2), b=(b, 1))
        start = None if warm_start is None else read_start(warm_start, shape, A.shape[-1], "column of A", A.device)
        A, ridge = A if A.is_sparse else flat_matrices(A, shape), checks.penalty("ridge", self.ridge)
        return unflatten(solve(A, flat_batch(b, shape, 1), ridge, self._method, budget, start), shape)


def _read(A: Any, b: Any) -> tuple[Tensor, Tensor]:
    if is_sparse(A):
        A = checks.sparse_matrix("A", A)
        if 0 in A.shape:
            raise InputError(f"A is empty: its shape is {tuple(A.shape)}.")
    else:
        A = read_matrix("A", A, Footprint(2, 2, 2))
    b = as_vector("b", b, A.shape[-2], "row of A", A.device)
    numbers = batch_shape(A=(A, 2), b=(b, 1)).numel() * ((10 if A.is_sparse else 4) * A.shape[-2] + 10 * A.shape[-1])
    checks.check_memory("NNLS on this A and b", 8 * numbers, "Solve fewer items at once.")
    return A, checks.real_tensor("b", b)
