"""Data frames and matrices with raw ids, as the dataset that a file would give."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchopt_lab.completion.observed import Observed
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.sparse import is_sparse
from torchopt_lab.estimators.frames import column_of, label_text
from torchopt_lab.files.tables.labels import Labels
from torchopt_lab.files.tables.reader import table_from_frame
from torchopt_lab.files.tasks.described import Described, read_features
from torchopt_lab.files.tasks.ratings import Ids

_AS_WELL = 0.9


def id_array(labels: Sequence[Any]) -> np.ndarray:
    """With the dtype that a column of them would have."""
    if all(type(label) is int and abs(label) < 2**63 for label in labels):
        return np.array(labels, dtype=np.int64)
    return np.fromiter(labels, dtype=object, count=len(labels))


def as_list(name: str, ids: Any) -> list[Any]:
    """One id, or any collection of them."""
    if isinstance(ids, pd.DataFrame):
        raise InputError(f"{name} must list ids, but it is a DataFrame. Pass one of its columns.")
    if hasattr(ids, "tolist"):
        ids = ids.tolist()
    return list(ids) if isinstance(ids, Iterable) and not isinstance(ids, str | bytes) else [ids]


def as_frame(name: str, data: Any) -> pd.DataFrame:
    """A sparse matrix gives the columns `user`, `item` and `value`, and an array is numbered from 0."""
    if isinstance(data, Observed) or is_sparse(data):
        entries = data if isinstance(data, Observed) else Observed.from_sparse(data)
        parts = entries.rows, entries.cols, entries.values.detach().double()
        return pd.DataFrame(dict(zip(("user", "item", "value"), (part.cpu().numpy() for part in parts), strict=True)))
    try:
        if hasattr(data, "columns") and not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
            data = data.to_pandas()
        return data if isinstance(data, pd.DataFrame) else pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a DataFrame, an array or a sparse matrix, not {type(data).__name__}."
        ) from error


def read_ids(column: pd.Series) -> tuple[Labels, list[Any]]:
    """The ids as text, and as they were given."""
    try:
        codes, distinct = pd.factorize(column)
    except TypeError as error:
        raise InputError(f"Column {column.name!r} must hold ids, such as numbers or text.") from error
    if (codes < 0).any():
        raise InputError(f"Column {column.name!r} has no id in row {column.index[codes.argmin()]!r}. Drop that row.")
    raw = distinct.tolist()
    return Labels(codes, list(map(label_text, raw))), raw


def read_values(column: pd.Series) -> np.ndarray:
    """In float64, with NaN where one is missing."""
    if column.dtype.kind in "mM":
        raise InputError(f"Column {column.name!r} holds times, not values. Pass it as time=.")
    try:
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"Column {column.name!r} must hold numbers ({error}). For clicks, pass value=None.") from error
    if np.isinf(values).any():
        raise InputError(f"Column {column.name!r} is infinite in row {column.index[np.isinf(values).argmax()]!r}.")
    return values


def read_described(name: str, frame: Any, label: Hashable, ids: Ids, raw: dict[str, Any]) -> Described:
    """A frame with one row for each id, named in the column `label` or by its index. New ids join `ids` and `raw`."""
    frame = as_frame(name, frame)
    if label not in frame.columns and isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        _check_joined_by_position(name, frame, label, ids)
    labels, given = read_ids(column_of(frame, label, "ids") if label in frame.columns else frame.index.to_series())
    for text, own in zip(labels.names, given, strict=True):
        raw.setdefault(text, own)
    described = frame.drop(columns=label, errors="ignore").rename(columns=str).reset_index(drop=True)
    described.insert(0, str(label), np.array(labels.names, dtype=object)[labels.codes], allow_duplicates=True)
    return read_features(table_from_frame(described, name), ids, str(label))


def _check_joined_by_position(name: str, frame: pd.DataFrame, label: Hashable, ids: Ids) -> None:
    """Rows that are only numbered stand for the ids 0, 1, 2, ..., unless a column holds the ids at least as well."""

    def matches(values: Iterable[Any]) -> int:
        return int((ids.numbers(set(map(label_text, values))) >= 0).sum())

    by_position = max(matches(frame.index), 1)
    for own, column in frame.items():
        if matches(column) >= _AS_WELL * by_position and column.astype(str).is_unique:
            raise InputError(f"{name} has no column {label!r}, but {own!r} seems to hold the ids. Rename it {label!r}.")
