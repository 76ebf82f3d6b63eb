"""Many small positive definite systems at once.

The batch is the *last* axis here: each elimination step is then one long vector operation, which for small matrices
is several times faster on a CPU than a batched LAPACK call. A GPU would launch each step, so it takes Cholesky
factors instead. Neither way fails on a singular matrix, or waits for the host.
"""

from functools import lru_cache

import torch
from torch import Tensor

from torchopt_lab.core.launches import is_host

_ROUNDING_UNITS = 8
"""About what eliminating a small matrix loses from a diagonal entry, in units of the dtype's rounding."""
_RETRIED_DIGITS = 0.6
"""Where that is too little for a Cholesky factor, the diagonal grows by eps to this power for each pivot reached."""
_STEP_NUMBERS = 100_000
"""Launching one step of elimination takes as long as updating so many numbers."""


@lru_cache(maxsize=64)
def triangle(size: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The rows and columns of a packed upper triangle, and each entry's place in it as a (size, size) tensor."""
    with torch.inference_mode(False):
        rows, cols = torch.triu_indices(size, size, device=device)
        places = torch.empty(size, size, dtype=torch.long, device=device)
        places[rows, cols] = places[cols, rows] = torch.arange(len(rows), device=device)
        return rows, cols, places


@lru_cache(maxsize=64)
def _flat_triangle(size: int, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        rows, cols, _ = triangle(size, device)
        return rows * size + cols


@lru_cache(maxsize=64)
def _identity(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.eye(size, dtype=dtype, device=device)


def pack(matrices: Tensor) -> Tensor:
    """Symmetric (k, k, batch) matrices as (k(k+1)/2, batch)."""
    return matrices.flatten(0, 1).index_select(0, _flat_triangle(len(matrices), matrices.device))


def unpack(packed: Tensor, size: int) -> Tensor:
    """The inverse of `pack`. Rows past the triangle are ignored."""
    places = triangle(size, packed.device)[2]
    return packed.index_select(0, places.flatten()).unflatten(0, (size, size))


def _steady_diagonal(matrices: Tensor) -> Tensor:
    """Adds a few units of rounding to each diagonal in place, and returns that amount as the least pivot.

    Being relative to each entry, it ignores the unknowns' units; it makes a singular system give a finite solution.
    """
    info = torch.finfo(matrices.dtype)
    diagonal = matrices.diagonal().T
    least_pivot = (diagonal * (_ROUNDING_UNITS * info.eps)).add_(info.tiny**0.5)
    diagonal.add_(least_pivot)
    return least_pivot


def _steady_factor_(matrices: Tensor) -> Tensor:
    """The Cholesky factors, with the batch first."""
    info, stacked = torch.finfo(matrices.dtype), matrices.permute(2, 0, 1)
    diagonal = stacked.diagonal(0, 1, 2).mul_(1 + _ROUNDING_UNITS * info.eps).add_(info.tiny**0.5)
    # Factoring all twice costs less than a wait to learn whether any failed.
    failed_pivot = torch.linalg.cholesky_ex(stacked).info
    diagonal.addcmul_(diagonal, failed_pivot[:, None], value=info.eps**_RETRIED_DIGITS)
    return torch.linalg.cholesky_ex(stacked).L


def solve_positive_(matrices: Tensor, rhs: Tensor) -> Tensor:
    """Solves (k, k, batch) positive semidefinite systems for (k, batch) right-hand sides.

    It overwrites the matrices, and on a CPU `rhs` too.
    """
    if is_host(matrices.device):
        return solve_by_elimination_(matrices, rhs)
    factor = _steady_factor_(matrices)
    half = torch.linalg.solve_triangular(factor, rhs.T[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0].T


def solve_by_elimination_(matrices: Tensor, rhs: Tensor) -> Tensor:
    """`solve_positive_`, which also leaves the pivots on the diagonals."""
    size = len(matrices)
    least_pivot = _steady_diagonal(matrices)
    multipliers = []
    for j, row in enumerate(matrices.unbind()):
        pivot, beyond = torch.maximum(row[j], least_pivot[j]), row[j + 1 :]
        multipliers.append(beyond / pivot)
        matrices[j + 1 :, j + 1 :].addcmul_(beyond[:, None], multipliers[j], value=-1)
        rhs[j + 1 :].addcmul_(beyond, rhs[j].div_(pivot), value=-1)
    for j in reversed(range(size - 1)):
        rhs[j].sub_((multipliers[j] * rhs[j + 1 :]).sum(0))
    return rhs


def invert_by_cholesky_(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """New inverses with the batch *first*, and the originals' log-determinants."""
    factor = _steady_factor_(matrices)
    half = torch.linalg.solve_triangular(factor, _identity(len(matrices), factor.dtype, factor.device), upper=False)
    return half.mT @ half, 2 * factor.diagonal(0, 1, 2).log().sum(1)


def invert_positive_(matrices: Tensor) -> Tensor:
    """Inverts (k, k, batch) positive definite matrices in place, and returns the originals' log-determinants."""
    if not is_host(matrices.device):
        inverses, log_dets = invert_by_cholesky_(matrices)
        matrices.copy_(inverses.permute(1, 2, 0))
        return log_dets
    pivots = _steady_diagonal(matrices)
    for j, (row, pivot) in enumerate(zip(matrices.unbind(), pivots.unbind(), strict=True)):
        torch.maximum(row[j], pivot, out=pivot)
        column = row.clone()
        scaled = column / pivot
        matrices.addcmul_(column[:, None], scaled, value=-1)
        scaled[j] = pivot.reciprocal().neg_()
        row.copy_(scaled)
        matrices[:, j] = scaled
    matrices.neg_()
    return pivots.log().sum(0)


def invert_all_positive(batches: list[Tensor]) -> list[tuple[Tensor, Tensor]]:
    """Inverses and log-determinants for batches of rising size, which it may overwrite.

    Short batches are padded and inverted with the next larger, since a step of theirs costs less than its launch.
    """
    found: list[tuple[Tensor, Tensor]] = []
    waiting = list(batches)
    while waiting:
        size, joined = len(waiting[-1]), [waiting.pop()]
        while waiting and (size**3 - len(waiting[-1]) ** 3) * waiting[-1].shape[2] < _STEP_NUMBERS * len(waiting[-1]):
            joined.append(waiting.pop())
        if len(joined) == 1:
            found.append((joined[0], invert_positive_(joined[0])))
            continue
        lengths = [own.shape[2] for own in joined]
        padded = joined[0].new_zeros(size, size, sum(lengths))
        padded.diagonal().fill_(1)
        views = [
            part[: len(own), : len(own)].copy_(own) for part, own in zip(padded.split(lengths, 2), joined, strict=True)
        ]
        found += zip(views, invert_positive_(padded).split(lengths), strict=True)
    return found[::-1]
