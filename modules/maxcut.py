"""The semidefinite relaxation of MaxCut as a layer."""

from typing import ClassVar

from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.precision import solving
from torchopt_lab.core.result import accept
from torchopt_lab.core.types import MatrixLike, TensorLike
from torchopt_lab.maxcut.problem import Costs, read_factor, read_inputs
from torchopt_lab.maxcut.rounding import Cut, round_factor
from torchopt_lab.maxcut.solve import DEFAULT_MAX_ITER, DEFAULT_TOL, MaxCutResult, Method, solve


class MaxCutSDP(Layer):
    """Maximises C . X over positive semidefinite X with a unit diagonal, and returns a factor V with X = VV'.

    `C` is symmetric, of any sign: dense (..., n, n) or one sparse matrix (torch or SciPy), which stays sparse. For a
    graph, `torchopt_lab.maxcut.cut_matrix` makes it. V and the result's objective are differentiable in C. V is
    determined only up to a rotation, so a loss must depend on it through VV'.

    Args:
        method: `low-rank` (Burer and Monteiro), or the `multiplicative-weights` of Padmanabhan (2023, chapter 2).
        estimator: How `multiplicative-weights` follows the diagonal: `variance-reduced`, or `sketched` afresh.
        rank: The columns that `low-rank` starts with. It adds more if the gap will not close.
        tol: The relative gap that counts as optimal; by default 1e-6, or 1e-2 for `multiplicative-weights`.
        max_iter: By default 2,000 steps of 16 products with C, or 500 steps from one anchor to the next.
        time_limit: Seconds; it is checked between steps.
        seed: Fixes the start, the sketches and the rounding. Global random state is not touched.

    Raises:
        InputError: If a setting is out of range.

    References:
        - S. Padmanabhan, "Some Problems in Conic, Nonsmooth, and Online Optimization", 2023, chapter 2.
        - S. Burer and R. D. C. Monteiro, "A Nonlinear Programming Algorithm for Solving Semidefinite Programs via
          Low-Rank Factorization", 2003.

    Examples:
        >>> from torchopt_lab.maxcut import cut_matrix
        >>> triangle = cut_matrix([[0, 1, 2], [1, 2, 0]], [1.0, 1.0, 1.0], 3)
        >>> layer = MaxCutSDP()
        >>> result = layer.solve(triangle)
        >>> round(result.objective.item(), 4), layer.round(triangle, result.solution).value.item()
        (2.25, 2.0)
    """

    _own_dims: ClassVar = {"C": 2}

    def __init__(
        self,
        *,
        method: str = "low-rank",
        estimator: str = "variance-reduced",
        rank: int | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._method = Method(method, estimator, rank, seed)
        self._limits = Limits(
            DEFAULT_TOL[method] if tol is None else tol,
            DEFAULT_MAX_ITER[method] if max_iter is None else max_iter,
            time_limit,
        )

    def forward(self, C: MatrixLike) -> Tensor:
        """V (..., n, k) with unit rows, in C's dtype."""
        budget, inputs = Budget(self._limits), read_inputs(C)
        return accept(solve(inputs, self._method, budget, None), "MaxCutSDP").to(inputs.dtype)

    def solve(self, C: MatrixLike, *, warm_start: Tensor | None = None) -> MaxCutResult:
        """Solves the relaxation, or a batch of them.

        Args:
            C: Dense (..., n, n), or one sparse matrix.
            warm_start: An earlier V, for `low-rank`.

        Returns:
            V, in at least float32, with its objective, upper bound and gap in float64.

        Raises:
            InputError: If C is not square, symmetric and finite, or would not fit in memory.
        """
        budget, inputs = Budget(self._limits), read_inputs(C)
        start = None if warm_start is None else read_factor("warm_start", warm_start, inputs)
        return solve(inputs, self._method, budget, start)

    def round(self, C: MatrixLike, V: TensorLike, *, trials: int = 100, sweeps: int = 200) -> Cut:
        """A cut that no single flip improves. It has no gradient.

        The best of `trials` random hyperplanes through V are annealed for `sweeps` passes over the vertices, or
        until `time_limit`.
        """
        trials, sweeps = checks.whole_number("trials", trials, 1), checks.whole_number("sweeps", sweeps, 0)
        budget, inputs = Budget(self._limits), read_inputs(C)
        with solving(inputs.values.device):
            signs, value = round_factor(
                Costs(inputs), read_factor("V", V, inputs), trials, sweeps, self._method.seed, budget
            )
        return Cut(signs.reshape(*inputs.batch, -1).to(inputs.dtype), value.view(inputs.batch))

    def extra_repr(self) -> str:
        return f"method={self._method.name!r}, tol={self._limits.tol:g}"
