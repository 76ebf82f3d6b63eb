"""Block-diagonal matrices, each held as one flat vector, so that sums and inner products ignore the blocks."""

from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.linalg.lanczos import tridiagonalise
from torchopt_lab.semidefinite.squaring import lowest_eigenvalues

_MERGED_ORDER = 32
"""Up to this order a call costs more than its arithmetic, so all blocks share one matrix. Its zeros stay exact."""
_LANCZOS_ORDER, _LANCZOS_STEPS = 160, 16
"""Above this order, so many Lanczos steps of O(q^2) estimate the lowest eigenvalue, in place of an O(q^3) solve."""
_RESIDUAL_SHARE = 0.25
"""A Ritz value lies above the lowest eigenvalue, so this share of its residual is taken off."""
_SQUARING_NUMBERS, _SQUARING_ORDER = 2**13, 48
"""Squaring beats LAPACK on a stack of this many numbers, up to this order."""


class Group(NamedTuple):
    """Blocks of one order, side by side from `start`. Order 1 holds all the diagonal blocks' entries."""

    start: int
    blocks: int
    order: int

    @property
    def stop(self) -> int:
        return self.start + self.blocks * self.order**2

    def of(self, flat: Tensor) -> Tensor:
        """A view (..., blocks, order, order)."""
        return self._own(flat).view(*flat.shape[:-1], self.blocks, self.order, self.order)

    def stack(self, flat: Tensor) -> Tensor:
        """The blocks of all the points as (-1, order, order), which the batched kernels take with least ado."""
        return self._own(flat).reshape(-1, self.order, self.order)

    def _own(self, flat: Tensor) -> Tensor:
        return flat if self.blocks * self.order**2 == flat.shape[-1] else flat[..., self.start : self.stop]


class Cone:
    """The layout for blocks of these sizes, negative for a diagonal block, and the algebra on it."""

    def __init__(self, sizes: Sequence[int], device: torch.device, *, merged: bool = False) -> None:
        self.sizes, self.device = tuple(sizes), device
        self.order = sum(map(abs, sizes))
        merged = merged or (self.order <= _MERGED_ORDER and max(sizes) > 1)
        self.groups, corners = self._merge() if merged else self._sort()
        self.width = self.groups[-1].stop
        self._identities = [torch.eye(group.order, dtype=torch.float64, device=device) for group in self.groups]
        places = []
        for size, (corner, stride) in zip(sizes, corners, strict=True):
            line = torch.arange(abs(size), device=device)
            places.append(corner + (line * (stride + 1) if size < 0 else (line[:, None] * stride + line).flatten()))
        self.places = torch.cat(places)
        """Where each entry of the flattened blocks, one block after another, lies in the flat vector."""

    def _merge(self) -> tuple[list[Group], list[tuple[int, int]]]:
        """One group for all, and for each block the place of its first entry and the stride of its rows."""
        corners, row = [], 0
        for size in self.sizes:
            corners.append((row * (self.order + 1), self.order))
            row += abs(size)
        return [Group(0, 1, self.order)], corners

    def _sort(self) -> tuple[list[Group], list[tuple[int, int]]]:
        """Likewise with a group for each order. A diagonal block counts as so many blocks of order 1."""
        counts: Counter[int] = Counter()
        for size in self.sizes:
            counts[max(size, 1)] += max(-size, 1)
        groups: list[Group] = []
        for order, count in counts.items():
            groups.append(Group(groups[-1].stop if groups else 0, count, order))
        free, corners = {group.order: group.start for group in groups}, []
        for size in self.sizes:
            corners.append((free[max(size, 1)], max(size, 0)))
            free[max(size, 1)] += entries_in(size)
        return groups, corners

    def pack(self, entries: Tensor) -> Tensor:
        """From the flattened blocks, one after another, to the flat vector."""
        if len(self.sizes) == 1:
            return entries
        return entries.new_zeros(*entries.shape[:-1], self.width).index_copy(-1, self.places, entries)

    def unpack(self, flat: Tensor) -> list[Tensor]:
        """The blocks: (..., q, q), or (..., q) for a diagonal one."""
        parts = flat.index_select(-1, self.places).split([entries_in(size) for size in self.sizes], -1)
        return [
            part if size < 0 else part.unflatten(-1, (size, size)) for part, size in zip(parts, self.sizes, strict=True)
        ]

    def join(self, stacks: list[Tensor], like: Tensor) -> Tensor:
        """The inverse of taking each group's `stack` of `like`."""
        if len(stacks) == 1:
            return stacks[0].reshape_as(like)
        return torch.cat([stack.reshape(*like.shape[:-1], -1) for stack in stacks], -1)

    def identity(self) -> Tensor:
        flat = torch.zeros(self.width, dtype=torch.float64, device=self.device)
        for group in self.groups:
            group.of(flat).diagonal(dim1=-2, dim2=-1).fill_(1)
        return flat

    def product(self, *flats: Tensor) -> Tensor:
        return self.join([reduce(multiply, map(group.stack, flats)) for group in self.groups], flats[0])

    def symmetric(self, flat: Tensor) -> Tensor:
        stacks = (group.stack(flat) for group in self.groups)
        return self.join([torch.lerp(stack, stack.mT, 0.5) for stack in stacks], flat)

    def inverse_factors(self, flat: Tensor) -> tuple[list[Tensor], Tensor]:
        """Each group's stack of inverse Cholesky factors W, with W P W' = I; and where P is not positive definite."""
        factors, failures = [], []
        for group, identity in zip(self.groups, self._identities, strict=True):
            stack = group.stack(flat)
            if group.order == 1:
                factor, failed = stack.rsqrt(), ~(stack > 0)
            else:
                lower, failed = torch.linalg.cholesky_ex(stack)
                factor = torch.linalg.solve_triangular(lower, identity, upper=False)
            factors.append(factor)
            failures.append(failed.view(*flat.shape[:-1], -1))
        return factors, _side_by_side(failures).any(-1)

    def lowest_eigenvalue(self, inverse_factors: list[Tensor], direction: Tensor) -> Tensor:
        """The lowest eigenvalue of W D W', (..., 1): P + a D is positive definite while a times it exceeds -1."""
        lowest = [
            _low_eigenvalues(factor, group.stack(direction)).view(*direction.shape[:-1], -1)
            for group, factor in zip(self.groups, inverse_factors, strict=True)
        ]
        return _side_by_side(lowest).amin(-1, keepdim=True)


def entries_in(size: int) -> int:
    return -size if size < 0 else size**2


def multiply(left: Tensor, right: Tensor) -> Tensor:
    return left * right if left.shape[-1] == 1 else torch.bmm(left, right)


def _side_by_side(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


def _low_eigenvalues(factor: Tensor, direction: Tensor) -> Tensor:
    order = factor.shape[-1]
    if order == 1:
        return direction * factor.square()
    # An estimate will do, since the caller factorises the new point and backs off if it must.
    if order <= _LANCZOS_ORDER:
        scaled = factor.bmm(direction).bmm(factor.mT)
        if order <= _SQUARING_ORDER and scaled.numel() >= _SQUARING_NUMBERS:
            return lowest_eigenvalues(scaled)
        return torch.linalg.eigvalsh(scaled.nan_to_num_(0, 0, 0))
    start = randomness.normal(randomness.stream(0), (order,), factor).expand(*factor.shape[:-2], 1, order)

    def apply(rows: Tensor) -> Tensor:
        # One by one: a batched product has no fast path for vectors.
        triples = zip(rows[:, 0], factor, direction, strict=True)
        return torch.stack([W.mv(D.mv(W.T.mv(row))) for row, W, D in triples])[:, None]

    alphas, betas = tridiagonalise(apply, start, _LANCZOS_STEPS)
    tridiagonal = alphas.diag_embed() + betas[..., :-1].diag_embed(-1)
    ritz_values, vectors = torch.linalg.eigh(tridiagonal.nan_to_num_(0, 0, 0))
    residual = (betas[..., -1] * vectors[..., -1, 0]).abs()
    return ritz_values[..., 0] - _RESIDUAL_SHARE * residual
