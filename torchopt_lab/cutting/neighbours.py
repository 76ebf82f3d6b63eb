"""Finding integer points that the cuts do not yet rule out, without asking the master."""

import heapq

import numpy as np

from torchopt_lab.cutting.cuts import Cuts
from torchopt_lab.cutting.domain import FEASIBILITY, Region

_MOVES = 64
"""How many variables are tried in each direction."""
_KEPT = 12
"""How many of one point's neighbours join the search."""


def open_points(
    region: Region, cuts: Cuts, constraint_cuts: Cuts, cutoff: float, count: int, effort: int
) -> np.ndarray:
    """Up to `count` new points where every cut is below `cutoff`, lowest first.

    It searches best first from the points that have cuts, through the neighbours of at most `effort` points.
    """
    moves, whole = _Moves(region, cuts, constraint_cuts), cuts.take(region.whole(cuts.points))
    queue = sorted(zip(whole.values.tolist(), (point.tobytes() for point in whole.points), strict=True))
    seen = {key for _, key in queue}
    found: list[tuple[float, bytes]] = []
    for left in range(effort, 0, -1):
        if not queue or len(found) >= count:
            break
        # A point higher than this would never have its turn.
        ceiling = max(sorted(queue)[left][0], cutoff) if len(queue) > left else np.inf
        for height, point in zip(*moves.lowest(np.frombuffer(heapq.heappop(queue)[1]), ceiling), strict=True):
            if (key := point.tobytes()) not in seen:
                seen.add(key)
                heapq.heappush(queue, (height, key))
                if height < cutoff:
                    found.append((height, key))
    return np.array([np.frombuffer(key) for _, key in sorted(found)[:count]]).reshape(-1, region.size)


class _Moves:
    """Raising one variable by 1, lowering one by 1, or both. An extra last variable stands for "none"."""

    def __init__(self, region: Region, cuts: Cuts, constraint_cuts: Cuts) -> None:
        self.region, origin = region, np.zeros(region.size)
        self.slopes, self.heights = np.pad(cuts.slopes, ((0, 0), (0, 1))), cuts.at(origin)
        self.by_variable = np.ascontiguousarray(self.slopes.T)
        self.constraint_rows = np.pad(np.concatenate([region.rows, constraint_cuts.slopes]), ((0, 0), (0, 1)))
        self.limits = np.concatenate([region.limits, -constraint_cuts.at(origin)]) + FEASIBILITY * np.abs(
            self.constraint_rows
        ).max(1)

    def lowest(self, centre: np.ndarray, ceiling: float) -> tuple[list[float], np.ndarray]:
        """The highest cut at the few best neighbours under `ceiling`, and those neighbours."""
        padded = np.append(centre, 0.0)
        heights = self.heights + self.slopes @ padded
        top = np.argsort(-heights)[:6]
        own = self.slopes[top[0]]
        ups, downs = _best(centre < self.region.upper, own), _best(centre > self.region.lower, -own)

        def highest(rows: np.ndarray, bases: np.ndarray) -> np.ndarray:
            return ((bases[:, None] + rows[:, ups])[:, :, None] - rows[:, None, downs]).max(0, initial=-np.inf)

        # The cuts that are highest at the centre rule out most moves, so the rest see few.
        rough = highest(self.slopes[top], heights[top])
        if len(self.constraint_rows):
            rough[highest(self.constraint_rows, self.constraint_rows @ padded - self.limits) > 0] = np.inf
        rough[ups[:, None] == downs] = np.inf
        first, second = np.nonzero(rough < ceiling)
        up, down = ups[first], downs[second]
        exact = (self.by_variable[up] - self.by_variable[down] + heights).max(1)
        best = np.argsort(exact)[:_KEPT]
        best = best[exact[best] < ceiling]
        points = np.tile(padded, (len(best), 1))
        points[np.arange(len(best)), up[best]] += 1
        points[np.arange(len(best)), down[best]] -= 1
        return exact[best].tolist(), points[:, :-1]


def _best(movable: np.ndarray, rises: np.ndarray) -> np.ndarray:
    places = np.flatnonzero(movable)
    return np.append(places[np.argsort(rises[places])[:_MOVES]], len(movable))
