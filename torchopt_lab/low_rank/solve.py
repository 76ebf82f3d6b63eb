"""From matrices with NaN in their holes to a differentiable `Result`."""

import math

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape, flat_batch, flat_penalty, penalty_dims
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import build_result, graded, unflatten
from torchopt_lab.core.loop import Budget, run
from torchopt_lab.core.precision import TINY, solving, working_dtype
from torchopt_lab.core.result import Result, Status, status_where
from torchopt_lab.core.types import TensorLike
from torchopt_lab.low_rank.alternating import Alternating
from torchopt_lab.low_rank.gradient import Completed
from torchopt_lab.low_rank.problem import Problem

_AIM = 1e-3
"""The gap and the gradient are first order in the factors' error, so the steps go on to this part of `tol`."""
_BYTES_PER_CELL, _BYTES_PER_BLOCK_CELL = 80, 48


def read_matrices(X: TensorLike) -> Tensor:
    matrices = checks.as_tensor("X", X)
    if matrices.ndim < 2 or 0 in matrices.shape[-2:]:
        raise InputError(f"X must have shape (..., rows, columns) and not be empty, not {tuple(matrices.shape)}.")
    _check_size(matrices.shape, 0)
    matrices = checks.real_tensor("X", matrices, finite=False)
    checks.check_finite("X", matrices.detach().nan_to_num(0.0, math.inf, -math.inf))
    return matrices


def solve(
    X: Tensor,
    rank: int,
    ridge: float | Tensor,
    seed: int,
    budget: Budget,
    warm_start: TensorLike | None = None,
    *,
    bounded: bool = True,
) -> Result[Tensor]:
    """Without `bounded`, it spares the singular values that the bound needs."""
    ridge, rank = checks.penalty("ridge", ridge, allow_zero=False, per_item=True), min(rank, *X.shape[-2:])
    shape = batch_shape(X=(X, 2), **penalty_dims(ridge=ridge))
    _check_size((*shape, *X.shape[-2:]), rank)
    matrices, ridges = flat_batch(X, shape, 2).double(), flat_penalty(ridge, shape, X.device)
    holes = matrices.isnan()
    problem = Problem(matrices.masked_fill(holes, 0.0), (~holes).double(), ridges.expand(len(holes))[:, None, None] + 0)
    with solving(X.device):
        fixed = Problem(*(part.detach() for part in problem))
        start = None if warm_start is None else _read_start(warm_start, shape, fixed)
        ended = run(Alternating(fixed, rank, seed, start), budget.aiming_at(_AIM * budget.tol))
        value, bound, gap = ended.state.objective, None, None
        status = status_where(ended.finished, Status.CONVERGED, value)
        if bounded:
            bound = fixed.bound(fixed.residual(ended.state.point)).minimum(value)
            gap = (value - bound) / value.clamp(min=TINY)
            status = graded(gap, budget.tol, ended.finished)
    completed, objective = Completed.apply(problem.values, problem.ridge, problem.known, ended.state)
    completed = completed.to(working_dtype(X))
    figures = {"objective": objective, "bound": bound, "gap": gap, "status": status}
    return unflatten(build_result(Result, budget, ended.history, solution=completed, **figures), shape)


def _check_size(shape: tuple[int, ...], rank: int) -> None:
    *batch, rows, columns = shape
    each = _BYTES_PER_CELL * rows * columns + _BYTES_PER_BLOCK_CELL * (rows + columns) * rank**2
    remedy = "Solve fewer at once. For one large matrix, use MatrixCompletion."
    checks.check_memory(f"Completing X of shape {tuple(shape)}", math.prod(batch) * each, remedy)


def _read_start(given: TensorLike, shape: torch.Size, problem: Problem) -> Tensor:
    start, own = checks.real_tensor("warm_start", given, device=problem.values.device), problem.values.shape[1:]
    checks.same_device(X=problem.values, warm_start=start)
    if start.shape not in (own, shape + own):
        raise InputError(f"warm_start must be completed matrices of shape {(*shape, *own)}, not {tuple(start.shape)}.")
    return flat_batch(start.detach().double(), shape, 2)
