"""The linear map X -> (A_k . X), dense with a batch dimension or sparse and shared by the batch."""

from typing import Protocol

import torch
from torch import Tensor

from torchopt_lab.linalg.cholesky import retried_cholesky
from torchopt_lab.semidefinite import schur
from torchopt_lab.semidefinite.cone import Cone
from torchopt_lab.semidefinite.schur import Entries

_SHIFTS = tuple(10.0**exponent for exponent in range(-14, -5))
"""Relative shifts of the diagonal, from rounding upwards, for a failed factorisation. Refinement makes up for them."""


class Constraints(Protocol):
    """Points are flat, and come c to a batch item: (batch, c, width). Multipliers are (batch, c, m)."""

    def apply(self, points: Tensor) -> Tensor: ...

    def adjoint(self, multipliers: Tensor) -> Tensor: ...

    def schur(self, X: Tensor, Z: Tensor) -> Tensor:
        """tr(A_j X A_k Z) as (batch, m, m), from X and Z (batch, 1, width)."""

    def gram(self, identity: Tensor) -> Tensor:
        """A_j . A_k, which is `schur` at the identity."""

    def select(self, items: Tensor) -> "Constraints": ...

    def entries(self, item: int) -> Entries: ...

    def outer(self, multipliers: Tensor, points: Tensor) -> Tensor:
        """The gradient of sum_c multipliers . apply(points) in the stored values."""


class DenseConstraints:
    def __init__(self, cone: Cone, values: Tensor, batch: int) -> None:
        """`values` is (batch or 1, m, width)."""
        self._cone, self._shared = cone, len(values) == 1
        self._values = values.expand(batch, -1, -1)
        self._transposed = self._values.mT
        self._stacks = [group.of(self._values).movedim(1, -1).flatten(0, 1).contiguous() for group in cone.groups]

    def apply(self, points: Tensor) -> Tensor:
        return points.bmm(self._transposed)

    def adjoint(self, multipliers: Tensor) -> Tensor:
        return multipliers.bmm(self._values)

    def schur(self, X: Tensor, Z: Tensor) -> Tensor:
        terms, batch = [], X.shape[0]
        for group, A in zip(self._cone.groups, self._stacks, strict=True):
            if group.order == 1:
                columns = A.view(batch, group.blocks, -1)
                terms.append(columns.mT.bmm(columns * (group.stack(X) * group.stack(Z)).view(batch, -1, 1)))
            else:
                term = schur.dense_schur(A, group.stack(X), group.stack(Z))
                terms.append(term if group.blocks == 1 else term.unflatten(0, (batch, -1)).sum(1))
        return sum(terms[1:], terms[0])

    def gram(self, identity: Tensor) -> Tensor:
        return self.apply(self._values)

    def select(self, items: Tensor) -> Constraints:
        return DenseConstraints(self._cone, self._values[:1] if self._shared else self._values[items], len(items))

    def entries(self, item: int) -> Entries:
        values = self._values[item]
        constraint, place = values.nonzero().unbind(1)
        return Entries(constraint, place, values[constraint, place])

    def outer(self, multipliers: Tensor, points: Tensor) -> Tensor:
        if self._shared:
            return (multipliers.flatten(0, 1).T @ points.flatten(0, 1))[None]
        return multipliers.mT @ points


class SparseConstraints:
    def __init__(self, cone: Cone, entries: Entries, count: int) -> None:
        self._entries, self._count, self._width = entries, count, cone.width
        self._terms = [term for group in cone.groups for term in schur.plan(entries, group, count)]

    def apply(self, points: Tensor) -> Tensor:
        return self._multiply(points, self._entries.place, self._entries.constraint, self._count)

    def adjoint(self, multipliers: Tensor) -> Tensor:
        return self._multiply(multipliers, self._entries.constraint, self._entries.place, self._width)

    def _multiply(self, source: Tensor, origins: Tensor, targets: Tensor, size: int) -> Tensor:
        shape = *source.shape[:-1], -1
        terms = source.gather(-1, origins.expand(shape)).mul_(self._entries.value)
        return source.new_zeros(*shape[:-1], size).scatter_add_(-1, targets.expand(shape), terms)

    def schur(self, X: Tensor, Z: Tensor) -> Tensor:
        M = X.new_zeros(len(X), self._count, self._count)
        for item in range(len(X)):
            for add in self._terms:
                add(M[item], X[item, 0], Z[item, 0])
        return M

    def gram(self, identity: Tensor) -> Tensor:
        return self.schur(identity[:1], identity[:1]).expand(len(identity), -1, -1)

    def select(self, items: Tensor) -> Constraints:
        return self

    def entries(self, item: int) -> Entries:
        return self._entries

    def outer(self, multipliers: Tensor, points: Tensor) -> Tensor:
        return (multipliers[..., self._entries.constraint] * points[..., self._entries.place]).sum((0, 1))


class NewtonSystem:
    """A factorised batch of m x m positive semidefinite systems, whose unknowns outside `independent` are zero."""

    def __init__(self, matrix: Tensor, independent: Tensor | None) -> None:
        if independent is not None:
            matrix = torch.where(
                independent & independent.mT, matrix, (~independent[:, 0]).to(matrix.dtype).diag_embed()
            )
        self._kept = independent
        self.factor = retried_cholesky(matrix, _SHIFTS)

    def solve(self, rhs: Tensor) -> Tensor:
        rhs = rhs if self._kept is None else rhs * self._kept
        return torch.cholesky_solve(rhs.mT, self.factor).mT
