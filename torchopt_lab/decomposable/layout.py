"""Where the terms sit: blocks of equal width, and the sparse systems that their supports make."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from torchopt_lab.core import checks
from torchopt_lab.decomposable.terms import Terms

_NARROW_BAND = 32
"""Banded Cholesky serves a band this narrow, or one with at most `_BAND_FILL` cells for each entry."""
_BAND_FILL = 40
"""Beyond that, a general sparse factorisation does less work."""
_USUAL_ROUNDS = 30
"""For the estimate of the cuts' memory."""


class Member(NamedTuple):
    """One `Terms` within a block."""

    group: int
    columns: slice


class Block(NamedTuple):
    """All the terms of one width. Terms lie along the last axis everywhere, which makes the array operations long."""

    support: np.ndarray
    """(k, n)"""
    members: list[Member]


class Layout:
    def __init__(self, groups: Sequence[Terms], size: int) -> None:
        self.size, self.count = size, sum(map(len, groups))
        entries = sum(group.support.size * group.support.shape[1] for group in groups)
        checks.check_memory("The terms' Hessian", 64 * entries, "Split wide terms into narrower ones.")
        self.blocks = _blocks(groups)
        # A cut holds a point, a slope and four numbers. Each is kept, and a solve takes a few dozen rounds.
        cuts = sum(16 * group.support.size + 32 * len(group) for group in groups)
        self.problem_bytes = _USUAL_ROUNDS * cuts + 64 * size + 10_000
        self._coordinates = np.concatenate([block.support for block in self.blocks], axis=None)
        rows = np.concatenate([np.repeat(block.support, len(block.support), 0).ravel() for block in self.blocks])
        cols = np.concatenate([np.tile(block.support, (len(block.support), 1)).ravel() for block in self.blocks])
        self._rows, self._cols = np.append(rows, np.arange(size)), np.append(cols, np.arange(size))
        pattern = self._matrix(np.ones(len(self._rows)))
        self._order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        self._rank = np.argsort(self._order)
        rows, cols = self._rank[self._rows], self._rank[self._cols]
        self._band = int((rows - cols).max()) + 1
        # Chains and grids have a narrow band. A coordinate that many terms share makes it wide and almost empty.
        self._banded = self._band <= _NARROW_BAND or self._band * size <= _BAND_FILL * pattern.nnz
        self._places = np.where(rows >= cols, cols * self._band + rows - cols, size * self._band)

    def scatter(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Adds each block's (k, n) values up by coordinate."""
        return np.bincount(self._coordinates, np.concatenate(parts, axis=None), self.size)

    def factor(self, parts: Sequence[np.ndarray], diagonal: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A solver for the sum of each block's positive semidefinite (k, k, n) matrices and a positive diagonal."""
        entries = np.concatenate([*parts, diagonal], axis=None)
        if not self._banded:
            matrix = self._matrix(entries)
            matrix.setdiag(matrix.diagonal() * (1 + 1e-15))
            return splu(matrix, "COLAMD", 0.0, options={"SymmetricMode": True}).solve
        band = np.bincount(self._places, entries, self.size * self._band + 1)[:-1].reshape(self.size, -1).T
        # Rounding can spoil a pivot once the active cuts outweigh the rest by sixteen digits.
        for lift in (1e-15, 1e-13, 1e-10, 1e-6):
            band[0] *= 1 + lift
            cholesky, failed = lapack.dpbtrf(band, lower=1)
            if not failed:
                break
        return lambda rhs: lapack.dpbtrs(cholesky, rhs[self._order], lower=1)[0][self._rank]

    def _matrix(self, entries: np.ndarray) -> sparse.csc_matrix:
        return sparse.csc_matrix((entries, (self._rows, self._cols)), shape=(self.size, self.size))


def _blocks(groups: Sequence[Terms]) -> list[Block]:
    by_width: dict[int, list[Member]] = {}
    for index, group in enumerate(groups):
        members = by_width.setdefault(group.support.shape[1], [])
        start = members[-1].columns.stop if members else 0
        members.append(Member(index, slice(start, start + len(group))))
    return [
        Block(np.concatenate([groups[member.group].support for member in members]).T.copy(), members)
        for members in by_width.values()
    ]
