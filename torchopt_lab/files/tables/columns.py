"""Choosing a table's columns, and reading them under the checks that several commands need."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables.labels import Labels, lookalikes, name_key
from torchopt_lab.files.tables.table import Table


def column_name(table: Table, column: int) -> str:
    return table.names[column] if table.has_header else f"column {table.names[column]}"


def find_columns(table: Table, roles: Mapping[str, Sequence[str]]) -> list[int]:
    """Each role's column, by the first of its names that the table has. Without a header, they come in order."""
    if not table.has_header and len(table.names) == len(roles):
        return list(range(len(roles)))
    columns = []
    for role, names in roles.items():
        found = next((column for column in map(table.find, names) if column is not None), None)
        if found is None:
            raise InputError(
                f"{table.path} has no column {role!r}; its columns are {table.listing()}. "
                f"Give it a header with the names {', '.join(roles)}."
            )
        columns.append(found)
    return columns


def is_index(table: Table, column: int) -> bool:
    """Whether it is the first column that pandas and R write, of the rows' numbers or names."""
    if column or not table.has_header or len(table.names) < 2:
        return False
    key = name_key(table.names[0])
    if table.has_blank_corner or key in ("unnamed:0", "rownames"):
        return not table.is_numeric(0) or _holds_whole_numbers(table, 0)
    return key == "index" and _holds_whole_numbers(table, 0) and len(table.labels(0).names) == len(table)


def _holds_whole_numbers(table: Table, column: int) -> bool:
    return all(name.isdecimal() for name in table.labels(column).names)


def used_columns(table: Table, ignore: Iterable[str], target: int | None = None) -> list[int]:
    """All but the target, those that the user ignores, and an index of row numbers."""
    left_out = {target, *(table.column(name, "--ignore") for name in ignore)}
    columns = [column for column in range(len(table.names)) if column not in left_out]
    if len(columns) > 1 and not columns[0] and table.is_numeric(0) and is_index(table, 0):
        table.notes.append(f"{table.path}: left out its first column, an index of the rows. Rename it to use it.")
        columns = columns[1:]
    for column in columns:
        if (not column and len(columns) > 1) or name_key(table.names[column]).endswith("id"):
            cells = table.text(column)[:10_000].to_pylist()
            if (
                len(cells) > 4
                and cells[0] in ("0", "1")
                and all(cell == str(i) for i, cell in enumerate(cells, int(cells[0])))
            ):
                table.notes.append(
                    f"{table.path}: {column_name(table, column)} counts the rows. If it is an id, --ignore it."
                )
    return columns


def feature_columns(table: Table, ignore: Iterable[str], target: int | None) -> list[int]:
    """The `used_columns` of a table that is about to be split. How a file is written is judged on all its rows."""
    columns = used_columns(table, ignore, target)
    table.parse_whole(columns)
    return columns


def checked_numbers(
    table: Table,
    column: int,
    low: float = -np.inf,
    high: float = np.inf,
    *,
    what: str = "number",
    blanks: bool = False,
    remedy: str = "Correct it, or remove the line.",
) -> np.ndarray:
    """The column's numbers, which must lie from `low` to `high`. Only with `blanks` may any be missing."""
    values = table.numbers(column, remedy)
    if not blanks and (missing := np.isnan(values)).any():
        more = f" (as are {missing.sum() - 1:,} more)" if missing.sum() > 1 else ""
        raise InputError(f"{table.place(int(missing.argmax()), column)}: the {what} is missing{more}. {remedy}")
    if (wrong := (values < low) | (values > high)).any():
        row = int(wrong.argmax())
        fault = f"above {high:g}" if values[row] > high else f"below {low:g}" if low else "negative"
        raise InputError(f"{table.place(row, column)}: {table.cell(row, column)!r} is {fault}. {remedy}")
    return values


def id_labels(table: Table, column: int, needed: np.ndarray | None = None, labels: Labels | None = None) -> Labels:
    """The ids of the rows in `needed` (all by default), none of them blank. Pass the `labels` if they are known."""
    labels = labels or table.labels(column)
    blank = labels.codes < 0 if needed is None else (labels.codes < 0) & needed
    if blank.any():
        raise InputError(f"{table.place(int(blank.argmax()), column)} is empty. Give it an id, or remove the line.")
    return labels if needed is None else Labels(labels.codes[needed], labels.names)


def merge_spellings(table: Table, column: int, labels: Labels) -> Labels:
    """For categories: Oak and oak become one, under the first spelling."""
    respelled = lookalikes(labels.names)
    if not respelled:
        return labels
    name = column_name(table, column)
    table.notes.append(f"{table.path}: merged {len(respelled):,} other spelling(s) of {name}, {_example(respelled)}.")
    places = {name: place for place, name in enumerate(name for name in labels.names if name not in respelled)}
    codes = np.array([*(places[respelled.get(name, name)] for name in labels.names), -1])
    return Labels(codes[labels.codes], list(places))


def note_lookalikes(table: Table, names: Sequence[str], what: str) -> None:
    """For ids, which stay apart however alike they are."""
    if not "".join(names).isdecimal() and (respelled := lookalikes(names)):
        table.notes.append(
            f"{table.path}: {len(respelled):,} {what} name(s) differ from another only in case, spacing or a period, "
            f"{_example(respelled)}. They count as different; if they are the same, spell them alike."
        )


def _example(respelled: Mapping[str, str]) -> str:
    name, earlier = next(iter(respelled.items()))
    return f"such as {name!r} and {earlier!r}"
