"""The Schur complement M_jk = tr(A_j X A_k Z) of sparse constraints, by the cheapest formula for each block."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.sparse import coo, csr, times
from torchopt_lab.semidefinite.cone import Group

CHUNK = 2**21
"""The most numbers in a temporary array."""
_TOUCH, _CALLS = 40, 5e6
"""The cost model, in operations of a matrix product: touching one number in memory, and making a few calls."""
_MOST_FILL = 16
"""A dense copy of sparse entries may be this many times their number, however large that is."""
_ARRAYS_PER_CHUNK, _LEAST_ROWS = 8, 32
"""`_by_rows` holds several arrays of pairs at once, so each is an eighth of a chunk, but at least 32 rows."""

Term = Callable[[Tensor, Tensor, Tensor], None]
"""Adds its blocks' contribution to M (m, m), given flat X and Z."""


class Entries(NamedTuple):
    """The constraints' entries, both triangles, sorted by constraint."""

    constraint: Tensor
    place: Tensor
    value: Tensor

    def within(self, group: Group) -> "Entries":
        inside = ((self.place >= group.start) & (self.place < group.stop)).nonzero()[:, 0]
        return Entries(self.constraint[inside], self.place[inside] - group.start, self.value[inside])


def dense_schur(A: Tensor, X: Tensor, Z: Tensor) -> Tensor:
    """(s, t, t) from a stack of t constraints each, (s, q, q, t), and stacks X and Z (s, q, q)."""
    # With the constraint as the last index, each side takes one wide product, and transposing moves whole runs.
    size, order, _, count = A.shape
    half = X.bmm(A.view(size, order, -1)).view_as(A).transpose(1, 2).reshape(size, order, -1)
    return A.view(size, -1, count).mT.bmm(Z.bmm(half).view(size, -1, count))


def plan(entries: Entries, group: Group, count: int) -> list[Term]:
    """The terms of one group, for `count` constraints."""
    own, order = entries.within(group), group.order
    if not len(own.value):
        return []
    if order == 1:
        return [_diagonal(own, group, count)]
    block = own.place // order**2
    # A piece is one constraint's part in one block.
    pieces, piece = (block * count + own.constraint).unique(return_inverse=True)
    touching = torch.bincount(pieces // count, minlength=group.blocks)
    filled_rows = (own.place // order * count + own.constraint).unique()
    rows = torch.bincount(filled_rows // (count * order))
    most = int(touching.max())
    held = group.blocks * most * max(order**2, most)
    # Each cost is the arithmetic of that formula's products, and the numbers that it touches.
    stacked_cost = group.blocks * most * order**2 * (4 * order + 2 * most) + 3 * _TOUCH * held
    sparse_cost = 3 * _TOUCH * float(rows.double().square().sum()) + _CALLS * group.blocks
    if stacked_cost <= sparse_cost and held <= max(2 * CHUNK, _MOST_FILL * len(own.value)):
        slots = torch.arange(len(pieces), device=pieces.device) - (touching.cumsum(0) - touching)[pieces // count]
        return [_stacked(own, group, count, slots[piece], most)]
    terms = []
    for index, row_count in enumerate(rows.tolist()):
        if row_count:
            single = Group(group.start + index * order**2, 1, order)
            inside = own.within(Group(index * order**2, 1, order))
            product_cost = int(touching[index]) * (2 * order**3 + 4 * _TOUCH * order**2 + 8 * len(inside.value))
            formula = _by_rows if 3 * _TOUCH * row_count**2 <= product_cost else _by_products
            terms.append(formula(inside, single))
    return terms


def _diagonal(own: Entries, group: Group, count: int) -> Term:
    shape = count, group.blocks
    if count * group.blocks <= max(CHUNK // _MOST_FILL, _MOST_FILL * len(own.value)):
        A = coo(torch.stack([own.constraint, own.place]), own.value, shape).to_dense()

        def add_dense(M: Tensor, X: Tensor, Z: Tensor) -> None:
            M.addmm_(A * (group.of(X) * group.of(Z)).flatten(), A.T)

        return add_dense
    by_place = own.place.argsort(stable=True)
    transposed = csr(own.place[by_place], own.constraint[by_place], own.value[by_place], shape[::-1])

    def add(M: Tensor, X: Tensor, Z: Tensor) -> None:
        weights = (group.of(X) * group.of(Z)).flatten()[own.place]
        M.add_((csr(own.constraint, own.place, own.value * weights, shape) @ transposed).to_dense())

    return add


def _stacked(own: Entries, group: Group, count: int, slot: Tensor, most: int) -> Term:
    """Small blocks, all at once, each with a dense copy of only the constraints that touch it."""
    order = group.order
    block = own.place // order**2
    A = own.value.new_zeros(group.blocks, order, order, most)
    A.view(-1, most)[own.place, slot] = own.value
    owners = block.new_zeros(group.blocks, most)
    owners[block, slot] = own.constraint
    targets = (owners[:, :, None] * count + owners[:, None, :]).flatten()

    def add(M: Tensor, X: Tensor, Z: Tensor) -> None:
        M.view(-1).scatter_add_(0, targets, dense_schur(A, group.of(X), group.of(Z)).flatten())

    return add


def _by_rows(own: Entries, block: Group) -> Term:
    """Rows t of A_j and u of A_k, with entries a and numbers i, contribute (a_t . X[i_u]) (a_u . Z[i_t])."""
    order = block.order
    keys, row = (own.constraint * order + own.place // order).unique(return_inverse=True)
    owners, owner = (keys // order).unique(return_inverse=True)
    numbers, total = keys % order, len(keys)
    rows = csr(row, own.place % order, own.value, (total, order))
    by_owner = csr(owner, torch.arange(total, device=keys.device), own.value.new_ones(total), (len(owners), total))
    step = max(CHUNK // _ARRAYS_PER_CHUNK // total, _LEAST_ROWS)

    def add(M: Tensor, X: Tensor, Z: Tensor) -> None:
        with_X, with_Z = times(rows, block.of(X)[0]), times(rows, block.of(Z)[0])
        contribution = M.new_zeros(len(owners), len(owners))
        for start in range(0, total, step):
            part = slice(start, start + step)
            pairs = with_Z[part].T.contiguous().index_select(0, numbers)
            pairs.mul_(with_X.gather(1, numbers[part].expand(total, -1)))
            contribution.index_add_(0, owner[part], times(by_owner, pairs).T.contiguous())
        _add_at(M, owners, contribution)

    return add


def _by_products(own: Entries, block: Group) -> Term:
    """Forms X A_k Z for a few constraints at a time, which pays when they fill many rows."""
    order = block.order
    owners, owner = own.constraint.unique(return_inverse=True)
    A = csr(owner, own.place, own.value, (len(owners), order**2))
    step, chunks = max(CHUNK // order**2, 1), []
    for start in range(0, len(owners), step):
        inside = (owner >= start) & (owner < start + step)
        place, height = own.place[inside], min(step, len(owners) - start) * order
        row = (owner[inside] - start) * order + place // order
        by_row = row.argsort(stable=True)
        chunks.append(csr(row[by_row], place[by_row] % order, own.value[inside][by_row], (height, order)))

    def add(M: Tensor, X: Tensor, Z: Tensor) -> None:
        products = (block.of(X) @ times(chunk, block.of(Z)[0]).view(-1, order, order) for chunk in chunks)
        _add_at(M, owners, torch.cat([times(A, product.flatten(1).T) for product in products], 1))

    return add


def _add_at(M: Tensor, owners: Tensor, contribution: Tensor) -> None:
    if len(owners) == len(M):
        M.add_(contribution)
    else:
        M.index_put_((owners[:, None], owners), contribution, accumulate=True)
