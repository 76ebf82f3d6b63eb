"""The matrix C, as its trace and its off-diagonal part D: dense with a batch dimension, or one sparse matrix."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape, flat_batch
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.launches import HOST, moved_together
from torchopt_lab.core.sparse import csr, is_sparse, times
from torchopt_lab.core.types import MatrixLike, TensorLike
from torchopt_lab.linalg.symmetry import symmetric_part, symmetric_values

CHUNK = 2**21
"""The most numbers in a temporary array: 16 MB."""

_GAP_FLOOR = 1e-3
"""Of the total weight. With an optimum of zero, a gap relative to the objective alone could never close."""


class Inputs(NamedTuple):
    values: Tensor
    """In float64, with their gradient: (batch, n, n), or those at `pattern`."""
    pattern: Tensor | None
    order: int
    batch: torch.Size
    dtype: torch.dtype


def read_inputs(C: MatrixLike) -> Inputs:
    C = checks.sparse_matrix("C", C) if is_sparse(C) else checks.as_tensor("C", C)
    if C.ndim < 2 or C.shape[-1] != C.shape[-2] or C.shape[-1] == 0:
        raise InputError(f"C must be a square matrix or a batch of them, but its shape is {tuple(C.shape)}.")
    order, batch = C.shape[-1], batch_shape(C=(C, 2))
    if not C.is_sparse:
        checks.check_memory("A dense C", 8 * 5 * C.numel(), "Pass a sparse matrix, or solve fewer items at once.")
        C = checks.real_tensor("C", C)
        return Inputs(flat_batch(symmetric_part("C", C), batch, 2), None, order, batch, C.dtype)
    check_size("C", order, 24)
    keys, values = symmetric_values("C", C)
    return Inputs(values, torch.stack([keys // order, keys % order]), order, batch, C.dtype)


def read_factor(name: str, V: TensorLike, inputs: Inputs) -> Tensor:
    V = checks.real_tensor(name, V, device=inputs.values.device).detach()
    if V.ndim < 2 or V.shape[:-1] not in ((inputs.order,), (*inputs.batch, inputs.order)) or V.shape[-1] == 0:
        raise InputError(f"{name} must have a row for each of C's {inputs.order}, but its shape is {tuple(V.shape)}.")
    return flat_batch(V.to(inputs.values), inputs.batch, 2)


def check_size(what: str, rows: int, columns: int) -> None:
    checks.check_memory(f"{what}, with {rows:,} vertices,", 8 * 10 * rows * columns, "Use a smaller graph or rank.")


def unit_rows_(V: Tensor) -> Tensor:
    return V.div_(torch.linalg.vector_norm(V, dim=-1, keepdim=True).clamp_(min=1e-150))


def row_dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


def total(columns: Tensor) -> Tensor:
    return columns.sum((1, 2))


class Costs:
    """Factors are (batch, n, k), and a number for each vertex is (batch, n, 1)."""

    def __init__(self, inputs: Inputs) -> None:
        values, self.order, self._pattern = inputs.values.detach(), inputs.order, inputs.pattern
        self._inputs = inputs
        self.entries: tuple[Tensor, Tensor, Tensor] | None = None
        """The rows, columns and values of a sparse D."""
        if inputs.pattern is None:
            self.diagonal = values.diagonal(dim1=1, dim2=2)[..., None]
            self.matrix = values - self.diagonal[..., 0].diag_embed()
            self.radii = self.matrix.abs().sum(-1, keepdim=True)
        else:
            rows, cols = inputs.pattern
            zeros, off = values.new_zeros(self.order), (rows != cols) & (values != 0)
            self.diagonal = zeros.index_add(0, rows, values * (rows == cols)).view(1, -1, 1)
            self.entries = rows[off], cols[off], values[off]
            self.matrix = csr(*self.entries, (self.order, self.order))
            self.radii = zeros.index_add(0, rows[off], values[off].abs()).view(1, -1, 1)
        self.trace, self.weight = total(self.diagonal), total(self.radii)
        self.isolated = self.radii == 0
        self.metric = self.radii.masked_fill(self.isolated, 1.0)
        """The sums of |D| by row, which make every vertex count alike, but 1 where there is nothing to sum."""

    def on_host(self) -> "Costs":
        values, pattern = moved_together((self._inputs.values.detach(), self._pattern), HOST)
        return Costs(self._inputs._replace(values=values, pattern=pattern))

    def times(self, V: Tensor) -> Tensor:
        if self.entries is None:
            return self.matrix.bmm(V)
        return self.matrix.mv(V.flatten()).view_as(V) if V.shape[-1] == 1 else times(self.matrix, V[0])[None]

    def size(self, objective: Tensor) -> Tensor:
        """What a gap is relative to."""
        return torch.maximum(objective.abs(), _GAP_FLOOR * self.weight).clamp(min=torch.finfo(objective.dtype).tiny)

    def gap(self, objective: Tensor, bound: Tensor) -> Tensor:
        return (bound - objective).clamp(min=0) / self.size(objective)

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        """left right', at C's stored entries only."""
        if self._pattern is None:
            return left.bmm(right.mT)
        chunks = self._pattern.split(max(CHUNK // left.shape[-1], 1), 1)
        return torch.cat([(left[0, rows] * right[0, cols]).sum(1) for rows, cols in chunks])
