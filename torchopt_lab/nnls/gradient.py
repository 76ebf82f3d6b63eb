"""The implicit gradient of the solution, with its support held fixed, and the envelope gradient of the objective."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.autograd import Refit, backward_rule
from torchopt_lab.core.errors import LimitWarning
from torchopt_lab.core.precision import TINY
from torchopt_lab.linalg import newton_steps
from torchopt_lab.nnls import normal_equations
from torchopt_lab.nnls.matrices import Dense, Matrix
from torchopt_lab.nnls.problem import Problem

_STEPS = (50, 200, 800, 3200)
"""Conjugate gradients start again with more steps, until the residual is within `_ACCURACY`."""
_ACCURACY = 1e-9
"""Relative to the right-hand side."""
_BLOCK_CELLS = 2**22
"""The most numbers in a temporary: 32 MB."""


class Solved(NamedTuple):
    problem: Problem[Any]
    scale: Tensor
    """The columns' lengths, with 1 for a zero column."""
    x: Tensor
    """In the user's units, as is the objective."""
    objective: Tensor
    free: Tensor
    entries: Tensor | None
    """The indices (2, nnz) of a sparse A."""


class Solution(torch.autograd.Function):
    """`A` is dense (N or 1, m, n), or the stored values of a sparse matrix."""

    @staticmethod
    def forward(ctx: Any, A: Tensor, b: Tensor, ridge: Tensor, solved: Solved) -> tuple[Tensor, Tensor]:
        ctx.solved, ctx.height = solved, b.shape[1]
        ctx.refit = Refit(partial(_on_the_support, solved), (A, b, ridge))
        return solved.x.clone(), solved.objective.clone()

    @staticmethod
    @backward_rule
    def backward(ctx: Any, incoming: Tensor, of_objective: Tensor) -> tuple[Tensor | None, Tensor, Tensor | None, None]:
        problem, scale, x, _, free, entries = ctx.solved
        matrix, of_objective = problem.matrix, of_objective.unsqueeze(1)
        adjoint = _adjoint(matrix, free, incoming / scale)
        residual = (problem.b * problem.size.unsqueeze(1) - matrix.times(x * scale))[:, : ctx.height]
        of_b = matrix.times(adjoint)[:, : ctx.height] + of_objective * residual
        adjoint = adjoint / scale
        of_A = of_ridge = None
        if ctx.needs_input_grad[0]:
            left, right = torch.stack([residual, -of_b], 1), torch.stack([adjoint, x], 1)
            if entries is not None or len(scale) == 1:
                left, right = left.flatten(0, 1)[None], right.flatten(0, 1)[None]
            of_A = left.mT @ right if entries is None else _at_entries(left[0], right[0], entries)
        if ctx.needs_input_grad[2]:
            of_ridge = ((of_objective * x / 2 - adjoint) * x).sum(1)
        return of_A, of_b, of_ridge, None


def _on_the_support(solved: Solved, A: Tensor, b: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    (count, size), free = solved.x.shape, solved.free
    newton_steps.check_size(count, size)
    if solved.entries is not None:
        checks.check_memory("A second or forward derivative", 64 * b.shape[1] * size, "Use backward.")
        A = A.new_zeros(b.shape[1], size).index_put(tuple(solved.entries), A)
    A, b = A.double(), b.double()[:, None]
    gram = (A.mT @ A + ridge[..., None, None] * torch.eye(size, device=A.device)) * (free[:, None] & free[..., None])

    def linearised(x: Tensor) -> tuple[Tensor, Tensor]:
        return (((x[:, None] @ A.mT - b) @ A)[:, 0] + ridge[..., None] * x) * free, gram

    x = newton_steps.newton_steps(linearised, solved.x, newton_steps.LINEAR)
    return x, ((x[:, None] @ A.mT - b).square().sum((1, 2)) + ridge * x.square().sum(1)) / 2


def _at_entries(left: Tensor, right: Tensor, entries: Tensor) -> Tensor:
    blocks = entries.split(max(_BLOCK_CELLS // len(left), 1), 1)
    return torch.cat([(left[:, rows] * right[:, cols]).sum(0) for rows, cols in blocks])


def _adjoint(matrix: Matrix, free: Tensor, rhs: Tensor) -> Tensor:
    if isinstance(matrix, Dense):
        adjoint, trusted = normal_equations.by_cholesky(matrix, free, rhs)
        if len(hard := (~trusted).nonzero()[:, 0]):
            adjoint[hard] = normal_equations.by_pseudoinverse(matrix.items(hard), free[hard], rhs[hard])
        return adjoint
    rhs = rhs * free
    adjoint, left, size = torch.zeros_like(rhs), rhs, rhs.norm(dim=1, keepdim=True).clamp_(min=TINY)
    for steps in _STEPS:
        trial = adjoint + normal_equations.by_conjugate_gradients(matrix, free, left, steps)
        trial_left = rhs - matrix.normal(trial) * free
        better = trial_left.norm(dim=1, keepdim=True) < left.norm(dim=1, keepdim=True)
        adjoint, left = torch.where(better, trial, adjoint), torch.where(better, trial_left, left)
        if (left.norm(dim=1, keepdim=True) <= _ACCURACY * size).all():
            return adjoint
    warnings.warn(
        "NNLS: the gradient is approximate, since the columns in use are dependent or nearly so. Give a ridge.",
        LimitWarning,
        stacklevel=2,
    )
    return adjoint
