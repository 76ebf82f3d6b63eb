"""A ratings file and its feature files, joined by id and ready for a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.completion.observed import Observed
from torchopt_lab.core.scaling import Scaling
from torchopt_lab.files.tables.columns import note_lookalikes
from torchopt_lab.files.tables.encoding import feature_names
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tasks.ratings import Described, Ids, Ratings, find_roles, read_features, read_ratings


@dataclass(frozen=True)
class RatingsDataset:
    names: list[str]
    """What the file calls its rows, its columns and its values."""
    row_ids: Ids
    col_ids: Ids
    ratings: Ratings
    row_features: Described | None = None
    features: Described | None = None

    @classmethod
    def read(
        cls,
        table: Table,
        features: Table | None = None,
        row_features: Table | None = None,
        roles: Sequence[str | None] = (),
    ) -> "RatingsDataset":
        columns, row_ids, col_ids = find_roles(table, roles), Ids(), Ids()
        names = [table.names[column] for column in columns] if table.has_header else ["row", "column", "value"]
        ratings = merge_repeats(read_ratings(table, columns, row_ids, col_ids), table)
        for ids, name in zip((row_ids, col_ids), names, strict=False):
            note_lookalikes(table, ids.names, name)
        of_rows = None if row_features is None else read_features(row_features, row_ids, names[0])
        of_cols = None if features is None else read_features(features, col_ids, names[1])
        return cls(names, row_ids, col_ids, ratings, of_rows, of_cols)

    @property
    def dtype(self) -> torch.dtype:
        return self.dtype_for(self.ratings.values.min(), self.ratings.values.max())

    @staticmethod
    def dtype_for(low: float, high: float) -> torch.dtype:
        """float32, which is faster, unless the values are extreme or differ only in their last digits."""
        size = max(-low, high)
        return torch.float32 if 1e-9 < size < 1e9 and high - low > 0.01 * size else torch.float64


def merge_repeats(ratings: Ratings, table: Table) -> Ratings:
    merged = ratings.merged()
    if len(merged) < len(ratings):
        table.notes.append(f"{table.path}: {len(ratings) - len(merged):,} line(s) repeat a pair, and were averaged.")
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
