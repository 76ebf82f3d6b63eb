"""Ratings files, and the files that describe their rows or columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables.columns import id_labels, is_index
from torchopt_lab.files.tables.encoding import ColumnCode, encode, learn_encoding
from torchopt_lab.files.tables.labels import Labels, clean_label, name_key
from torchopt_lab.files.tables.table import Table

ROLES = ("row", "column", "value")
_WORDS = {
    "row": "user row customer member person student reviewer respondent account visitor subject uid u i",
    "column": "item movie column col product film book song track artist title question game anime joke business "
    "isbn asin sku iid j",
    "value": "rating value score stars rate val overall grade response r",
}
_TIME_NAMES = ("time", "timestamp", "ts", "date", "datetime", "createdat", "ratedat", "unixtime")
_LEAST_MATCHED = 0.2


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

    def copy(self) -> "Ids":
        return Ids(self.names)

    @property
    def names(self) -> list[str]:
        return list(self._numbers)

    def add(self, labels: Labels) -> np.ndarray:
        """The number of each row's id; new ids get new numbers."""
        numbers = [self._numbers.setdefault(name, len(self._numbers)) for name in labels.names]
        return np.array([*numbers, -1], dtype=np.int32)[labels.codes]

    def look_up(self, labels: Labels) -> np.ndarray:
        """The number of each row's id, or -1."""
        return np.array([*(self._numbers.get(name, -1) for name in labels.names), -1], dtype=np.int32)[labels.codes]


@dataclass(frozen=True)
class Ratings:
    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    @property
    def keys(self) -> np.ndarray:
        """One number for each pair."""
        return self.rows.astype(np.int64) << 32 | self.cols

    def take(self, which: np.ndarray) -> "Ratings":
        return replace(self, rows=self.rows[which], cols=self.cols[which], values=self.values[which])

    def offsets(self, centering: str, n_rows: int) -> np.ndarray:
        """For each row: zero (`none`), the `mean` of all values, or the `row`'s own mean where it has one."""
        overall = np.full(n_rows, 0.0 if centering == "none" else self.values.mean())
        if centering != "row":
            return overall
        counts = np.bincount(self.rows, minlength=n_rows)
        return np.divide(np.bincount(self.rows, self.values, n_rows), counts, out=overall, where=counts > 0)

    def less(self, offsets: np.ndarray) -> "Ratings":
        return replace(self, values=self.values - offsets[self.rows])

    def merged(self) -> "Ratings":
        """Sorted by row and column, with the mean of each repeated pair."""
        keys = self.keys
        if (keys[1:] > keys[:-1]).all():
            return self
        keys, group, repeats = np.unique(keys, return_inverse=True, return_counts=True)
        values = np.bincount(group, self.values) / repeats
        return Ratings((keys >> 32).astype(np.int32), (keys & 0xFFFFFFFF).astype(np.int32), values)


def find_roles(
    table: Table, given: Sequence[str | None], known_names: Sequence[str] = (), roles: Sequence[str] = ROLES
) -> list[int]:
    """The columns that hold the row ids, the column ids and (if among `roles`) the values.

    Flags come first, then the names that another file used, then common names, and last the columns' order.
    """
    if len(table.names) < len(roles):
        raise InputError(
            f"{table.path} has {len(table.names)} column(s) ({table.listing()}), but each line needs a "
            f"{', a '.join(roles)}. Add what is missing, or set --separator."
        )
    found = {role: table.column(name, f"--{role}") for role, name in zip(roles, given, strict=False) if name}
    if len(set(found.values())) < len(found):
        raise InputError("--row, --column and --value must name different columns.")
    free = [column for column in range(len(table.names)) if column not in found.values()]
    for role in roles:
        known = [name_key(known_names[ROLES.index(role)])] if known_names else []
        for keys in (known, *_spellings(role)) if table.has_header and role not in found else ():
            matches = [column for column in free if name_key(table.names[column]) in keys]
            if len(matches) > 1:
                names = " and ".join(table.names[column] for column in matches)
                raise InputError(f"{table.path}: {names} could each be the {role}. Choose one with --{role}.")
            if matches:
                found[role] = matches[0]
                free.remove(matches[0])
                break
    missing = [role for role in roles if role not in found]
    if table.has_header and len(free) > len(missing):
        free = [column for column in free if not _is_bystander(table, column)]
    if len(free) < len(missing) or (missing and table.has_header and len(free) > len(missing)):
        raise InputError(
            f"{table.path}: cannot tell which column ({table.listing()}) holds the {' and the '.join(missing)}. "
            f"Name them with {', '.join(f'--{role}' for role in missing)}."
            + (" For a table with holes, use impute." if len(free) > 4 else "")
        )
    found.update(zip(missing, free, strict=False))
    if "value" in missing and _is_time(table, found["value"]):
        raise InputError(
            f"{table.path}: column {table.names[found['value']]} looks like a time. Name the values with --value."
        )
    if "value" in missing:
        taken = ", ".join(f"{table.names[found[role]]} for the {role}" for role in roles)
        table.notes.append(f"{table.path}: took column {taken}; flags name others. For a table with holes, use impute.")
    return [found[role] for role in roles]


def _spellings(role: str) -> list[list[str]]:
    """Names for a role, in order of trust."""
    words = _WORDS[role].split()
    if role == "value":
        return [["rating", "ratings"], words, [first + "rating" for first in _WORDS["column"].split()]]
    return [[word + "id" for word in words], [word + end for word in words for end in ("", "s", "name", "index")]]


def _is_bystander(table: Table, column: int) -> bool:
    return is_index(table, column) or _is_time(table, column)


def _is_time(table: Table, column: int) -> bool:
    """By its name, or without a header by looking like seconds since 1970."""
    if table.has_header:
        return name_key(table.names[column]) in _TIME_NAMES
    return all(re.fullmatch(r"[89][0-9]{8}|1[0-9]{9}([0-9]{3})?", cell) for cell in table.text(column)[:50].to_pylist())


def read_ratings(table: Table, roles: Sequence[int], row_ids: Ids, col_ids: Ids) -> Ratings:
    """The table's entries in its own order. Their ids join `row_ids` and `col_ids`."""
    values = table.numbers(roles[2], "Correct it or leave it empty; if the values are elsewhere, use --value.")
    known = ~np.isnan(values)
    if not known.any():
        raise InputError(f"{table.path}: column {table.names[roles[2]]} holds no numbers. Name another with --value.")
    if not known.all():
        table.notes.append(f"{table.path}: skipped {np.count_nonzero(~known):,} line(s) with no value.")
    rows, cols = (
        ids.add(id_labels(table, column, known)) for ids, column in zip((row_ids, col_ids), roles, strict=False)
    )
    return Ratings(rows, cols, values[known])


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
