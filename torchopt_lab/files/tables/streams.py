"""Numeric files that are too large to hold: Parquet and NumPy's .npy, read a range of rows at a time."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables.grid import Grid, ReadOptions
from torchopt_lab.files.tables.table import Table


class Stream:
    """`count` rows of the columns `names`. Reading on from the last range is fastest."""

    path: str
    count: int
    names: list[str]
    has_names = True

    def read(self, start: int, stop: int) -> np.ndarray:
        """The rows as finite float64, with the columns in `self.chosen`."""
        rows = (
            self._read(start, min(stop, self.count))
            if start < min(stop, self.count)
            else np.empty((0, len(self.chosen)))
        )
        if not np.isfinite(rows.sum()) and (wrong := np.argwhere(~np.isfinite(rows))).size:
            row, column = wrong[0]
            raise InputError(
                f"{self.path}, row {start + row + 1}, column {self.names[self.chosen[column]]} is missing or infinite. "
                "A streamed file must be complete: fill the cell, or remove the row."
            )
        return rows

    def chunks(self, span: range, length: int) -> Iterator[np.ndarray]:
        return (self.read(start, min(start + length, span.stop)) for start in span[::length])

    def check(self, span: range, length: int) -> None:
        """Reads the rows only to refuse a bad cell now, and not in the middle of a solve."""
        for _ in self.chunks(span, length):
            pass

    def choose(self, columns: list[int]) -> None:
        self.chosen = columns

    def heading(self) -> Table:
        """The column names above two rows of zeros, for finding columns as in any table."""
        count = len(self.names)
        grid = Grid([pa.array([0, 0])] * count, np.arange(1, 3), np.full(2, count), names=self.names)
        return Table(self.path, grid, self.names, self.has_names, np.arange(2), list(range(count)), ReadOptions(), [])

    def _read(self, start: int, stop: int) -> np.ndarray:
        raise NotImplementedError


class _ArrayStream(Stream):
    has_names = False

    def __init__(self, path: str) -> None:
        array = np.load(path, mmap_mode="r")
        if array.ndim != 2 or array.dtype.kind not in "fiub":
            raise InputError(f"{path} must hold one matrix of numbers, not {array.dtype} of shape {array.shape}.")
        self.path, self.count, self.names = path, len(array), [str(place + 1) for place in range(array.shape[1])]
        self._layout = array.dtype, "r", array.offset, array.shape, "F" if np.isfortran(array) else "C"

    def _read(self, start: int, stop: int) -> np.ndarray:
        # Mapped anew each time, so that the pages already read leave this process.
        rows = np.memmap(self.path, *self._layout)[start:stop]  # type: ignore[call-overload]
        return np.array(rows if self.chosen == list(range(len(self.names))) else rows.take(self.chosen, 1), np.float64)


class _ParquetStream(Stream):
    def __init__(self, path: str, chunk_rows: int) -> None:
        import pyarrow.parquet

        self._file = pyarrow.parquet.ParquetFile(path, buffer_size=2**16, pre_buffer=False)
        self.path, self.count, self._chunk_rows = path, self._file.metadata.num_rows, chunk_rows
        self.names = [name for name in self._file.schema_arrow.names if not name.startswith("__index_level_")]
        sizes = [self._file.metadata.row_group(group).num_rows for group in range(self._file.num_row_groups)]
        self._group_starts = np.cumsum([0, *sizes])

    def choose(self, columns: list[int]) -> None:
        for name in (self.names[column] for column in columns):
            kind = self._file.schema_arrow.field(name).type
            if not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)):
                raise InputError(
                    f"{self.path}: column {name} holds {kind}, but only numbers are streamed. Leave it out."
                )
        self.chosen, self._start, self._held = columns, self.count, np.empty((0, len(columns)))

    def _read(self, start: int, stop: int) -> np.ndarray:
        group = int(np.searchsorted(self._group_starts, start, "right")) - 1
        if start < self._start or self._group_starts[group] > self._start + len(self._held):
            self._start, self._held, self._batches = int(self._group_starts[group]), self._held[:0], self._from(group)
        rows = np.empty((stop - start, len(self.chosen)))
        while True:
            low, high = max(start, self._start), min(stop, self._start + len(self._held))
            if low < high:
                rows[low - start : high - start] = self._held[low - self._start : high - self._start]
            if high >= stop:
                return rows
            self._start, self._held = self._start + len(self._held), next(self._batches)

    def _from(self, group: int) -> Iterator[np.ndarray]:
        names = [self.names[column] for column in self.chosen]
        try:
            # One group at a time, since the reader keeps buffers for all that it is given.
            for index in range(group, self._file.num_row_groups):
                for batch in self._file.iter_batches(self._chunk_rows, [index], names, use_threads=False):
                    columns = (batch[name].cast(pa.float64(), safe=False) for name in names)
                    yield np.stack([column.to_numpy(zero_copy_only=False) for column in columns]).T
            raise OSError("it has fewer rows than it declares")
        except (OSError, KeyError, pa.ArrowException) as error:
            raise InputError(f"{self.path} is a damaged Parquet file ({error}). Export it again.") from error


def open_stream(path: str | Path, chunk_rows: int) -> Stream:
    try:
        with open(path, "rb") as file:
            signature = file.read(6)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path of the file.") from error
    if not signature.startswith((b"PAR1", b"\x93NUMPY")):
        raise InputError(
            f"{path} cannot be streamed: it is neither Parquet nor .npy. Convert it, or set stream to false."
        )
    try:
        return _ParquetStream(str(path), chunk_rows) if signature.startswith(b"PAR1") else _ArrayStream(str(path))
    except InputError:
        raise
    except Exception as error:  # NumPy parses its header as Python, which fails in many ways.
        raise InputError(f"{path} is damaged ({error}). Export it again.") from error
