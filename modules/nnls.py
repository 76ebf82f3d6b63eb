"""Non-negative least squares as a layer."""

from typing import ClassVar

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.linear import blank_model
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.precision import real_dtype
from torchopt_lab.core.result import accept
from torchopt_lab.core.types import MatrixLike, TensorLike
from torchopt_lab.modules.base import batches, hold
from torchopt_lab.nnls.problem import read_system
from torchopt_lab.nnls.solve import Method, NNLSResult, prepare


class NNLS(Layer):
    """Minimises |A x - b|^2 / 2 + ridge |x|^2 / 2 over x >= 0.

    `A` is dense (..., m, n) or one sparse matrix (torch or SciPy), of any signs, and `b` is (..., m). Batch dimensions
    broadcast. Without a ridge, rescaling a column only rescales its coordinate, and a zero column gets zero. The
    solution is differentiable in A, b and the ridge, with its support held fixed.

    Args:
        ridge: Zero or more; a tensor's dimensions are batch dimensions. Any positive value makes the solution unique.
        method: `active-set`, or `si-nnls`, the SI-NNLS+ of Padmanabhan (2023, chapter 6), for A >= 0.
        block_size: For `si-nnls`: the columns in each step; by default an eighth of them.
        restart: For `si-nnls`: whether to restart each time the optimality residual has halved.
        tol: The `gap` that counts as optimal; by default 1e-9, or 1e-6 for `si-nnls`.
        max_iter: By default 1,000 rounds, or 20,000 passes of `si-nnls`.
        time_limit: Seconds; it is checked between steps.
        seed: Fixes the order of the blocks. Global random state is not touched.

    Raises:
        InputError: If a setting is out of range, or belongs to another method.

    References:
        - S. Padmanabhan, "Some Problems in Conic, Nonsmooth, and Online Optimization", 2023, chapter 6.
        - C. L. Lawson and R. J. Hanson, "Solving Least Squares Problems", 1974.

    Examples:
        >>> import torch
        >>> A = torch.tensor([[1.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
        >>> NNLS()(A, torch.tensor([2.0, 1.0, -1.0]))
        tensor([1.5000, 0.0000])
    """

    ridge: Tensor | float
    _own_dims: ClassVar = {"A": 2, "b": 1, "ridge": 0}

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
        hold(self, "ridge", checks.penalty("ridge", ridge, per_item=True))
        self._method = Method(method, block_size, bool(restart), seed)
        self._limits = self._method.limits(tol, max_iter, time_limit)

    def forward(self, A: MatrixLike, b: TensorLike) -> Tensor:
        """x (..., n), in the wider of A's and b's dtypes."""
        A, b = read_system(A, b)
        result = prepare(A, b, self.ridge, self._method, Budget(self._limits)).solve()
        return accept(result, "NNLS").to(torch.promote_types(A.dtype, b.dtype))

    def solve(self, A: MatrixLike, b: TensorLike, *, warm_start: TensorLike | None = None) -> NNLSResult:
        """Solves a problem or a batch of them.

        Args:
            A: Dense (..., m, n), or one sparse matrix.
            b: (..., m).
            warm_start: An earlier x (..., n). One that is worse than zero is dropped.

        Returns:
            x, in at least float32, with its residual, bound and support.

        Raises:
            InputError: If an input is not finite, the lengths differ, or the problem would not fit in memory.
        """
        return prepare(*read_system(A, b), self.ridge, self._method, Budget(self._limits), warm_start).solve()

    def extra_repr(self) -> str:
        ridge = "tensor" if isinstance(self.ridge, Tensor) else f"{self.ridge:g}"
        return f"ridge={ridge}, method={self._method.name!r}"

    def _blank(self, A: Tensor, b: Tensor) -> Tensor:
        return blank_model(A, batches((b, 1), (self.ridge, 0)), real_dtype(A, b)).weight
