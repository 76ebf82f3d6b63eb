"""Known cells to hide for scoring, shaped like the table's own gaps: scattered ones would flatter the fills."""

import numpy as np

_MOST_ROWS, _ROW_SHARE = 5000, 0.5
_CANDIDATES, _ROUNDS = 6, 4
_COLUMN_EXCESS = 2.0
"""No column loses more than this many times the share that was asked for."""
_LEAST_CELLS = 100
"""A column with few gaps or none is still scored on so many cells, within its share."""
_MOST_SHIFTS = 30
_LEAST_AT_ENDS = 0.25
"""Of a column's gaps. With fewer at the ends of its series, all are moved alike."""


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


def like_stretches(holes: np.ndarray, is_first: np.ndarray, share: float, generator: np.random.Generator) -> np.ndarray:
    """For rows in order of time: the table's own gaps, moved to other times. Gaps that start together stay together."""
    held, count, known = np.zeros_like(holes), len(holes), (~holes).sum(0)
    quota, caps = share * known.sum(), np.minimum(_COLUMN_EXCESS * share * known, known / 2)
    inner = holes.copy()
    for column in range(holes.shape[1]) if share else ():
        at_ends, beside = _ends(holes[:, column], is_first, caps[column], generator)
        if beside.any() and at_ends.sum() >= _LEAST_AT_ENDS * holes[:, column].sum():
            held[:, column], inner[:, column] = beside, holes[:, column] & ~at_ends
            caps[column] = beside.sum() * holes[:, column].sum() / at_ends.sum()
    starts = np.maximum.accumulate(np.where(holes, 0, np.arange(1, count + 1)[:, None]))
    for _ in range(_MOST_SHIFTS if inner.any() and share else 0):
        wanted = (quota - held.sum()) / inner.sum()
        gaps = inner & (generator.random(count + 1) < max(wanted, not held.any() and holes.sum() < 2 * quota))[starts]
        # Of a few shifts, the one that runs least into other gaps.
        shifts = generator.integers(1, max(count, 2), _CANDIDATES)
        moved = min((np.roll(gaps, shift, 0) for shift in shifts), key=lambda own: (own & (holes | held)).sum())
        more = held | (moved & ~holes)
        held = np.where((more.sum(0) <= caps) | (~held.any(0) & (more.sum(0) <= known / 2)), more, held)
        if held.sum() >= 0.8 * quota:
            break
    return _with_single_cells(held, holes, ~(held | holes).any(1), share, generator)


def _ends(
    holes: np.ndarray, is_first: np.ndarray, cap: float, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A column's gaps at the ends of its series, and as many known cells beside them: these too see only one side."""
    firsts, rows = np.flatnonzero(is_first), np.arange(len(holes))
    series, lengths = is_first.cumsum() - 1, np.diff(firsts, append=len(holes))
    earliest = np.minimum.reduceat(np.where(holes, len(holes), rows), firsts)
    latest = np.maximum.reduceat(np.where(holes, -1, rows), firsts)
    has_cells, most = latest >= 0, (latest - earliest + 1) // 3
    leading, trailing = (earliest - firsts) * has_cells, (firsts + lengths - 1 - latest) * has_cells
    at_ends = has_cells[series] & ((rows < earliest[series]) | (rows > latest[series]))
    leading, trailing = (np.minimum(own, most).clip(0) for own in (leading, trailing))
    order = generator.permutation(len(firsts))
    sizes, is_taken = (leading + trailing)[order], np.zeros(len(firsts), bool)
    is_taken[order] = sizes.cumsum() - sizes < cap
    beside = (rows < (earliest + leading)[series]) | (rows > (latest - trailing)[series])
    return at_ends, beside & ~holes & is_taken[series]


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
