"""A table with holes as a data frame, and the frame's fills as the cells to write."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchopt_lab.files.tables import numbers
from torchopt_lab.files.tables.columns import merge_spellings
from torchopt_lab.files.tables.encoding import is_blank
from torchopt_lab.files.tables.labels import label_key
from torchopt_lab.files.tables.table import Table

_REMEDY = "Correct it, leave the cell empty, remove the line, or pass the column to --ignore."
_REGIONS = frozenset({"EU", "EMEA", "APAC", "APJ", "LATAM", "ASIA", "ANZ", "MENA"})


def read_numbers(table: Table, column: int) -> np.ndarray:
    return table.numbers(column, _REMEDY)


def read_categories(table: Table, column: int, known: Sequence[str] = ()) -> np.ndarray:
    """The cells' text, or None for a hole. One that respells a `known` level takes its spelling."""
    labels, spellings = table.labels(column), {label_key(level): level for level in known}
    labels = labels if known else merge_spellings(table, column, labels)
    present = [name for name in labels.names if not is_blank(name)]
    # Among codes such as EU and AS, NA is North America. Parquet has its own mark for a hole.
    are_capitals = "NA" in labels.names and bool(present) and all(name.isupper() for name in present)
    are_pairs = len(present) > 1 and all(len(name) == 2 for name in present)
    has_codes = are_capitals and (are_pairs or not _REGIONS.isdisjoint(present) or table.grid.names is not None)
    if are_capitals and not has_codes and "NA" not in known:
        table.notes.append(f"{table.path}: NA in {table.names[column]} counts as a hole. If it is a level, respell it.")
    names = [
        name
        if name in known or (name == "NA" and has_codes)
        else None
        if is_blank(name)
        else spellings.get(label_key(name), name)
        for name in labels.names
    ]
    return np.array([*names, None], dtype=object)[labels.codes]


def cells_to_write(
    before: pd.DataFrame, after: pd.DataFrame, columns: Mapping[Any, int], *, whole: bool
) -> dict[int, dict[int, Any]]:
    """By the table's column and row. `columns` gives the table's column for each of the frames' that was filled."""
    fills: dict[int, dict[int, Any]] = {}
    for name, column in columns.items():
        rows = np.flatnonzero(before[name].isna() & after[name].notna())
        cells = after[name].to_numpy()[rows]
        if before[name].dtype.kind != "f":
            values: list[Any] = list(map(str, cells))
        else:
            seen = before[name].dropna().to_numpy()
            low, high = np.quantile(after[name].dropna(), [0.1, 0.9]) if len(rows) else (0, 0)
            values = numbers.rounded(cells, (high - low) / 2 or abs(high)).tolist()
            if (seen % 1 == 0).all() and (whole or not (cells % 1).any()):
                values = [int(value) if value.is_integer() else value for value in values]
        fills[column] = dict(zip(rows.tolist(), values, strict=True))
    return fills
