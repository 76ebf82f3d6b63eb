"""The lines of a ratings file, and the numbers of their ids."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables.columns import id_labels
from torchopt_lab.files.tables.dates import read_moments
from torchopt_lab.files.tables.labels import Labels, clean_label
from torchopt_lab.files.tables.table import Table


class Ids:
    """Text ids and their numbers, in order of first appearance."""

    def __init__(self, names: Sequence[str] = ()) -> None:
        self._numbers = {name: number for number, name in enumerate(names)}

    def __len__(self) -> int:
        return len(self._numbers)

    def __contains__(self, name: str) -> bool:
        return clean_label(name) in self._numbers

    def number(self, name: str) -> int:
        return self._numbers[clean_label(name)]

    def numbers(self, names: Iterable[str]) -> np.ndarray:
        """Of names that are already clean, with -1 for unknown ones."""
        return np.array([self._numbers.get(name, -1) for name in names], dtype=np.int32)

    def copy(self) -> "Ids":
        return Ids(self.names)

    @property
    def names(self) -> list[str]:
        return list(self._numbers)

    def add(self, labels: Labels) -> np.ndarray:
        """The number of each row's id; new ids get new numbers."""
        if not self._numbers:
            self._numbers = dict(zip(labels.names, range(len(labels.names)), strict=True))
            if len(self._numbers) == len(labels.names):
                return labels.codes.astype(np.int32)
            self._numbers = {}
        numbers = [self._numbers.setdefault(name, len(self._numbers)) for name in labels.names]
        return np.array([*numbers, -1], dtype=np.int32)[labels.codes]

    def look_up(self, labels: Labels) -> np.ndarray:
        """The number of each row's id, or -1."""
        return np.append(self.numbers(labels.names), np.int32(-1))[labels.codes]


@dataclass(frozen=True)
class Ratings:
    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    times: np.ndarray | None = None
    """Numbers that put the lines in order, where a split by time was asked for."""

    def __len__(self) -> int:
        return len(self.values)

    @property
    def keys(self) -> np.ndarray:
        """One number for each pair."""
        return self.rows.astype(np.int64) << 32 | self.cols

    def take(self, which: np.ndarray | slice) -> "Ratings":
        times = None if self.times is None else self.times[which]
        return Ratings(self.rows[which], self.cols[which], self.values[which], times)

    def offsets(self, centering: str, n_rows: int) -> np.ndarray:
        """For each row: zero (`none`), the `mean` of all values, or the `row`'s own mean where it has one."""
        overall = np.full(n_rows, 0.0 if centering == "none" or not len(self) else self.values.mean())
        if centering != "row":
            return overall
        counts = np.bincount(self.rows, minlength=n_rows)
        return np.divide(np.bincount(self.rows, self.values, n_rows), counts, out=overall, where=counts > 0)

    def less(self, offsets: np.ndarray) -> "Ratings":
        return replace(self, values=self.values - offsets[self.rows])

    def merged(self, *, add: bool = False) -> "Ratings":
        """Sorted by row and column. A repeated pair has its latest time, and its mean value or with `add` its sum."""
        if len(self) < 2:
            return self
        # Each key is the row, then the column, then the line's own number: sorting values beats sorting indices.
        col_bits, line_bits = int(self.cols.max()).bit_length(), len(self).bit_length()
        keys = self.rows.astype(np.int64)
        keys <<= col_bits
        keys |= self.cols
        if (keys[1:] > keys[:-1]).all():
            return self
        if int(self.rows.max()).bit_length() + col_bits + line_bits < 64:
            keys <<= line_bits
            keys |= np.arange(len(keys), dtype=np.int32)
            keys.sort()
            order = keys.astype(np.int32)
            order &= (1 << line_bits) - 1
            keys >>= line_bits
        else:
            order = np.argsort(keys, kind="stable").astype(np.int32)
            keys = keys[order]
        values, times = self.values[order], None if self.times is None else self.times[order]
        if (keys[1:] == keys[:-1]).any():
            first = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
            values = np.add.reduceat(values, first) / (1 if add else np.diff(first, append=len(keys)))
            keys, times = keys[first], None if times is None else np.maximum.reduceat(times, first)
        cols = keys.astype(np.int32)
        cols &= (1 << col_bits) - 1
        keys >>= col_bits
        return Ratings(keys.astype(np.int32), cols, values, times)

    def updated(self, new: "Ratings", *, add: bool = False) -> "Ratings":
        """Merged with newer lines, which replace those of the same pair, or with `add` are added to them."""
        old = self if add else self.take(~np.isin(self.keys, new.keys))
        parts = (np.concatenate([getattr(old, name), getattr(new, name)]) for name in ("rows", "cols", "values"))
        return Ratings(*parts).merged(add=add)


def read_ratings(table: Table, roles: Sequence[int], row_ids: Ids, col_ids: Ids, time: int | None = None) -> Ratings:
    """The table's entries in its own order, each of value 1 if `roles` has no values. Their ids join those given."""
    values, known = np.ones(len(table)), None
    if len(roles) > 2:
        values = table.numbers(roles[2], "Correct it or leave it empty; if the values are elsewhere, use --value.")
    if (missing := np.isnan(values)).all():
        raise InputError(f"{table.path}: column {table.names[roles[2]]} holds no numbers. Name another with --value.")
    if missing.any():
        table.notes.append(f"{table.path}: skipped {np.count_nonzero(missing):,} line(s) with no value.")
        values, known = values[~missing], ~missing
    rows, cols = (
        ids.add(id_labels(table, column, known, labels))
        for ids, column, labels in zip((row_ids, col_ids), roles, table.all_labels(roles[:2]), strict=False)
    )
    times = None if time is None else read_moments(table if known is None else table.take(known), time)
    return Ratings(rows, cols, values, times)
