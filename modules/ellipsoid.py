"""The minimum-volume covering ellipsoid as a layer."""

from typing import ClassVar

from torchopt_lab.core.inputs import read_matrix
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.result import accept
from torchopt_lab.core.types import TensorLike
from torchopt_lab.ellipsoid.covering import EllipsoidResult
from torchopt_lab.ellipsoid.geometry import Ellipsoid
from torchopt_lab.ellipsoid.methods import DEFAULT_MAX_ITER, Method
from torchopt_lab.ellipsoid.sampling import Sampling
from torchopt_lab.ellipsoid.solve import solve_covering


class CoveringEllipsoid(Layer):
    """Minimises -log det Q subject to (x_i - c)' Q (x_i - c) <= 1 for every row of `X` (..., n, d).

    Whatever the method and status, the ellipsoid covers every point, and `gap` is measured on all of them. It is
    differentiable in X, with the boundary points held fixed.

    Args:
        centered: Whether c is zero, or free.
        method: `working-set`; `wolfe-atwood`; or `sampled`, the leverage-score sampling of Harris et al.
        threshold: For `sampled`: keep the fewest rows that leave out less than this much leverage.
        fraction: For `sampled`: or keep this share of the rows. By default 0.1.
        scores: For `sampled`: `exact` or `sketched` leverage scores.
        tol: The `gap` that counts as optimal. A float32 answer is allowed 1e-4 for its rounding.
        max_iter: By default 100 rounds of `working-set`, or 10,000 times 100 steps of the others.
        time_limit: Seconds; it is checked between steps.
        seed: Fixes the random directions and the sketch. Global random state is not touched.

    Raises:
        InputError: If a setting is out of range, or belongs to another method.

    References:
        - M. J. Todd, "Minimum-Volume Ellipsoids: Theory and Algorithms", 2016.
        - E. Harris, A. Eshragh, B. Lamichhane, J. Shaw-Carmody and E. Stojanovski, "Efficient Data-Driven Leverage
          Score Sampling Algorithm for the Minimum Volume Covering Ellipsoid Problem in Big Data".

    Examples:
        >>> import torch
        >>> corners = torch.tensor([[0.0, 0.0], [4.0, 0.0], [0.0, 2.0], [4.0, 2.0], [1.0, 1.0]])
        >>> ellipsoid = CoveringEllipsoid()(corners)
        >>> ellipsoid.center, ellipsoid.axes()[0]
        (tensor([2., 1.]), tensor([2.8284, 1.4142]))
    """

    _own_dims: ClassVar = {"X": 2}

    def __init__(
        self,
        centered: bool = False,
        *,
        method: str = "working-set",
        threshold: float | None = None,
        fraction: float | None = None,
        scores: str = "exact",
        tol: float = 1e-7,
        max_iter: int | None = None,
        time_limit: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.centered = bool(centered)
        self._method = Method(method, seed, Sampling(threshold, fraction, scores))
        self._limits = Limits(tol, DEFAULT_MAX_ITER[method] if max_iter is None else max_iter, time_limit)

    def forward(self, X: TensorLike) -> Ellipsoid:
        """`center` (..., d) and `shape` (..., d, d), in X's dtype."""
        X = read_matrix("X", X, self._method.footprint())
        result = solve_covering(X, self.centered, self._method, Budget(self._limits))
        return Ellipsoid(*(part.to(X.dtype) for part in accept(result, "CoveringEllipsoid")))

    def solve(self, X: TensorLike, *, warm_start: Ellipsoid | None = None) -> EllipsoidResult:
        """Covers a set of points, or each of a batch of them.

        Args:
            X: The points, (..., n, d).
            warm_start: An earlier solution, for the default method.

        Returns:
            The ellipsoid, in at least float32, with its bound, gap and dual weights.

        Raises:
            InputError: If there are too few points, they lie in a subspace, or they are not finite.
        """
        X = read_matrix("X", X, self._method.footprint())
        return solve_covering(X, self.centered, self._method, Budget(self._limits), warm_start)

    def extra_repr(self) -> str:
        return f"centered={self.centered}, method={self._method.name!r}"
