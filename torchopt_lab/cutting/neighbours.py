"""Finding integer points that the cuts do not yet rule out, without asking the master."""

import numpy as np

from torchopt_lab.cutting.cuts import Cuts
from torchopt_lab.cutting.domain import FEASIBILITY, Region

_MOVES = 64
"""How many variables are tried in each direction."""
_BLOCK = 12


def open_neighbours(
    region: Region, cuts: Cuts, walls: Cuts, centres: np.ndarray, cutoff: float, count: int
) -> np.ndarray:
    """Up to `count` new points where every cut is below `cutoff`, lowest first.

    Each is a centre with one variable raised by 1, one lowered by 1, or both.
    """
    known = {point.tobytes() for point in cuts.points}
    # The last column stands for "no move".
    slopes = np.pad(cuts.slopes, ((0, 0), (0, 1)))
    barriers = np.pad(np.concatenate([region.rows, walls.slopes]), ((0, 0), (0, 1)))
    found: list[tuple[float, np.ndarray]] = []
    for centre in centres:
        heights = cuts.at(centre)
        order = np.argsort(-heights)
        own = slopes[order[0]]
        ups, downs = _best(centre < region.upper, own), _best(centre > region.lower, -own)
        up, down = np.repeat(ups, len(downs)), np.tile(downs, len(ups))
        if len(barriers):
            excess = np.concatenate([region.rows @ centre - region.limits, walls.at(centre)])
            allowed = FEASIBILITY * np.abs(barriers).max(1) - excess
            keep = (barriers[:, up] - barriers[:, down] <= allowed[:, None]).all(0)
            up, down = up[keep], down[keep]
        model, start, length = np.full(len(up), -np.inf), 0, 1
        # The cuts that are highest at the centre rule out most moves, so the rest see few.
        while start < len(order) and len(up):
            block = order[start : start + length]
            rows = slopes[block]
            model = np.maximum(model, (heights[block, None] + rows[:, up] - rows[:, down]).max(0))
            keep = model < cutoff
            up, down, model = up[keep], down[keep], model[keep]
            start, length = start + length, _BLOCK * length
        for k in np.argsort(model)[:count]:
            moved = np.append(centre, 0.0)
            moved[up[k]] += 1
            moved[down[k]] -= 1
            if (key := moved[:-1].tobytes()) not in known:
                known.add(key)
                found.append((model[k], moved[:-1]))
        if len(found) >= count:
            break
    found.sort(key=lambda pair: pair[0])
    return np.array([point for _, point in found[:count]]).reshape(-1, region.size)


def _best(movable: np.ndarray, rises: np.ndarray) -> np.ndarray:
    places = np.flatnonzero(movable)
    return np.append(places[np.argsort(rises[places])[:_MOVES]], len(movable))
