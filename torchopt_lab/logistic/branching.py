"""Splits nodes on the quadratic model of their fit, compiled. It only proposes: a true fit must close each part.

A node gives up its most useful group, again and again, until the model expects what is left to be pruned. That is the
tail. Each group given up makes a child that chooses it, and is split in turn. With C the inverse Hessian,
dropping column j raises f by w_j^2 / (2 C_jj), and one Gauss-Jordan step on [C, w] gives the new C and w.
"""

from typing import NamedTuple

import numpy as np

from torchopt_lab.core.compiled import Kernel, inner
from torchopt_lab.subset.nodes import CHOSEN, FREE


class Models(NamedTuple):
    """A node's columns stand group by group, and are followed by the intercept's and the padding."""

    roles: np.ndarray
    columns: np.ndarray
    owners: np.ndarray
    """The group of each of `columns`, or -1."""
    weights: np.ndarray
    values: np.ndarray
    hessians: np.ndarray
    inverses: np.ndarray


class Parts(NamedTuple):
    roles: np.ndarray
    starts: np.ndarray
    parents: np.ndarray


class Stack(NamedTuple):
    systems: np.ndarray
    roles: np.ndarray
    values: np.ndarray
    small: np.ndarray
    places: np.ndarray

    @classmethod
    def empty(cls, k: int, size: int, n_groups: int) -> "Stack":
        systems, roles = np.empty((k + 1, size, size + 1)), np.empty((k + 1, n_groups), np.int8)
        return cls(systems, roles, np.empty(k + 1), np.empty((size, size + 1)), np.empty(size, np.int64))


@Kernel
def branch(models: Models, parts: Parts, stack: Stack, k: int, cutoff: float, margin: float, most: int) -> int:
    """Writes the tails and the leaves, at most `most` + k + 2 for each node, and returns their number.

    A tail must be expected to pass `cutoff` by `margin` of the way there.
    """
    systems, roles, values, small, places = stack
    size, n_groups, count = models.columns.shape[1], models.roles.shape[1], 0
    for node in range(len(models.values)):
        owners, first, level, room, must_split = models.owners[node], count, 0, k, True
        for group in range(n_groups):
            roles[0, group] = models.roles[node, group]
            room -= roles[0, group] == CHOSEN
        for a in range(size):
            systems[0, a, size] = models.weights[node, a]
            for b in range(size):
                systems[0, a, b] = models.inverses[node, a, b]
        values[0] = models.values[node]
        aim = cutoff + margin * max(cutoff - values[0], 0.0)
        while level >= 0:
            system, own = systems[level], roles[level]
            best, start, end, loss, n_free = -1, 0, 0, 0.0, 0
            if level < room:
                best, start, end, loss, n_free = _most_useful(system, owners, own, small)
            is_leaf = n_free <= room - level
            if not is_leaf and (must_split or (values[level] < aim and count - first < most)):
                for group in range(n_groups):
                    roles[level + 1, group] = own[group]
                roles[level + 1, best], values[level + 1], own[best] = CHOSEN, values[level], 0
                for a in range(size):
                    for b in range(size + 1):
                        systems[level + 1, a, b] = system[a, b]
                for j in range(start, end):
                    _pivot(system, j, size)
                values[level] += loss
                level, must_split = level + 1, False
                continue
            kept = 0
            for group in range(n_groups):
                role = own[group]
                parts.roles[count, group] = (0 if room == level else CHOSEN) if is_leaf and role == FREE else role
            for a in range(size):
                if owners[a] < 0 or parts.roles[count, owners[a]]:
                    places[kept] = a
                    kept += 1
            for a in range(kept):
                small[a, kept] = system[places[a], size]
            if room == level:
                _solve_on(models.hessians[node], models.weights[node], places, kept, small)
            for a in range(kept):
                parts.starts[count, models.columns[node, places[a]]] = small[a, kept]
            parts.parents[count] = node
            count, level = count + 1, level - 1
    return count


@inner
def _pivot(system: np.ndarray, j: int, size: int) -> None:
    """Clears column j in the other rows, of `size` + 1 numbers."""
    pivots = system[j]
    for a in range(size):
        row = system[a]
        ratio = row[j] / pivots[j] if a != j and pivots[j] > 0 else 0.0
        for b in range(size + 1 if ratio else 0):
            row[b] -= ratio * pivots[b]


@inner
def _solve(small: np.ndarray, size: int) -> None:
    """The last column becomes the solution."""
    for j in range(size):
        _pivot(small, j, size)
    for j in range(size):
        small[j, size] = small[j, size] / small[j, j] if small[j, j] > 0 else 0.0


@inner
def _solve_on(hessian: np.ndarray, weights: np.ndarray, places: np.ndarray, size: int, small: np.ndarray) -> None:
    """The model's minimum on a few of its columns."""
    for a in range(size):
        total = 0.0
        for b in range(len(weights)):
            total += hessian[places[a], b] * weights[b]
        small[a, size] = total
        for b in range(size):
            small[a, b] = hessian[places[a], places[b]]
    _solve(small, size)


@inner
def _most_useful(
    system: np.ndarray, owners: np.ndarray, roles: np.ndarray, small: np.ndarray
) -> tuple[int, int, int, float, int]:
    """The free group that is dearest to drop, its columns' start and end, that cost, and how many groups are free."""
    size, start, n_free, best, best_start, best_end, most = len(owners), 0, 0, -1, 0, 0, 0.0
    while owners[start] >= 0:
        end = start + 1
        while owners[end] == owners[start]:
            end += 1
        if roles[owners[start]] == FREE:
            width, loss = end - start, 0.0
            for a in range(width):
                small[a, width] = system[start + a, size]
                for b in range(width):
                    small[a, b] = system[start + a, start + b]
            _solve(small, width)
            for a in range(width):
                loss += small[a, width] * system[start + a, size] / 2
            if best < 0 or loss > most:
                best, best_start, best_end, most = owners[start], start, end, loss
            n_free += 1
        start = end
    return best, best_start, best_end, most, n_free
