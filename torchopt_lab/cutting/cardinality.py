"""At most k nonzero variables, as linear constraints on 0/1 indicators."""

import numpy as np
from scipy import sparse

from torchopt_lab.core.errors import InputError
from torchopt_lab.cutting.region import Linear, Region


def with_cardinality(region: Region, counted: np.ndarray, most: int) -> Region:
    """The region in which at most `most` of the `counted` columns are nonzero. Its matrices are sparse."""
    if most >= len(counted):
        return region
    # A 0/1 variable is its own indicator.
    binary = (counted < region.integer) & (region.lower[counted] >= 0) & (region.upper[counted] <= 1)
    switched, whole = counted[~binary], region.integer
    added, size = len(switched), region.size + len(switched)
    lower, upper = (side[switched] for side in _implied_bounds(region))
    if not (finite := np.isfinite(lower) & np.isfinite(upper)).all():
        first = switched[~finite][0] - whole
        raise InputError(
            f"cardinality needs finite bounds on both sides of the variables that it counts, but theta[{first}] lacks "
            "one. Give continuous_bounds, as tight as is safe, or leave it out of cardinality_of."
        )

    def moved(columns: np.ndarray) -> np.ndarray:
        return columns + added * (columns >= whole)

    def widened(linear: Linear) -> Linear:
        matrix = sparse.csr_array(linear[0])
        parts = matrix.data, moved(matrix.indices), matrix.indptr
        return sparse.csr_array(parts, shape=(matrix.shape[0], size)), linear[1]

    def links(sign: float, reach: np.ndarray) -> sparse.csr_array:
        """sign * x <= reach * indicator. Where the reach is not positive, the bound says so already."""
        used = np.flatnonzero(reach > 0)
        places = np.tile(np.arange(len(used)), 2), np.concatenate([moved(switched[used]), whole + used])
        return sparse.csr_array((np.append(np.full(len(used), sign), -reach[used]), places), shape=(len(used), size))

    total = np.zeros((1, size))
    total[0, counted[binary]] = total[0, whole : whole + added] = 1
    own, limits = widened(region.at_most)
    rows = sparse.vstack([own, links(1.0, upper), links(-1.0, -lower), sparse.csr_array(total)], "csr")
    limits = np.concatenate([limits, np.zeros(rows.shape[0] - len(limits) - 1), [most]])
    bounds = np.insert(region.lower, whole, np.zeros(added)), np.insert(region.upper, whole, np.ones(added))
    larger = Region(whole + added, *bounds, (rows, limits), widened(region.equal))
    larger.switched = moved(switched)
    return larger


def _implied_bounds(region: Region) -> tuple[np.ndarray, np.ndarray]:
    """The bounds, with each infinite one replaced by the best that a single row implies, as a budget does."""
    at_most, equal = sparse.csr_array(region.at_most[0]), sparse.csr_array(region.equal[0])
    entries = sparse.vstack([at_most, equal, -equal], "coo")
    row, column, weight = entries.row, entries.col, entries.data
    least = weight * np.where(weight > 0, region.lower[column], region.upper[column])
    endless = np.isinf(least)
    least[endless] = 0
    others, endless_others = (np.bincount(row, part, entries.shape[0])[row] - part for part in (least, 1.0 * endless))
    edges = np.where(endless_others > 0, np.inf, region.limits[row] - others) / weight
    lower, upper = np.full(region.size, -np.inf), np.full(region.size, np.inf)
    np.maximum.at(lower, column[weight < 0], edges[weight < 0])
    np.minimum.at(upper, column[weight > 0], edges[weight > 0])
    return np.where(np.isinf(region.lower), lower, region.lower), np.where(np.isinf(region.upper), upper, region.upper)
