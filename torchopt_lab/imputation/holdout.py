"""Known cells to hide for scoring, shaped like the table's own gaps: scattered ones would flatter the fills."""

import numpy as np

_MOST_ROWS, _ROW_SHARE = 5000, 0.5
_CANDIDATES, _ROUNDS = 6, 4
_COLUMN_EXCESS = 2.0
"""No column loses more than this many times the share that was asked for."""
_LEAST_CELLS = 100
"""A column with few gaps or none is still scored on so many cells, within its share."""
_MOST_SHIFTS = 30


def like_rows(holes: np.ndarray, share: float, generator: np.random.Generator) -> np.ndarray:
    """Each chosen row takes the gaps of another. It is chosen for having few gaps besides those."""
    held, known = np.zeros_like(holes), (~holes).sum(0)
    is_free = (~holes).sum(1) > 0
    donors = np.flatnonzero(holes.any(1) & is_free)
    room = min(int(_ROW_SHARE * is_free.sum()), _MOST_ROWS)
    quota, caps = share * known.sum(), np.minimum(_COLUMN_EXCESS * share * known, known / 2)
    for _ in range(_ROUNDS if len(donors) and room else 0):
        gaps, free = holes[generator.choice(donors, room // _ROUNDS + 1)], np.flatnonzero(is_free)
        if not len(free):
            break
        candidates = generator.choice(free, (len(gaps), _CANDIDATES))
        theirs = holes[candidates]
        adds_some = (gaps[:, None] & ~theirs).any(2)
        misfit = np.where(adds_some, (theirs & ~gaps[:, None]).sum(2), holes.shape[1])
        rows = candidates[np.arange(len(gaps)), misfit.argmin(1)]
        first = np.sort(np.unique(rows, return_index=True)[1])
        rows, gaps = rows[first], gaps[first]
        new = gaps & ~holes[rows]
        totals = held.sum(0) + new.cumsum(0)
        fits = new.any(1) & ~(gaps | holes[rows]).all(1) & ~(new & (totals > caps)).any(1) & (totals.sum(1) <= quota)
        held[rows[fits]], is_free[rows[fits]] = new[fits], False
    return _with_single_cells(held, holes, is_free, share, generator)


def like_stretches(holes: np.ndarray, share: float, generator: np.random.Generator) -> np.ndarray:
    """For rows in order of time: the table's own gaps, moved to other times. Gaps that start together stay together."""
    held, count, known = np.zeros_like(holes), len(holes), (~holes).sum(0)
    quota, caps = share * known.sum(), np.minimum(_COLUMN_EXCESS * share * known, known / 2)
    starts = np.maximum.accumulate(np.where(holes, 0, np.arange(1, count + 1)[:, None]))
    for _ in range(_MOST_SHIFTS if holes.any() and share else 0):
        wanted = (quota - held.sum()) / holes.sum()
        gaps = holes & (generator.random(count + 1) < max(wanted, not held.any() and holes.sum() < 2 * quota))[starts]
        # Of a few shifts, the one that runs least into other gaps.
        shifts = generator.integers(1, max(count, 2), _CANDIDATES)
        moved = min((np.roll(gaps, shift, 0) for shift in shifts), key=lambda own: (own & (holes | held)).sum())
        more = held | (moved & ~holes)
        held = np.where((more.sum(0) <= caps) | (~held.any(0) & (more.sum(0) <= known / 2)), more, held)
        if held.sum() >= 0.8 * quota:
            break
    return _with_single_cells(held, holes, ~(held | holes).any(1), share, generator)


def _with_single_cells(
    held: np.ndarray, holes: np.ndarray, is_free: np.ndarray, share: float, generator: np.random.Generator
) -> np.ndarray:
    """One cell in a row for the columns that are not scored yet, as long as there are rows."""
    known, rows = (~holes).sum(0), generator.permutation(np.flatnonzero(is_free))[:_MOST_ROWS]
    wanted = np.where(held.any(0), 0, np.minimum(share * known, _LEAST_CELLS).astype(int))
    columns = generator.permutation(np.repeat(np.arange(len(known)), wanted))
    if not len(rows):
        return held
    # A wide table has too few rows to give each cell its own.
    rows = np.resize(rows, min(len(columns), len(rows) * max(int(share * holes.shape[1]), 1)))
    columns = columns[: len(rows)]
    held[rows, columns] = ~holes[rows, columns] & (((~holes[rows]).sum(1) > 1) | (holes.shape[1] == 1))
    return held
