"""The entries: from checked matrices in any batch shape, and a warm start, to weights, a sample or a regression."""

from dataclasses import replace

from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import flat_batch
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import unflatten
from torchopt_lab.core.inputs import Examples, Footprint, flat_matrices, read_examples, read_matrix, read_start
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.result import accept
from torchopt_lab.core.types import TensorLike
from torchopt_lab.lewis.regression import LpResult, Regression
from torchopt_lab.lewis.sampling import RowSample, sample_rows, sampling_tol
from torchopt_lab.lewis.weights import LewisResult, lewis_weights

_WEIGHTS, _REGRESSION = Footprint(3, 12), Footprint(4, 28)
"""What each solver holds at its peak."""


def read_rows(A: TensorLike) -> Tensor:
    return read_matrix("A", A, _WEIGHTS)


def read_regression(X: TensorLike, y: TensorLike) -> Examples:
    def check_size(matrix: Tensor, shape: tuple[int, ...]) -> None:
        _REGRESSION.check("X", matrix.shape)
        # A shared X is factored once, but each item still weights its own copy.
        _REGRESSION._replace(per_cell=1).check("X and y", (*shape, *matrix.shape[-2:]))

    return read_examples(X, y, check_size=check_size)


def solve_weights(
    A: Tensor, p: float, method: str, budget: Budget, warm_start: TensorLike | None = None
) -> LewisResult:
    shape = A.shape[:-2]
    start = None if warm_start is None else read_start(warm_start, shape, A.shape[-2], "row", A.device)
    return unflatten(lewis_weights(flat_batch(A, shape, 2), p, method, budget, start), shape)


def draw_sample(A: Tensor, p: float, method: str, limits: Limits, size: int, seed: int) -> RowSample:
    size, seed = checks.whole_number("size", size, 1), checks.whole_number("seed", seed, 0)
    rough = Budget(replace(limits, tol=max(limits.tol, sampling_tol(p))))
    weights = accept(solve_weights(A.detach(), p, method, rough), "LewisWeights")
    index, scale = sample_rows(weights.reshape(-1, A.shape[-2]), p, size, seed)
    return RowSample(index.view(*A.shape[:-2], -1), scale.view(*A.shape[:-2], -1).to(A.dtype))


def solve_regression(
    examples: Examples, regression: Regression, budget: Budget, warm_start: LinearModel | None = None
) -> LpResult:
    X, y, _, shape = examples
    start = None
    if warm_start is not None:
        if not isinstance(warm_start, LinearModel):
            raise InputError(f"warm_start must be an earlier LinearModel, not a {type(warm_start).__name__}.")
        start = read_start(warm_start.predict(X.detach()), shape, X.shape[-2], "row of X", X.device)
    return unflatten(regression.solve(flat_matrices(X, shape), flat_batch(y, shape, 1), budget, start), shape)
