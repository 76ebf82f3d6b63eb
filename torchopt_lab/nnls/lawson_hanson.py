"""Lawson and Hanson's active-set method, batched. It works by QR, so dependent columns do not trouble it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.indexing import members
from torchopt_lab.nnls.dual import projected
from torchopt_lab.nnls.matrices import Dense
from torchopt_lab.nnls.problem import UNSEEN_DESCENT, Problem

_LEAST_DESCENT = 4e-16
"""With unit columns and a unit b, a gradient under two roundings is noise."""
_INDEPENDENT_START, _INDEPENDENT = 1e-3, 1e-14
"""The least QR pivots of columns that count as independent: strict for a guess, at rounding for an exchange."""
_WORTH_FITTING = 1e-7
"""A smaller residual is within any useful tolerance already."""
_BLOCK_CELLS = 2**21
"""The most numbers in a temporary: 16 MB."""


class Active(NamedTuple):
    x: Tensor
    barred: Tensor
    """Columns that failed to enter, and may not try again until x moves."""
    settled: Tensor
    """(N, 1): whether x is the least-squares solution on its support."""


def compressed(problem: Problem[Dense]) -> Problem[Dense]:
    """The same minimisers, with no more rows than columns."""
    height, size = problem.matrix.shape
    if height <= size:
        return problem
    basis, triangle = torch.linalg.qr(problem.matrix.columns.mT)
    b = Dense(basis.mT).back(problem.b)
    return Problem(Dense(triangle.mT.contiguous()), b, problem.correlation, problem.size)


def start(problem: Problem[Dense], guess: Tensor) -> Active:
    """Keeps the guess's largest coordinates, for as long as their columns are clearly independent."""
    values, index = guess.topk(max(min(int((guess > 0).sum(1).max()), problem.matrix.shape[0]), 1))
    pivots = _triangle(problem, index, values > 0)[..., :-1].diagonal(dim1=1, dim2=2)
    x = torch.zeros_like(guess).scatter_(1, index, values * (pivots.abs() > _INDEPENDENT_START))
    return Active(x, torch.zeros_like(x, dtype=torch.bool), torch.zeros_like(x[:, :1], dtype=torch.bool))


def advance(problem: Problem[Dense], state: Active, signed: bool) -> tuple[Active, Tensor]:
    """Adds a column to each settled item, and steps towards the solution on its support. Also says which are done."""
    x, barred, settled = state
    free, matrix = x > 0, problem.matrix
    gradient = matrix.back(matrix.times(x).sub_(problem.b))
    descent, newcomer = gradient.masked_fill_(free | barred, 0).min(1, keepdim=True)
    has_room = settled & (free.sum(1, keepdim=True) < matrix.shape[0])
    enters = has_room & (descent < -_LEAST_DESCENT)
    if signed and len(ending := (has_room & ~enters).nonzero()[:, 0]):
        enters[ending], newcomer[ending] = _hidden_descent(problem.items(ending), free[ending], barred[ending])
    entering = torch.zeros_like(free).scatter_(1, newcomer, enters)
    free |= entering

    target, independent = _least_squares(problem, free)
    refused = enters & ~(independent & (target.gather(1, newcomer) > 0))
    blocking = free & ~(target > 0)
    ratios = torch.where(blocking, x / (x - target), 1.0).nan_to_num_(0.0)
    length = ratios.amin(1, keepdim=True)
    moved = torch.lerp(x, target, length).masked_fill_(blocking & (ratios <= length), 0).clamp_(min=0)
    done = settled & ~enters
    stays = refused | done
    state = Active(torch.where(stays, x, moved), (barred | entering) & stays, stays | ~blocking.any(1, keepdim=True))
    return state, done[:, 0]


def _hidden_descent(problem: Problem[Dense], free: Tensor, barred: Tensor) -> tuple[Tensor, Tensor]:
    """Whether a column descends, and which, by a residual without the rounding of a large x whose terms cancel."""
    residual = projected(problem.matrix, free, -problem.b)
    descent, newcomer = problem.matrix.back(residual).masked_fill_(free | barred, 0).min(1, keepdim=True)
    left = residual.norm(dim=1, keepdim=True)
    # Compression took away the part of the unit b that no column reaches.
    length = (left.square() + (1 - problem.b.square().sum(1, keepdim=True)).clamp_(min=0)).sqrt_()
    return (descent < -UNSEEN_DESCENT / 2 * length) & (left > _WORTH_FITTING), newcomer


def _least_squares(problem: Problem[Dense], free: Tensor) -> tuple[Tensor, Tensor]:
    index, real = members(free)
    triangle = _triangle(problem, index, real)
    pivots = triangle[..., :-1].diagonal(dim1=1, dim2=2).add_(~real)
    solution = torch.linalg.solve_triangular(triangle[..., :-1], triangle[..., -1:] * real.unsqueeze(2), upper=True)
    spread = torch.zeros_like(problem.correlation).scatter_(1, index, solution[..., 0])
    return spread, pivots.abs().amin(1, keepdim=True) > _INDEPENDENT


def _triangle(problem: Problem[Dense], index: Tensor, real: Tensor) -> Tensor:
    """[R, Q'b] for each item's columns `index` (N, f), with zero columns for those not `real`, which come last."""
    count, size = index.shape
    step, triangles = max(_BLOCK_CELLS // (size * problem.matrix.shape[0]), 1), []
    for part in (slice(first, first + step) for first in range(0, count, step)):
        columns = problem.matrix.items(part).pick(index[part]) * real[part].unsqueeze(2)
        triangles.append(torch.linalg.qr(torch.cat([columns, problem.b[part].unsqueeze(1)], 1).mT, "r").R[:, :size])
    return torch.cat(triangles)
