"""The compiled algebra of one node of the elimination tree.

For each regression a node is one array. Four rows hold vectors over its free columns. The square below them holds the
Schur complement of those columns, given the chosen ones, under its diagonal, and its Cholesky factor R on and above it.
The code is plain loops, which compile fastest.
"""

from math import inf, sqrt

import numpy as np

from torchopt_lab.core.compiled import ZERO, inner

_OVERLAP, _LENGTH, _Z, _FLOOR, SQUARE = range(5)
"""The rows: c; the Schur complement's diagonal; z = R^-T c; the ridge, below which no pivot can truly be."""
GROUP, EDGE = range(2)
"""The rows of a node's labels: the table's number for each free group, and where its columns begin."""
_OWN_GAIN = 0.3
"""In a group's usefulness, the weight of what it gains alone. It breaks ties among columns that stand in for others."""
_LEAST_PIVOT = 1e-13


@inner
def load(gram: np.ndarray, ridge: np.ndarray, columns: np.ndarray, size: int, total: int, node: np.ndarray) -> float:
    """The node of the first `size` of `columns`, given the others up to `total`. Returns their f."""
    target = len(ridge)
    for a in range(total):
        source = gram[columns[a]]
        node[_OVERLAP, a], node[_LENGTH, a], node[_FLOOR, a] = source[target], source[columns[a]], ridge[columns[a]]
        for b in range(a):
            node[SQUARE + a, b] = source[columns[b]]
    fit = gram[target, target]
    for j in range(total - 1, size - 1, -1):
        fit -= eliminate(node, node, j, ZERO)
    return fit


@inner
def eliminate(parent: np.ndarray, child: np.ndarray, j: int, first: int) -> float:
    """The Schur complement of column j among those before it, from row `first` on. Returns what j gains."""
    inverse, overlap = 1 / max(parent[_LENGTH, j], parent[_FLOOR, j]), parent[_OVERLAP, j]
    pivots = parent[SQUARE + j]
    for b in range(j):
        ratio = pivots[b] * inverse
        child[_OVERLAP, b] = parent[_OVERLAP, b] - ratio * overlap
        child[_LENGTH, b] = parent[_LENGTH, b] - ratio * pivots[b]
        child[_FLOOR, b] = parent[_FLOOR, b]
    for a in range(first, j):
        ratio, old, new = pivots[a] * inverse, parent[SQUARE + a], child[SQUARE + a]
        for b in range(a):
            new[b] = old[b] - ratio * pivots[b]
    return overlap * overlap * inverse


@inner
def rotate(parent: np.ndarray, child: np.ndarray, j: int, carried: np.ndarray) -> None:
    """R and z of the columns before j, given j."""
    height, carried_z = parent[SQUARE + j, j], parent[_Z, j]
    square = height * height
    for i in range(j - 1, -1, -1):
        entry = parent[SQUARE + i, j]
        square += entry * entry
        length = sqrt(square)
        cosine, sine, height, z = height / length, entry / length, length, parent[_Z, i]
        child[_Z, i], carried_z = cosine * z - sine * carried_z, sine * z + cosine * carried_z
        old, new, own = parent[SQUARE + i, i:], child[SQUARE + i, i:], carried[i:]
        own[0] = 0.0
        for b in range(j - i):
            above, below = old[b], own[b]
            new[b], own[b] = cosine * above - sine * below, sine * above + cosine * below


@inner
def factor(node: np.ndarray, size: int) -> bool:
    """R and z from the Schur complement. False if rounding has broken them."""
    for i in range(size):
        row, z = node[SQUARE + i, i:], node[_OVERLAP, i]
        row[0] = node[_LENGTH, i]
        for b in range(1, size - i):
            row[b] = node[SQUARE + i + b, i]
        for t in range(i):
            earlier = node[SQUARE + t, i:]
            entry = earlier[0]
            z -= entry * node[_Z, t]
            for b in range(size - i):
                row[b] -= entry * earlier[b]
        if not row[0] > node[_FLOOR, i] / 2:
            return False
        scale = 1 / sqrt(row[0])
        node[_Z, i] = z * scale
        for b in range(size - i):
            row[b] *= scale
    return True


@inner
def set_bounds(node: np.ndarray, edges: np.ndarray, count: int, factored: bool, bounds: np.ndarray) -> None:
    """The fit of each prefix, from that of none in `bounds[0]`. Without R nothing is known."""
    for group in range(count):
        gain = 0.0 if factored else inf
        for g in range(len(node) if factored else 0):
            for i in range(edges[group], edges[group + 1]):
                gain += node[g, _Z, i] * node[g, _Z, i]
        bounds[group + 1] = bounds[group] - gain


@inner
def first_survivor(
    parent: np.ndarray, j: int, bounds: np.ndarray, cutoff: float, sums: np.ndarray
) -> tuple[int, float]:
    """The first child of child j that is not pruned, and the bound of those before it. It needs no new R."""
    for g in range(len(parent)):
        height = parent[g, SQUARE + j, j]
        sums[2 * g], sums[2 * g + 1] = height * parent[g, _Z, j], height * height
    for a in range(j, 0, -1):
        bound = bounds[a]
        for g in range(len(parent)):
            bound -= sums[2 * g] * sums[2 * g] / sums[2 * g + 1]
            entry = parent[g, SQUARE + a - 1, j]
            sums[2 * g] += entry * parent[g, _Z, a - 1]
            sums[2 * g + 1] += entry * entry
        if bound >= cutoff:
            return a, bound
    return 0, inf


@inner
def pair_gains(node: np.ndarray, a: int, needed: float, gains: np.ndarray) -> bool:
    """What a and each column before it gain together, and a alone in its own place. False if none gains `needed`."""
    for g in range(len(node)):
        own = node[g]
        inverse, overlap, row = 1 / max(own[_LENGTH, a], own[_FLOOR, a]), own[_OVERLAP, a], own[SQUARE + a]
        alone = overlap * overlap * inverse
        if len(node) == 1 and alone <= needed:
            # Nearly every row ends here, with no division.
            hits, lacking = False, needed - alone
            for b in range(a):
                ratio = row[b] * inverse
                left = own[_OVERLAP, b] - ratio * overlap
                hits |= left * left > lacking * (own[_LENGTH, b] - ratio * row[b])
            if not hits:
                return False
        for b in range(a + 1 if g == 0 else 0):
            gains[b] = 0.0
        gains[a] += alone
        for b in range(a):
            ratio = row[b] * inverse
            left = own[_OVERLAP, b] - ratio * overlap
            gains[b] += alone + left * left / max(own[_LENGTH, b] - ratio * row[b], own[_FLOOR, b])
    return True


@inner
def invert(node: np.ndarray, size: int, inverse: np.ndarray) -> None:
    """Of R."""
    for i in range(size - 1, -1, -1):
        row, scale = inverse[i], 1 / node[SQUARE + i, i]
        for b in range(size):
            row[b] = scale if b == i else 0.0
        for t in range(i + 1, size):
            entry, later, own = node[SQUARE + i, t] * scale, inverse[t, t:], row[t:]
            for b in range(size - t):
                own[b] -= entry * later[b]


@inner
def usefulness(node: np.ndarray, start: int, end: int, size: int, inverse: np.ndarray, block: np.ndarray) -> float:
    """What these columns gain on their own, plus what is lost by leaving only them out. Without R, `size` is 0."""
    total, width = 0.0, end - start
    for is_loss in range(2 if size else 1):
        # Both are v' A^-1 v. The block holds A, and v in its last row.
        for a in range(width):
            for b in range(a + 1):
                entry, weight = node[SQUARE + start + a if b < a else _LENGTH, start + b], node[_OVERLAP, start + a]
                if is_loss:
                    entry = weight = 0.0
                    for t in range(size):
                        entry += inverse[start + a, t] * inverse[start + b, t]
                        weight += inverse[start + a, t] * node[_Z, t]
                block[a, b], block[width, a], block[width + 1, a] = entry, weight, _LEAST_PIVOT * abs(entry)
        for j in range(width):
            if block[j, j] > block[width + 1, j]:
                total += block[width, j] * block[width, j] / block[j, j] * (1.0 if is_loss else _OWN_GAIN)
                for a in range(j + 1, width + 1):
                    for b in range(j + 1, min(a + 1, width)):
                        block[a, b] -= block[a, j] * block[b, j] / block[j, j]
    return total


@inner
def reorder(
    node: np.ndarray, labels: np.ndarray, count: int, scores: np.ndarray, copy: np.ndarray, spare: np.ndarray
) -> None:
    """Sorts the groups by their scores, for all the regressions. R is then out of date."""
    size, order, old, sources, filled = labels[EDGE, count], spare[0], spare[1], spare[2], 0
    for group in range(count):
        place, old[group] = group, labels[GROUP, group]
        while place > 0 and scores[order[place - 1]] > scores[group]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = group
    for place in range(count):
        group = order[place]
        labels[GROUP, place], order[place] = old[group], filled
        for column in range(labels[EDGE, group], labels[EDGE, group + 1]):
            sources[filled] = column
            filled += 1
    for place in range(count):
        labels[EDGE, place] = order[place]
    for g in range(len(node)):
        for a in range(SQUARE + size):
            for b in range(size):
                copy[a, b] = node[g, a, b]
        for a in range(size):
            source = sources[a]
            for row in range(SQUARE):
                node[g, row, a] = copy[row, source]
            for b in range(a):
                node[g, SQUARE + a, b] = copy[SQUARE + max(source, sources[b]), min(source, sources[b])]
