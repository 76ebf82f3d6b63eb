"""Tall matrices in whitened coordinates. They are visited in blocks, so the data is never copied whole."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchopt_lab.core.errors import InputError
from torchopt_lab.core.indexing import take_rows
from torchopt_lab.core.precision import ROUNDING
from torchopt_lab.linalg.cholesky import inverse_root, log_determinant

_BLOCK_CELLS = 2**17
"""The numbers in one block of rows: 1 MB, which stays in the cache."""
_SAMPLE_ROWS = 512
"""Enough for the columns' rough sizes."""
_ROUGH_ROWS = 2**15
"""Enough for rough leverage scores."""
_ROUNDS = 4
"""The most repetitions of Cholesky QR."""


class DependentColumns(InputError):
    """The rows lie in a subspace. A caller that knows the columns' names can say why in those."""

    columns: Sequence[int] = ()
    lifted = False

    def cause(self, names: Sequence[str]) -> str:
        tied = [names[column] for column in self.columns]
        if len(tied) == 1:
            return f"{tied[0]} is {'constant' if self.lifted else 'zero'}"
        return f"{', '.join(tied[:12])}{', ...' if len(tied) > 12 else ''} are linearly dependent"


@dataclass(frozen=True)
class WhitenedRows:
    """The float64 rows x' T of `data` (B, n, d), or (1, x - origin)' T if there is an origin. T is upper triangular."""

    data: Tensor
    transform: Tensor
    origin: Tensor | None = None
    rounding: Tensor | float = 0.0
    """(B): about the largest relative error in a squared length. It grows as the data's columns near dependence."""

    @property
    def count(self) -> int:
        return self.data.shape[1]

    @property
    def width(self) -> int:
        return self.transform.shape[-1]

    @property
    def log_det(self) -> Tensor:
        """What to add to the log-determinant of a Gram matrix of these rows, to get that of the data's."""
        return -log_determinant(self.transform)

    @cached_property
    def leverage(self) -> Tensor:
        return self.squared_lengths()

    def times(self, root: Tensor) -> "WhitenedRows":
        return replace(self, transform=self.transform @ root)

    def subset(self, index: Tensor) -> "WhitenedRows":
        return replace(self, data=take_rows(self.data, index))

    def take(self, index: Tensor) -> Tensor:
        """The rows `index` (B, s), as (B, s, width). They are differentiable in the data."""
        return self._columns(take_rows(self.data, index)).mT

    def whole(self) -> Tensor:
        return self._columns(self.data).mT

    def blocks(self) -> Iterator[Tensor]:
        """Consecutive rows, transposed to (B, width, rows), since sums along a short last axis are slow."""
        height = max(_BLOCK_CELLS // (len(self.data) * self.width), 1024)
        return (self._columns(self.data[:, start : start + height]) for start in range(0, self.count, height))

    def squared_lengths(self) -> Tensor:
        """(B, n). For whitened rows these are the leverage scores."""
        return torch.cat([block.square_().sum(1) for block in self.blocks()], 1)

    def gram(self) -> Tensor:
        total = torch.zeros_like(self.transform)
        for block in self.blocks():
            total.baddbmm_(block, block.mT)
        return total

    def _columns(self, block: Tensor) -> Tensor:
        if self.origin is None:
            return torch.bmm(self.transform.mT, block.double().mT)
        return torch.baddbmm(self.transform[:, :1].mT, self.transform[:, 1:].mT, (block - self.origin).mT)


def resolution(dtype: torch.dtype) -> float:
    """The relative size below which a direction of the data is taken for rounding."""
    return 1e-13 if dtype == torch.float64 else 2 * torch.finfo(torch.float32).eps


def whiten(name: str, data: Tensor, *, lifted: bool = False, dtype: torch.dtype | None = None) -> WhitenedRows:
    """Rows with orthonormal columns, by repeated Cholesky QR. `lifted` adds a column of ones before the others.

    Columns that are dependent, at the precision of `dtype` (by default the data's), are refused.
    """
    batch, count, width = data.shape
    if count < width + lifted:
        raise InputError(
            f"{name} has {count} row(s), but {width} columns need at least {width + lifted}. "
            "Add rows or drop columns; if the rows are the columns, transpose it."
        )
    sample = data[:, :: max(count // _SAMPLE_ROWS, 1)].double()
    origin = sample[:, :1] + (sample - sample[:, :1]).mean(1, keepdim=True) if lifted else None
    size = sample.abs().amax(1)
    if not size.all():
        size = torch.maximum(data.amax(1), -data.amin(1)).double()
    size = size.masked_fill(size == 0, 1.0)
    if lifted:
        size = torch.cat([size.new_ones(batch, 1), size], 1)
    rows = WhitenedRows(data, torch.diag_embed(1 / size), origin)
    gram = rows.gram()
    energy = gram.diagonal(dim1=1, dim2=2)[:, int(lifted) :]
    if origin is not None:
        energy = energy + count * (origin[:, 0] / size[:, 1:]).square()
    norms = energy.sqrt() * size[:, int(lifted) :]
    for _ in range(_ROUNDS):
        root, steady = inverse_root(gram)
        rows = rows.times(root)
        # How far rounding each column of the data moves each whitened one.
        sensitivity = torch.linalg.matrix_norm(rows.transform[:, int(lifted) :] * norms.unsqueeze(-1))
        flat = ~(sensitivity * resolution(dtype or data.dtype) < 1) | (energy == 0).any(1)
        if flat.any() or steady.all():
            break
        gram = rows.gram()
    if (refused := flat if flat.any() else ~steady).any():
        item = int(refused.nonzero()[0])
        raise _dependence(name if batch == 1 else f"{name} (batch item {item})", data[item], lifted)
    return replace(rows, rounding=ROUNDING * sensitivity)


def whiten_roughly(name: str, data: Tensor, *, lifted: bool = False) -> WhitenedRows:
    """As `whiten`, but by a sample of the rows if that turns out to stand for them all. It saves a pass."""
    stride = data.shape[1] // _ROUGH_ROWS | 1
    if stride > 2:
        with suppress(InputError):
            sample = whiten(name, data[:, ::stride], lifted=lifted)
            rows = replace(sample, data=data, transform=sample.transform / stride**0.5)
            if (rows.leverage.sum(1) < 1.2 * rows.width).all():
                return rows
    return whiten(name, data, lifted=lifted)


def _dependence(name: str, matrix: Tensor, lifted: bool) -> DependentColumns:
    matrix = (matrix - matrix[:1] if lifted else matrix).double()
    size = matrix.abs().amax(0)
    if size.all():
        matrix = matrix / size
        share = torch.linalg.eigh(matrix.mT @ matrix).eigenvectors[:, 0].abs()
        columns = (share > 1e-3 * share.max()).nonzero()[:, 0].tolist()
    else:
        columns = [int(size.argmin())]
    error = DependentColumns()
    error.columns, error.lifted = columns, lifted
    cause = error.cause([f"column {column}" for column in range(len(size))])
    error.args = (f"The rows of {name} lie in a subspace: {cause}. Drop a column, or add rows outside it.",)
    return error
