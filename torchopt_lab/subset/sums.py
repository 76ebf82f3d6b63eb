"""The one pass over a regression's rows: the means of [X, 0, y], and the Gram matrix about them.

With chunks c of weight w_c, mean m_c and Gram matrix G_c about m_c, and the overall mean m,

    G = sum_c G_c + sum_c w_c (m_c - m)(m_c - m)'.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchopt_lab.core.autograd import worth_halving
from torchopt_lab.core.rows import Rows, Sample

_CHUNK_NUMBERS = 2**18
"""The size of a chunk's centred copy: 2 MB."""
_LEAST_HEIGHT = 512
"""Each chunk updates the whole Gram matrix, so it has at least this many rows however wide X is."""
_HEIGHT_MULTIPLE = 16
"""Even, so that a chunk can be multiplied by halves."""
_NEARLY_CONSTANT = 1e-9
"""A value this close to its column's mean, relatively, suggests a constant column."""
_MEAN_ROUNDING = 256 * torch.finfo(torch.float64).eps
"""The relative error allowed for in a column's mean."""
_LARGEST_MEAN_FRACTION = 0.8
"""If the means make up at most this much of a sum of squares, subtracting them later magnifies errors five times."""


class _Sums:
    """The upper triangle of the chunks' Gram matrices, each about its own mean, so that an offset costs no digits."""

    def __init__(self, width: int, device: torch.device) -> None:
        self.gram = torch.zeros(width + 2, width + 2, dtype=torch.float64, device=device)
        self.weights, self.means = [self.gram.new_zeros(())], [self.gram.new_zeros(width + 2)]


def summed(rows: Rows, width: int, centered: bool, sample: Sample | None) -> tuple[Tensor, Tensor, Tensor]:
    """The weight, the means and the Gram matrix of all processes' rows. A sample is scaled up to stand for all."""
    height = max(_CHUNK_NUMBERS // (width + 2) // _HEIGHT_MULTIPLE * _HEIGHT_MULTIPLE, _LEAST_HEIGHT)
    sums = None
    if sample is None and len(rows.tensors) == 2 and rows.own > 4 * height:
        sums = _without_copying(rows.chunks(2 * height), _Sums(width, rows.device), centered)
    if sums is None:
        sums = _Sums(width, rows.device)
        for chunk in rows.chunks(height, sample):
            weight, mean, table = centered_table(chunk, centered, 1.0 if sample is None else rows.total / sample.size)
            _add_upper_(sums.gram, table)
            sums.weights.append(weight)
            sums.means.append(mean)
    gram = sums.gram.triu() + sums.gram.triu(1).T
    each, centres = torch.stack(sums.weights), torch.stack(sums.means)
    weight = rows.reduce(each.sum())
    mean = rows.reduce((each[:, None] * centres).sum(0)) / weight
    apart = (centres - mean) * each.sqrt()[:, None]
    return weight, mean, rows.reduce(gram.addmm_(apart.T, apart))


def _without_copying(chunks: Iterable[list[Tensor]], sums: _Sums, centered: bool) -> _Sums | None:
    """Takes the means out after the products. None if some column's mean is large enough for that to cost digits."""
    of_X = sums.gram[:-2, :-2]

    def mean_squares() -> Tensor | None:
        scaled = torch.stack(sums.means)[:, :-2] * torch.stack(sums.weights).sqrt()[:, None]
        return scaled.T @ scaled if (scaled.square().sum(0) <= _LARGEST_MEAN_FRACTION * of_X.diagonal()).all() else None

    for chunk in chunks:
        X, y = (part.double() for part in chunk)
        level = y.mean() * centered
        sides = torch.stack([torch.full_like(y, centered / len(y)), y - level])
        if worth_halving(X, 0):
            mean, overlap = sides.unflatten(1, (2, -1)).transpose(0, 1).bmm(X.unflatten(0, (2, -1))).sum(0)
        else:
            mean, overlap = sides @ X
        _add_upper_(of_X, X)
        sums.gram[:-2, -1] += overlap - mean * sides[1].sum()
        sums.gram[-1, -1] += sides[1] @ sides[1]
        sums.weights.append(y.new_full((), len(y)))
        sums.means.append(torch.cat([mean, mean.new_zeros(1), level[None]]))
        if len(sums.means) == 2 and mean_squares() is None:
            return None
    if (surplus := mean_squares()) is None:
        return None
    of_X -= surplus
    return sums


def centered_table(chunk: list[Tensor], centered: bool, factor: float) -> tuple[Tensor, Tensor, Tensor]:
    """A chunk's weight, its means, and [X, 0, y] about them with each row scaled by the root of its weight."""
    X, y, *given = (part.double() for part in chunk)
    weights = (given[0] if given else torch.ones_like(y)) * factor
    weight, table = weights.sum(), X.new_empty(len(X), X.shape[1] + 2)
    means = table.new_zeros(table.shape[1])
    if centered:
        fractions = weights / weight.clamp(min=torch.finfo(X.dtype).tiny)
        means[:-2], means[-1] = fractions @ X, fractions @ y
    torch.sub(X, means[:-2], out=table[:, :-2])
    table[:, -2], table[:, -1] = 0, y - means[-1]
    # A long sum drifts, so a constant column would seem to vary. One row shows whether there may be such a column.
    if centered and (table[weights.argmax()[None] if given else 0].abs() < _NEARLY_CONSTANT * means.abs()).any():
        rest = fractions @ table
        table -= rest
        means += rest
    if given or factor != 1:
        table.mul_(weights.sqrt()[:, None])
    return weight, means, table


def _add_upper_(gram: Tensor, table: Tensor) -> None:
    """Adds table' table to the upper triangle, and to only part of the lower."""
    if not worth_halving(table, 0):
        gram.addmm_(table.T, table)
        return
    halves = table.unflatten(0, (2, -1))
    edge = table.shape[1] // 16 * 8  # Half the columns, rounded down to a multiple of eight.
    gram[:edge] += (halves.mT @ halves[..., :edge]).sum(0).T
    gram[edge:, edge:] += (halves[..., edge:].mT @ halves[..., edge:]).sum(0)


def is_constant(squares: Tensor, means: Tensor, weight: Tensor) -> Tensor:
    """Columns that vary only by the rounding of their mean."""
    return squares <= weight * (_MEAN_ROUNDING * means).square()
