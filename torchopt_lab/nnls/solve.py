"""A whole solve, from checked inputs to a differentiable `Result`."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape, flat_batch, flat_penalty, penalty_dims
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import build_result, graded, unflatten
from torchopt_lab.core.inputs import flat_matrices, read_start
from torchopt_lab.core.loop import Budget, Limits, Run
from torchopt_lab.core.precision import TINY, solving, working_dtype
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.result import Result
from torchopt_lab.core.types import TensorLike
from torchopt_lab.linalg.norms import lengths
from torchopt_lab.nnls.active_set import ActiveSet
from torchopt_lab.nnls.first_order import FirstOrder
from torchopt_lab.nnls.gradient import Solution, Solved
from torchopt_lab.nnls.matrices import Dense, Matrix, Sparse
from torchopt_lab.nnls.normal_equations import by_cholesky
from torchopt_lab.nnls.problem import ROUNDING, Certificate, Problem
from torchopt_lab.nnls.si_nnls import SINNLS

_SMALL_CELLS = 2**18
"""A sparse A with no more cells than this is solved as a dense one, which is exact and no slower."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class NNLSResult(Result[Tensor]):
    """`objective` is |A x - b|^2 / 2 + ridge |x|^2 / 2, and `gap` is (objective - bound) / (|b|^2 / 2)."""

    residual: Tensor
    """|A x - b|."""
    kkt: Tensor
    """|min(x, gradient)| / |b|, with unit columns. It is zero only at an optimum."""
    support: Tensor
    """A mask (..., n) of the coordinates that are not held at zero."""
    degenerate: Tensor
    """Where x sits on a kink: a coordinate and its gradient are both zero."""
    unique: Tensor | None
    """Where no other x is optimal, zero columns aside. It is not checked for a large sparse A."""


@dataclass(frozen=True)
class Method:
    name: str
    block_size: int | None
    restart: bool
    seed: int

    def __post_init__(self) -> None:
        checks.one_of("method", self.name, ("active-set", "si-nnls"))
        checks.whole_number("seed", self.seed, 0)
        if self.block_size is not None:
            checks.whole_number("block_size", self.block_size, 1)
        if self.name != "si-nnls" and (self.block_size is not None or not self.restart):
            raise InputError(f"block_size and restart belong to method='si-nnls', not {self.name!r}.")

    def limits(self, tol: float | None, max_iter: int | None, time_limit: float | None) -> Limits:
        usual_tol, usual_max_iter = (1e-6, 20_000) if self.name == "si-nnls" else (1e-9, 1000)
        return Limits(usual_tol if tol is None else tol, usual_max_iter if max_iter is None else max_iter, time_limit)

    def solver(self, problem: Problem[Any], first: Tensor) -> Any:
        if self.name == "active-set":
            return (ActiveSet if isinstance(problem.matrix, Dense) else FirstOrder)(problem, first)
        if not problem.matrix.nonnegative.all():
            raise InputError("method='si-nnls' needs A >= 0, but A has a negative entry. Use the default method.")
        return SINNLS(problem, first, self.block_size, self.restart, self.seed)


def prepare(
    A: Tensor, b: Tensor, ridge: float | Tensor, method: Method, budget: Budget, warm_start: TensorLike | None = None
) -> Prepared[NNLSResult]:
    """The solve of what `read_system` gave."""
    ridge = checks.penalty("ridge", ridge, per_item=True)
    shape, device, dtype = batch_shape(A=(A, 2), b=(b, 1), **penalty_dims(ridge=ridge)), b.device, working_dtype(A, b)
    start = None if warm_start is None else read_start(warm_start, shape, A.shape[-1], "column of A", device)
    A, b, ridge = (
        A if A.is_sparse else flat_matrices(A, shape),
        flat_batch(b, shape, 1),
        flat_penalty(ridge, shape, device),
    )
    penalty = ridge.detach() if ridge.any() else None
    with solving(device):
        problem, column_lengths = _normalised(A.detach(), b.detach(), penalty)
        scale = column_lengths.masked_fill(column_lengths == 0, 1.0)
        units = problem.size.unsqueeze(1) / scale
        solver = method.solver(problem, _first_point(problem, start, units, column_lengths))

    def finish(run: Run[Any]) -> NNLSResult:
        with solving(device):
            found = returned = run.state.best
            x = (found.x * units).to(dtype).double()
            if not x.isfinite().all() and found.x.isfinite().all():
                raise InputError(f"The solution is too large for {dtype}. Rescale A or b.")
            if dtype != torch.float64:
                # The bound stays valid; all else is measured again at the rounded point.
                returned = problem.certify(x / units.clamp(min=TINY))._replace(bound=found.bound)
            objective, _, bound = problem.measure(returned, returned.kkt)
            free = found.x > found.gradient.clamp(min=0)
            residual = (2 * returned.objective).sqrt() * problem.size
            if penalty is not None:
                residual = lengths((problem.matrix.times(x * scale)[:, : b.shape[1]] - b), 1)[:, 0]
            tied = _tied(found) & (column_lengths > 0)
            unique = _unique(problem.matrix, free, tied, independent=method.name == "active-set")
            solved = Solved(problem, scale, x, objective, free, A.indices() if A.is_sparse else None)
        x, objective = Solution.apply(A.values() if A.is_sparse else A, b, ridge, solved)
        gap = returned.gap.clamp(min=0)
        result = build_result(
            NNLSResult,
            budget,
            run.history,
            solution=x.to(dtype),
            objective=objective,
            bound=bound,
            gap=gap,
            status=graded(gap, budget.tol, run.finished),
            residual=residual,
            kkt=returned.kkt,
            support=free,
            degenerate=tied.any(1),
            unique=unique,
        )
        return unflatten(result, shape)

    return Prepared(solver, finish, budget, device)


def _normalised(A: Tensor, b: Tensor, ridge: Tensor | None) -> tuple[Problem[Any], Tensor]:
    """The problem in units that the user's do not affect, and the columns' lengths."""
    matrix: Any
    height, size = A.shape[-2:]
    height, varies = height + size * (ridge is not None), ridge is not None and ridge.ndim > 0
    if A.is_sparse and height * size > _SMALL_CELLS and not varies:
        matrix, scale = Sparse.normalised(A, 0.0 if ridge is None else ridge.item())
    else:
        count = len(b) if varies else 1 if A.is_sparse else len(A)
        remedy = "Pass a sparse A and one ridge, or solve fewer items at once."
        checks.check_memory("NNLS on this A", 32 * count * size * height, remedy)
        matrix, scale = Dense.normalised(A.to_dense().expand(count, -1, -1), ridge)
    length = lengths(b.double(), 1)
    b = b / length.clamp(min=TINY)
    if ridge is not None:
        b = torch.nn.functional.pad(b, (0, size))
    return Problem(matrix, b, matrix.back(b), length[:, 0]), scale


def _first_point(problem: Problem[Any], start: Tensor | None, units: Tensor, column_lengths: Tensor) -> Tensor:
    if start is None:
        return torch.zeros_like(problem.correlation)
    x = (start / units).nan_to_num_(0.0, 0.0, 0.0).clamp_(min=0) * (column_lengths > 0)
    # A start that is worse than zero is dropped.
    return torch.where((problem.certify(x).objective < 0.5).unsqueeze(1), x, 0.0)


def _tied(point: Certificate) -> Tensor:
    """The coordinates that could leave zero at no cost, to first order."""
    return torch.maximum(point.x, point.gradient) <= 100 * ROUNDING + 3 * point.kkt.unsqueeze(1)


def _unique(matrix: Matrix, free: Tensor, tied: Tensor, independent: bool) -> Tensor | None:
    """Where the free and tied columns together are independent. The method may already know that the free ones are."""
    if not isinstance(matrix, Dense):
        return None
    usable = free | tied
    unique = usable.sum(1) <= matrix.shape[0]
    if len(unsure := (unique & (tied.any(1) | (not independent))).nonzero()[:, 0]):
        unique[unsure] = by_cholesky(matrix.items(unsure), usable[unsure], usable[unsure].double())[1]
    return unique
