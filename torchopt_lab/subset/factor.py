"""Factoring (B, G, m, m) positive definite matrices whose last row and column belong to y.

On a CPU, many tiny matrices are fastest by vector operations along the batch, and the rest by LAPACK.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.launches import is_host
from torchopt_lab.linalg.small_systems import invert_positive_, solve_positive_

_LARGEST_TINY = 24
_LEAST_MANY = 128
"""Vector operations serve at least this many matrices, of order at most `_LARGEST_TINY`."""


def _many_and_tiny(matrices: Tensor) -> bool:
    return matrices.shape[-1] <= _LARGEST_TINY and matrices.shape[1] >= _LEAST_MANY and is_host(matrices.device)


def _batch_last(matrices: Tensor) -> Tensor:
    return matrices.permute(2, 3, 0, 1).clone(memory_format=torch.contiguous_format).flatten(2)


def _pivot_(matrices: Tensor) -> Tensor:
    """Eliminates the first column in place, and returns what remains."""
    below = matrices[..., 1:, :1]
    return matrices[..., 1:, 1:].addcmul_(below, (below / matrices[..., :1, :1]).mT, value=-1)


def eliminate(matrices: Tensor, count: int) -> Tensor:
    """The Schur complement of the first `count` columns. It may overwrite `matrices`."""
    if count == 0 or _many_and_tiny(matrices):
        for _ in range(count):
            matrices = _pivot_(matrices)
        return matrices
    root = torch.linalg.cholesky_ex(matrices[..., :count, :count]).L
    across = torch.linalg.solve_triangular(root, matrices[..., :count, count:], upper=False)
    return torch.sub(matrices[..., count:, count:], across.mT @ across)


def inverse(matrices: Tensor) -> Tensor:
    """Of matrices without a column for y."""
    if _many_and_tiny(matrices) and matrices.numel():
        work = _batch_last(matrices)
        invert_positive_(work)
        return work.unflatten(2, matrices.shape[:2]).permute(2, 3, 0, 1)
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    half = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(matrices).L, identity, upper=False)
    return half.mT @ half


def coefficients(matrices: Tensor, extra: Tensor | None = None) -> Tensor:
    """(B, G, m - 1): the regression of y on the columns, with `extra` added to their diagonal."""
    gram, target = matrices[..., :-1, :-1], matrices[..., :-1, -1:]
    if _many_and_tiny(matrices) and gram.numel():
        work = _batch_last(gram)
        if extra is not None:
            work.diagonal().add_(extra.flatten(0, -2))
        return solve_positive_(work, _batch_last(target)[:, 0]).T.unflatten(0, matrices.shape[:2])
    root = torch.linalg.cholesky_ex(gram if extra is None else gram + extra.diag_embed()).L
    return torch.cholesky_solve(target, root)[..., 0]


class Regressions(NamedTuple):
    """The regressions of y on all the columns."""

    weights: Tensor
    fits: Tensor
    """(B, G): what is left of y."""
    losses: Tensor
    """How much more would be left without each column."""


def regressions(matrices: Tensor) -> Regressions:
    weights = coefficients(matrices)
    fits = matrices[..., -1, -1] - (weights * matrices[..., -1, :-1]).sum(-1)
    return Regressions(weights, fits, weights.square() / inverse(matrices[..., :-1, :-1]).diagonal(0, 2, 3))
