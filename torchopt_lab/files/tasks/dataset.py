"""A ratings file and its feature files, joined by id and ready for a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.completion.observed import Observed
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.scaling import Scaling
from torchopt_lab.files.tables.columns import checked_numbers, note_lookalikes
from torchopt_lab.files.tables.encoding import feature_names
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tasks.described import Described, read_features
from torchopt_lab.files.tasks.feedback import kind_of_values
from torchopt_lab.files.tasks.ratings import Ids, Ratings, read_ratings
from torchopt_lab.files.tasks.roles import find_lines, find_time


@dataclass(frozen=True)
class RatingsDataset:
    names: list[str]
    """What the file calls its rows, its columns and its values."""
    row_ids: Ids
    col_ids: Ids
    ratings: Ratings
    row_features: Described | None = None
    features: Described | None = None
    feedback: str = "ratings"
    has_values: bool = True

    @classmethod
    def read(
        cls,
        table: Table,
        features: Table | None = None,
        row_features: Table | None = None,
        roles: Sequence[str | None] = (),
        feedback: str | None = "ratings",
        time: str | bool = False,
    ) -> "RatingsDataset":
        """A `feedback` of None is told from the file. `time` is the name of a column of times, or True to find it."""
        time_column = table.column(time, "--time") if isinstance(time, str) else None
        columns, row_ids, col_ids = find_lines(table, roles, feedback, time=time_column), Ids(), Ids()
        names = [table.names[column] for column in columns] if table.has_header else ["row", "column", "value"]
        time_column = find_time(table, columns) if time is True else time_column
        lines = read_ratings(table, columns, row_ids, col_ids, time_column)
        if feedback is None:
            feedback = _assumed_feedback(table, names[2] if len(columns) > 2 else None, lines)
        if not len(lines := merge_repeats(lines, table, feedback, columns)):
            raise InputError(f"{table.path}: every count is zero, so nothing was chosen. Check --value and --feedback.")
        for ids, name in zip((row_ids, col_ids), names, strict=False):
            note_lookalikes(table, ids.names, name)
        of_rows = None if row_features is None else read_features(row_features, row_ids, names[0])
        of_cols = None if features is None else read_features(features, col_ids, names[1])
        return cls([*names, "count"][:3], row_ids, col_ids, lines, of_rows, of_cols, feedback, len(columns) > 2)

    @property
    def dtype(self) -> torch.dtype:
        if self.feedback == "implicit":
            return torch.float32
        return self.dtype_for(self.ratings.values.min(), self.ratings.values.max())

    @staticmethod
    def dtype_for(low: float, high: float) -> torch.dtype:
        """float32, which is faster, unless the values are extreme or differ only in their last digits."""
        size = max(-low, high)
        return torch.float32 if 1e-9 < size < 1e9 and high - low > 0.01 * size else torch.float64


def _assumed_feedback(table: Table, value_name: str | None, lines: Ratings) -> str:
    if value_name is None:
        table.notes.append(f"{table.path} has no values, so each line is a click. For ratings, name them with --value.")
        return "implicit"
    feedback, reason = kind_of_values(value_name, lines.values)
    if feedback == "implicit":
        table.notes.append(
            f"{table.path}: {value_name} {reason}, so it is taken as implicit feedback. --feedback ratings overrules."
        )
    return feedback


def merge_repeats(lines: Ratings, table: Table, feedback: str, columns: Sequence[int]) -> Ratings:
    """Ratings are averaged. Counts are added, and those of zero left out."""
    counts = feedback == "implicit"
    if counts and lines.values.min() <= 0:
        checked_numbers(table, columns[2], 0, blanks=True, remedy="Remove the line, or use --feedback ratings.")
        table.notes.append(f"{table.path}: left out {np.count_nonzero(lines.values == 0):,} line(s) with a count of 0.")
        lines = lines.take(lines.values > 0)
    merged = lines.merged(add=counts)
    if len(merged) < len(lines):
        done = "added up" if counts else "averaged"
        table.notes.append(f"{table.path}: {len(lines) - len(merged):,} line(s) repeat a pair, and were {done}.")
    return merged


def observed_from(ratings: Ratings, shape: tuple[int, int], like: Tensor) -> Observed:
    values = torch.from_numpy(np.array(ratings.values)).to(like)
    return Observed.from_coo(ratings.rows, ratings.cols, values, shape)


def completion_features(described: Described | None, count: int, *, constant: bool = False) -> Tensor | None:
    """Standardised. Methods that have V = BS need a `constant` feature for an intercept."""
    if described is None:
        return None
    matrix = torch.from_numpy(described.matrix(count))
    return torch.nn.functional.pad(Scaling.of(matrix).apply(matrix), (0, int(constant)), value=1.0)


class NamedFeatures(NamedTuple):
    matrix: np.ndarray
    names: list[str]


def explaining_features(described: Described, counts: np.ndarray, *, constant: bool) -> NamedFeatures:
    """Features centred by the ids' `counts`. Numbers are standardised, but indicators keep their step of 1, or the
    rare ones would outweigh the rest. With `constant`, a last feature of ones has the empty name."""
    matrix, names = torch.from_numpy(described.matrix(len(counts))), feature_names(described.codes)
    mean, spread = Scaling.of_repeated(matrix, torch.from_numpy(counts))
    is_number = torch.tensor([not code["levels"] for code in described.codes for _ in code["levels"] or [""]])
    centred = Scaling(mean, torch.where(is_number, spread, 1.0)).apply(matrix).numpy()
    return NamedFeatures(np.pad(centred, ((0, 0), (0, int(constant))), constant_values=1.0), names + [""] * constant)
