"""The first pass over a streamed file. It checks every cell, and learns what the later passes need.

Each process surveys its own lines, and then combines the surveys of all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.scaling import Scaling
from torchopt_lab.files.tables.streams import Stream
from torchopt_lab.files.tasks.classes import MAX_CLASSES

_ID_LIMIT = 2**31 - 2
"""Ids become int32, and the model has one more column, for ids that it never saw."""
_BYTES_PER_ID = 256
"""A rough allowance for an id's counts and factors, which refuses ids that were not numbered from 0."""


class TableSurvey(NamedTuple):
    """Of the training rows of a table whose last column is the target."""

    origin: np.ndarray
    """The file's first row. Sums about it keep their digits where a column's mean dwarfs its spread."""
    n_rows: int
    sums: np.ndarray
    squares: np.ndarray
    labels: set[float]

    @classmethod
    def of(cls, stream: Stream, training: range, held: range, chunk_rows: int, *, categorical: bool) -> "TableSurvey":
        origin, labels = stream.read(0, 1)[0], set[float]()
        sums, squares = np.zeros_like(origin), np.zeros_like(origin)
        for chunk in stream.chunks(training, chunk_rows):
            if categorical:
                labels.update(np.unique(chunk[:, -1]).tolist())
            if len(labels) > MAX_CLASSES:
                target = stream.names[stream.chosen[-1]]
                raise InputError(f"{stream.path}: {target} has over {MAX_CLASSES:,} classes. Name another target.")
            chunk -= origin
            sums += chunk.sum(0)
            squares += np.einsum("ij,ij->j", chunk, chunk)
        stream.check(held, chunk_rows)
        return cls(origin, len(training), sums, squares, labels)

    @classmethod
    def combined(cls, surveys: Sequence["TableSurvey"]) -> "TableSurvey":
        origins, counts, sums, squares, labels = zip(*surveys, strict=True)
        return cls(origins[0], sum(counts), np.sum(sums, 0), np.sum(squares, 0), set().union(*labels))

    def scaling(self) -> Scaling:
        """Of the columns before the target."""
        origin, sums, squares = (torch.from_numpy(vector[:-1]) for vector in (self.origin, self.sums, self.squares))
        return Scaling.of_sums(origin, sums, squares, self.n_rows)


class RatingsSurvey(NamedTuple):
    """Of consecutive lines that each hold a row id, a column id and a value."""

    first_row: int
    row_counts: np.ndarray
    """The lines of each row, from `first_row` on."""
    n_cols: int
    low: float
    high: float

    @classmethod
    def of(cls, stream: Stream, span: range, chunk_lines: int) -> "RatingsSurvey":
        starts = span[::chunk_lines]
        return cls.combined([cls._of_chunk(stream, start, min(start + chunk_lines, span.stop)) for start in starts])

    @classmethod
    def _of_chunk(cls, stream: Stream, start: int, stop: int) -> "RatingsSurvey":
        # With the line before, so that the order is checked between chunks too.
        overlap = min(start, 1)
        chunk = stream.read(start - overlap, stop)
        ids = chunk[:, :2].clip(-1, 2**31).astype(np.int64)
        wrong = ((ids != chunk[:, :2]) | (ids < 0) | (ids >= _ID_LIMIT)).any(1)
        wrong[1:] |= np.diff(ids[:, 0] << 32 | ids[:, 1]) <= 0
        if wrong.any():
            raise InputError(
                f"{stream.path}, row {start - overlap + wrong.argmax() + 1}: a streamed file needs ids that are "
                "whole numbers from 0, sorted by row and then column, with no pair twice. "
                "Sort and number it, or set stream to false."
            )
        largest = int(ids.max())
        checks.check_memory(f"{stream.path} with ids up to {largest:,}", _BYTES_PER_ID * largest, "Number them from 0.")
        rows, values = ids[overlap:, 0], chunk[:, 2]
        n_cols = int(ids[:, 1].max()) + 1
        return cls(int(rows[0]), np.bincount(rows - rows[0]), n_cols, float(values.min()), float(values.max()))

    @classmethod
    def combined(cls, surveys: Sequence["RatingsSurvey"]) -> "RatingsSurvey":
        """Of surveys in the order of their lines. Some may be of no lines."""
        surveys = [survey for survey in surveys if len(survey.row_counts)]
        if not surveys:
            return cls(0, np.zeros(0, dtype=np.int64), 0, np.inf, -np.inf)
        first_rows, row_counts, n_cols, lows, highs = zip(*surveys, strict=True)
        offsets = [first_row - first_rows[0] for first_row in first_rows]
        total = np.zeros(offsets[-1] + len(row_counts[-1]), dtype=np.int64)
        for offset, counts in zip(offsets, row_counts, strict=True):
            total[offset : offset + len(counts)] += counts
        return cls(first_rows[0], total, max(n_cols), min(lows), max(highs))
