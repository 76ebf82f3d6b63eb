"""The minimum-volume covering ellipsoid as a layer."""

from typing import Any

from torch import Tensor

from torchopt_lab.core.batch import flat_batch
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import unflatten
from torchopt_lab.core.inputs import read_matrix, read_start
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.result import accept
from torchopt_lab.ellipsoid.covering import EllipsoidResult, cover
from torchopt_lab.ellipsoid.geometry import Ellipsoid
from torchopt_lab.ellipsoid.methods import DEFAULT_MAX_ITER, Method
from torchopt_lab.ellipsoid.sampling import Sampling


class CoveringEllipsoid(Layer):
    """Minimises -log det Q subject to (x_i - c)' Q (x_i - c) <= 1 for every row of `X` (..., n, d).

    Whatever the method and status, the ellipsoid covers every point, and `gap` is measured on all of them. It is
    differentiable in X, with the boundary points held fixed. Too few points, points in a subspace and NaN raise
    `InputError`.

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

    >>> import torch
    >>> corners = torch.tensor([[0.0, 0.0], [4.0, 0.0], [0.0, 2.0], [4.0, 2.0], [1.0, 1.0]])
    >>> ellipsoid = CoveringEllipsoid()(corners)
    >>> ellipsoid.center, ellipsoid.axes()[0]
    (tensor([2., 1.]), tensor([2.8284, 1.4142]))
    """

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

    def forward(self, X: Any) -> Ellipsoid:
        """`center` (..., d) and `shape` (..., d, d), in X's dtype."""
        X = read_matrix("X", X, self._method.footprint())
        return Ellipsoid(*(part.to(X.dtype) for part in accept(self._solve(X, None), "CoveringEllipsoid")))

    def solve(self, X: Any, *, warm_start: Ellipsoid | None = None) -> EllipsoidResult:
        """The ellipsoid, in at least float32, with its bound, gap and dual weights."""
        return self._solve(read_matrix("X", X, self._method.footprint()), warm_start)

    def extra_repr(self) -> str:
        return f"centered={self.centered}, method={self._method.name!r}"

    def _solve(self, X: Tensor, warm_start: Ellipsoid | None) -> EllipsoidResult:
        budget, shape, priority = Budget(self._limits), X.shape[:-2], None
        if warm_start is not None:
            if not isinstance(warm_start, Ellipsoid):
                raise InputError(f"warm_start must be an earlier Ellipsoid, not a {type(warm_start).__name__}.")
            priority = read_start(warm_start.score(X.detach()), shape, X.shape[-2], "point", X.device)
        return unflatten(cover(flat_batch(X, shape, 2), self.centered, self._method, budget, priority), shape)
