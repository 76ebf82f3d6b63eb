"""The files that describe the rows or the columns of a ratings file."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables.columns import id_labels, is_index
from torchopt_lab.files.tables.encoding import ColumnCode, encode, learn_encoding
from torchopt_lab.files.tables.labels import Labels
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tasks.ratings import Ids

_LEAST_MATCHED = 0.2
"""A column that holds a smaller share of the rated ids is not taken for them unless it has their name."""


class Described(NamedTuple):
    """Features for some ids, and a text that names each where the file has one."""

    numbers: np.ndarray
    features: np.ndarray
    codes: list[ColumnCode]
    titles: dict[int, str]

    def matrix(self, count: int) -> np.ndarray:
        """Features for `count` ids; those the file lacks get the average."""
        matrix = np.tile(self.features.mean(0), (count, 1))
        matrix[self.numbers] = self.features
        return matrix


def read_features(table: Table, ids: Ids, id_name: str) -> Described:
    """Reads a file with one line per id. Ids that only it has join `ids`, so that they get predictions too."""
    named = table.find(id_name) if table.has_header else None
    key = _likeliest_key(table, ids) if named is None else named
    rated, matched = len(ids), _matches(table, key, ids)
    if not matched or (named is None and matched < _LEAST_MATCHED * rated):
        count = (
            f"only {matched:,} of the ratings' {rated:,} {id_name} are"
            if matched
            else f"no id of the ratings' {id_name} is"
        )
        raise InputError(
            f"{table.path}: {count} in column {table.names[key]} ({ids.names[0]!r} is one; the column starts with "
            f"{table.cell(0, key)!r}). Ids are compared as text. Check that the files belong together, that --features "
            f"and --row-features are not swapped, and name the column of ids {id_name}."
        )
    if named is None:
        table.notes.append(
            f"{table.path}: took column {table.names[key]} for the ids. To choose another, name it {id_name}."
        )
    labels = id_labels(table, key)
    others = [column for column in range(len(table.names)) if column != key and not is_index(table, column)]
    codes, notes = learn_encoding(table, others, least_count=2 if len(table) > 50 else 1)
    if not codes:
        raise InputError(f"{table.path} has no usable feature. It needs numbers, or categories that repeat.")
    features, first = encode(table, codes), np.unique(labels.codes, return_index=True)[1]
    if (differs := (features != features[first][labels.codes]).any(1)).any():
        row = int(differs.argmax())
        raise InputError(f"{table.place(row, key)}: {table.cell(row, key)!r} is described twice. Keep one line per id.")
    table.notes += notes
    if matched < rated:
        table.notes.append(f"{table.path}: {rated - matched:,} rated id(s) are not in it, and get average features.")
    numbers = ids.add(labels)
    return Described(numbers[first], features[first], codes, _titles(table, others, numbers))


def _likeliest_key(table: Table, ids: Ids) -> int:
    """Among the columns whose values do not repeat, the one that holds the most ids; a row number comes last."""
    columns = range(len(table.names))
    distinct = [column for column in columns if len(table.labels(column).names) >= 0.9 * len(table)] or [0]
    return max(distinct, key=lambda column: _matches(table, column, ids) * (0.5 if is_index(table, column) else 1))


def _matches(table: Table, column: int, ids: Ids) -> int:
    labels = table.labels(column)
    return int((ids.look_up(Labels(np.arange(len(labels.names)), labels.names)) >= 0).sum())


def _titles(table: Table, columns: Sequence[int], numbers: np.ndarray) -> dict[int, str]:
    """From the text column with the most distinct values, if nearly all are."""
    texts = [table.labels(column) for column in columns if not table.is_numeric(column)]
    best = max(texts, key=lambda labels: len(labels.names), default=None)
    if best is None or len(best.names) < 0.8 * len(table):
        return {}
    return {
        number: best.names[code]
        for number, code in zip(numbers.tolist(), best.codes.tolist(), strict=True)
        if code >= 0
    }
