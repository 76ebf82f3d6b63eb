"""Data modules for the completion models. Each process gets consecutive rows with about equally many entries."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.completion.observed import Observed, as_observed, pattern_of
from torchopt_lab.completion.pattern import BLOCK_ROWS, Pattern
from torchopt_lab.core import checks, randomness
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.processes import Processes
from torchopt_lab.datasets.clicks import planted_clicks
from torchopt_lab.datasets.features import planted_features
from torchopt_lab.files.tables.choices import checked_options
from torchopt_lab.files.tables.encoding import ColumnCode
from torchopt_lab.files.tables.streams import Stream, open_stream
from torchopt_lab.files.tasks.dataset import RatingsDataset
from torchopt_lab.files.tasks.described import Described, read_features
from torchopt_lab.files.tasks.ratings import Ids, Ratings
from torchopt_lab.files.tasks.roles import find_roles, opens_with_a_line
from torchopt_lab.files.tasks.surveys import RatingsSurvey
from torchopt_lab.trainers.data import ShardedData, checked_share, fingerprint_of
from torchopt_lab.trainers.lines import Lines
from torchopt_lab.trainers.streaming import CHUNK_ENTRIES, StreamedPattern, StreamedVector


class HeldOut(NamedTuple):
    pattern: Pattern
    values: Tensor


@dataclass
class RatingsShard:
    """One process's rows: their training entries in `pattern` and `values`, and their held-out ones."""

    pattern: Pattern
    values: Tensor
    first_row: int
    n_rows: int
    held: HeldOut | None
    fingerprint: list[float]
    features: Tensor | None = None
    row_features: Tensor | None = None
    """Of all processes' rows."""
    dataset: RatingsDataset | None = None
    """Its ids and feature files, but none of its ratings."""
    col_counts: np.ndarray | None = None
    """Of all processes' training entries."""
    value_range: tuple[float, float] = (-np.inf, np.inf)
    """Of those too. Predictions are clipped to it."""

    @property
    def has_held_out(self) -> bool:
        return self.held is not None


class EntryData(ShardedData[RatingsShard]):
    feedback = "ratings"
    """What a file's values are taken for. The module sets it from its method."""
    splits_streamed = True
    """False for a resumed run that began with nothing held out of its streamed file."""

    def __init__(self, holdout: float, seed: int) -> None:
        super().__init__()
        self.holdout, self.seed = checked_share(holdout), checks.whole_number("seed", seed, 0)

    def all_ratings(self) -> Ratings:
        """What a saved model keeps, for `torchopt-lab predict`."""
        return _NO_RATINGS

    def _held_out(self, count: int) -> Tensor:
        return torch.from_numpy(randomness.held_out(count, self.holdout, self.seed))

    def _split(
        self, rows: Tensor, cols: Tensor, values: Tensor, held: Tensor, shape: tuple[int, int], processes: Processes
    ) -> RatingsShard:
        """From all the entries, sorted by row, and the mask of those that are held out."""
        span = processes.span(0, len(values))
        top, bottom = (
            0 if edge == 0 else shape[0] if edge == len(values) else int(rows[edge]) for edge in (span.start, span.stop)
        )
        own = slice(*torch.searchsorted(rows, rows.new_tensor([top, bottom])).tolist())
        entries = rows[own] - top, cols[own], values[own]
        training = testing = [vector.to(processes.device, copy=True) for vector in entries]
        if held.any():
            mask = held[own].to(processes.device)
            training, testing = [vector[~mask] for vector in training], [vector[mask] for vector in testing]

        def compressed(vectors: list[Tensor]) -> tuple[Pattern, Tensor]:
            observed = Observed.from_coo(vectors[0], vectors[1], vectors[2], (bottom - top, shape[1]))
            return pattern_of(observed), observed.values

        pattern, values = compressed(training)
        unseen = HeldOut(*compressed(testing)) if held.any() else None
        return RatingsShard(pattern, values, top, shape[0], unseen, _fingerprint(pattern, values, top, processes))


class ObservedData(EntryData):
    """A matrix and its features, used as they are. Every process passes all the rows.

    Args:
        observed: The known entries, or a dense matrix with NaN for the others.
        features: A row about each column of the matrix.
        row_features: A row about each row of the matrix.
        holdout: The share of entries on which the error is measured.
        seed: Fixes which entries are held out.

    Raises:
        InputError: If `observed` has no entries.
    """

    def __init__(
        self,
        observed: Observed | Tensor,
        features: Tensor | None = None,
        *,
        row_features: Tensor | None = None,
        holdout: float = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__(holdout, seed)
        self.observed, self.features, self.row_features = as_observed(observed), features, row_features
        if not len(self.observed.values):
            raise InputError("observed has no entries, so there is nothing to fit.")

    def shard(self, processes: Processes, *, learn_from_all: bool = False) -> RatingsShard:
        observed, pattern = self.observed, pattern_of(self.observed)
        values = observed.values.detach().to(torch.promote_types(observed.values.dtype, torch.float32))
        held = self._held_out(len(values))
        shard = self._split(pattern.entry_rows(), pattern.cols, values, held, observed.shape, processes)
        shard.features, shard.row_features = self.features, self.row_features
        return shard


class RatingsData(EntryData):
    """A ratings file and its feature files, read as `torchopt-lab complete` reads them.

    Args:
        path: A row id, a column id and a value on each line; clicks need no value. Without a path,
            made-up data with a known answer.
        features: A file with a line about each column id.
        row_features: A file with a line about each row id.
        row: The name of the column of row ids. By default it is detected.
        column: The name of the column of column ids. By default it is detected.
        value: The name of the column of values. By default it is detected.
        holdout: The share of ratings on which the error is measured.
        stream: Read a Parquet or .npy file from disk on every pass. Its ids must be whole numbers from 0, and its
            lines sorted by row and then column, with no pair twice.
        seed: Fixes which ratings are held out.
        separator: A character, `tab` or `space`. It and the next four apply to every file that is not streamed, and
            are detected by default.
        encoding: Such as `cp1251`.
        decimal: `point` or `comma`.
        header: Whether the first row holds names.
        sheet: The sheet of an Excel workbook.

    Raises:
        InputError: If feature files come without `path`, or `row_features` with `stream`. The files are checked when
            fitting starts.
    """

    def __init__(
        self,
        path: str | None = None,
        features: str | None = None,
        row_features: str | None = None,
        row: str | None = None,
        column: str | None = None,
        value: str | None = None,
        holdout: float = 0.2,
        stream: bool = False,
        seed: int = 0,
        *,
        separator: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        header: bool | None = None,
        sheet: str | None = None,
    ) -> None:
        super().__init__(holdout, seed)
        self.read_options = checked_options(separator, encoding, decimal, header, sheet)
        if path is None and (features or row_features):
            raise InputError("The data has feature files but no path. Name the ratings file too.")
        if stream and row_features:
            raise InputError("A streamed file takes no row_features. Leave them out, or set stream to false.")
        self.path, self.features, self.row_features, self.roles = path, features, row_features, (row, column, value)
        self.stream = stream and path is not None

    def shard(self, processes: Processes, *, learn_from_all: bool = False) -> RatingsShard:
        if self.stream:
            return self._streamed(processes)
        data = processes.all_or_none(self._dataset)
        ratings, shape = data.ratings, (len(data.row_ids), len(data.col_ids) + 1)
        rows, cols, values = map(torch.tensor, (ratings.rows, ratings.cols, ratings.values))
        held = self._held_out(len(ratings))
        shard = self._split(rows, cols, values.to(data.dtype), held, shape, processes)
        shard.dataset = replace(data, ratings=_NO_RATINGS)
        learnt_from = ratings if learn_from_all or not held.any() else ratings.take(~held.numpy())
        shard.col_counts = np.bincount(learnt_from.cols, minlength=shape[1])
        shard.value_range = float(learnt_from.values.min()), float(learnt_from.values.max())
        return shard

    def all_ratings(self) -> Ratings:
        return _NO_RATINGS if self.stream else self._dataset().ratings

    def _dataset(self) -> RatingsDataset:
        if self.path is None:
            return _made_up_clicks() if self.feedback == "implicit" else _made_up()
        ratings = self._table(self.path)
        ratings = self._table(self.path, as_data=True) if opens_with_a_line(ratings) else ratings
        features, row_features = (
            None if path is None else self._table(path) for path in (self.features, self.row_features)
        )
        return RatingsDataset.read(ratings, features, row_features, self.roles, self.feedback)

    def _open(self) -> Stream:
        stream = open_stream(str(self.path), CHUNK_ENTRIES)
        stream.choose(find_roles(stream.heading(), self.roles))
        return stream

    def _streamed(self, processes: Processes) -> RatingsShard:
        stream = processes.all_or_none(self._open)
        span = processes.span(0, stream.count)
        own = processes.all_or_none(lambda: RatingsSurvey.of(stream, span, CHUNK_ENTRIES))
        first_row, counts, n_cols, low, high = RatingsSurvey.combined(processes.gather(own))
        counts = np.pad(counts, (first_row, 0))
        offsets = np.concatenate([[0], counts.cumsum()])
        top, bottom = (
            0 if edge == 0 else len(counts) if edge == stream.count else int(offsets.searchsorted(edge))
            for edge in (span.start, span.stop)
        )
        names, col_ids = [stream.names[column] for column in stream.chosen], Ids(list(map(str, range(n_cols))))
        features = processes.all_or_none(
            lambda: None if self.features is None else read_features(self._table(self.features), col_ids, names[1])
        )
        training, held = Lines.split(stream, self.holdout if self.splits_streamed else 0.0, self.seed, CHUNK_ENTRIES)
        layout = offsets[top : bottom + 1], len(col_ids) + 1, RatingsDataset.dtype_for(low, high), processes.device
        pattern, values = _streamed_entries(training, *layout)
        unseen = None if held is None else HeldOut(*_streamed_entries(held, *layout))
        shard = RatingsShard(pattern, values, top, len(counts), unseen, _fingerprint(pattern, values, top, processes))
        shard.dataset = RatingsDataset(names, Ids(), col_ids, _NO_RATINGS, None, features)
        shard.col_counts = processes.reduce(pattern.col_counts).cpu().numpy()
        shard.value_range = (low, high) if held is None else _value_range(training, layout[0], processes)
        return shard


def _streamed_entries(
    lines: Lines, row_starts: np.ndarray, n_cols: int, dtype: torch.dtype, device: torch.device
) -> tuple[Pattern, Any]:
    """The pattern and the values of `lines`, in the rows that start at these lines of the file."""
    offsets = lines.before(row_starts)
    first, size = int(offsets[0]), int(offsets[-1] - offsets[0])
    # The columns and the values of a range are asked for one after the other.
    read = lru_cache(1)(lambda start, stop: torch.from_numpy(lines.read(first + start, first + stop)))

    def vector(column: int, dtype: torch.dtype) -> Any:
        return StreamedVector(
            lambda start, stop: read(start, stop)[:, column].to(device, dtype, copy=True), size, CHUNK_ENTRIES
        )

    pattern = StreamedPattern(torch.from_numpy(offsets - first).to(device), vector(1, torch.int32), n_cols)
    return pattern, vector(2, dtype)


def _value_range(lines: Lines, row_starts: np.ndarray, processes: Processes) -> tuple[float, float]:
    """Of all processes' `lines`, in the file's own precision."""
    (first, last), low, high = lines.before(row_starts[[0, -1]]).tolist(), np.inf, -np.inf
    for start in range(first, last, CHUNK_ENTRIES):
        values = lines.read(start, min(start + CHUNK_ENTRIES, last))[:, 2]
        low, high = min(low, float(values.min())), max(high, float(values.max()))
    lows, highs = zip(*processes.gather((low, high)), strict=True)
    return min(lows), max(highs)


_NO_RATINGS = Ratings(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))


def _fingerprint(pattern: Pattern, values: Tensor, first_row: int, processes: Processes) -> list[float]:
    total = torch.zeros(3, dtype=torch.float64, device=processes.device)
    by_column = torch.arange(pattern.n_cols, dtype=total.dtype, device=total.device).cos_().add_(2)[:, None]
    for rows, entries, block in pattern.blocks(BLOCK_ROWS):
        sums = torch.cat([block.row_sums(by_column), block.row_sums(by_column, values[entries].double())], 1)
        total += fingerprint_of(sums, first_row + rows.start)
    return processes.reduce(total).tolist()


def _made_up() -> RatingsDataset:
    """2,000 users rate 200 items by 3 of their 12 features."""
    data, _ = planted_features(2000, 200, 12, 3, 0.8, noise=0.1)
    assert data.features is not None
    codes = [
        ColumnCode(column=f"f{index + 1}", kind="number", fill=0.5, levels=[], separator="") for index in range(12)
    ]
    features = Described(np.arange(200), data.features.double().numpy(), codes, {})
    ids = (Ids(list(map(str, range(size)))) for size in data.shape)
    ratings = Ratings(data.rows.numpy(), data.cols.numpy(), data.values.double().numpy())
    return RatingsDataset(["user", "item", "rating"], next(ids), next(ids), ratings, None, features)


def _made_up_clicks() -> RatingsDataset:
    shape = 2000, 200
    users, items = planted_clicks(*shape, lines=40_000)
    ids = (Ids(list(map(str, range(size)))) for size in shape)
    lines = Ratings(users, items, np.ones(len(users)))
    return RatingsDataset(["user", "item", "count"], next(ids), next(ids), lines, feedback="implicit")
