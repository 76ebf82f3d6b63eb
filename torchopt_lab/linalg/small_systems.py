"""Many small positive definite systems at once.

The batch is the *last* axis here: each elimination step is then one long vector operation, which for small matrices
is several times faster than a batched LAPACK call, never fails and never waits for the host.
"""

from functools import lru_cache

import torch
from torch import Tensor

_ROUNDING_UNITS = 8
"""About what eliminating a small matrix loses from a diagonal entry, in units of the dtype's rounding."""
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


def pack(matrices: Tensor) -> Tensor:
    """Symmetric (k, k, batch) matrices as (k(k+1)/2, batch)."""
    size = len(matrices)
    rows, cols, _ = triangle(size, matrices.device)
    return matrices.flatten(0, 1).index_select(0, rows * size + cols)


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


def solve_positive_(matrices: Tensor, rhs: Tensor) -> Tensor:
    """Solves (k, k, batch) positive semidefinite systems for (k, batch) right-hand sides, overwriting both."""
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


def invert_positive_(matrices: Tensor) -> Tensor:
    """Inverts (k, k, batch) positive definite matrices in place, and returns the originals' log-determinants."""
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
