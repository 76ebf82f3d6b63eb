"""The entries to both problems: from checked points in any batch shape, and a warm start, to a result."""

from torch import Tensor

from torchopt_lab.core.batch import flat_batch
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import unflatten
from torchopt_lab.core.inputs import read_start
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.types import TensorLike
from torchopt_lab.ellipsoid.covering import EllipsoidResult, cover
from torchopt_lab.ellipsoid.design import DesignResult, Runs, design
from torchopt_lab.ellipsoid.geometry import Ellipsoid
from torchopt_lab.ellipsoid.methods import Method


def solve_covering(
    X: Tensor, centered: bool, method: Method, budget: Budget, warm_start: Ellipsoid | None = None
) -> EllipsoidResult:
    """The points that lie farthest out in `warm_start` are tried first."""
    shape, priority = X.shape[:-2], None
    if warm_start is not None:
        if not isinstance(warm_start, Ellipsoid):
            raise InputError(f"warm_start must be an earlier Ellipsoid, not a {type(warm_start).__name__}.")
        priority = read_start(warm_start.score(X.detach()), shape, X.shape[-2], "point", X.device)
    return unflatten(cover(flat_batch(X, shape, 2), centered, method, budget, priority), shape)


def solve_design(
    X: Tensor, runs: Runs | None, method: Method, budget: Budget, warm_start: TensorLike | None = None
) -> DesignResult:
    """The candidates that weigh most in `warm_start` are tried first."""
    shape = X.shape[:-2]
    priority = None if warm_start is None else read_start(warm_start, shape, X.shape[-2], "candidate", X.device)
    return unflatten(design(flat_batch(X, shape, 2), runs, method, budget, priority), shape)
