"""The items of a knapsack, from a table of scenarios and a table of rewards."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables.columns import checked_numbers, find_columns, is_index
from torchopt_lab.files.tables.labels import clean_label, listing, name_key
from torchopt_lab.files.tables.table import Table

_SCENARIO_IDS = {"scenario", "scenarioid", "id", "index"}


class Items(NamedTuple):
    names: list[str]
    rewards: Tensor
    """(items,)"""
    scenarios: Tensor
    """(scenarios, items)"""


def read_items(scenarios: Table, rewards: Table) -> Items:
    """In float64 and the scenarios' column order. Rewards are matched by name where both tables have names."""
    names, values = _rewards(rewards)
    if names is not None and scenarios.has_header:
        columns = _columns_named(scenarios, names, rewards.path)
        order = np.argsort(columns)
        columns, values = sorted(columns), values[order]
    else:
        columns = _item_columns(scenarios)
        first_row = {scenarios.cell(0, column) for column in columns}
        if names is not None and scenarios.options.header is None and len(names) > 1 and first_row == set(names):
            raise InputError(
                f"{scenarios.place(0, columns[0])}: this line could be a scenario, or the items' names. "
                "Settle it with --header or --no-header."
            )
        if len(columns) != len(values):
            raise InputError(
                f"{rewards.path} has {len(values):,} reward(s), but {scenarios.path} has {len(columns):,} item(s). "
                "Give one column of scenarios, and one reward, for each item."
            )
        if len(columns) > 1 and (names is not None or scenarios.has_header):
            rewards.notes.append(f"{rewards.path}: matched to the items in order, since only one file names them.")
    if left_out := [scenarios.names[column] for column in sorted(set(range(len(scenarios.names))) - set(columns))]:
        scenarios.notes.append(f"{scenarios.path}: left out, as labels of the scenarios: {listing(left_out)}.")
    if names is None or scenarios.has_header:
        names = [scenarios.names[column] for column in columns]
    weights = np.stack([_complete(scenarios, column, "weight") for column in columns], 1)
    return Items(names, torch.from_numpy(values.copy()), torch.from_numpy(weights))


def _complete(table: Table, column: int, what: str) -> np.ndarray:
    return checked_numbers(table, column, what=what, remedy=f"Write the {what} as a number.")


def _item_columns(table: Table) -> list[int]:
    """All but a first column of text, or one that is headed as an id or not at all."""
    columns = list(range(len(table.names)))
    headed_as_id = table.has_header and (name_key(table.names[0]) in _SCENARIO_IDS or is_index(table, 0))
    return columns[1:] if len(columns) > 1 and (headed_as_id or not table.is_numeric(0)) else columns


def _rewards(table: Table) -> tuple[list[str] | None, np.ndarray]:
    """Names, if there are any, and values."""
    width = len(table.names)
    if width == 1:
        return None, _complete(table, 0, "reward")
    pair = width == 2 and not table.is_numeric(0)
    if len(table) == 1 and not pair:
        values = np.concatenate([_complete(table, column, "reward") for column in range(width)])
        return table.names if table.has_header else None, values
    named, valued = _reward_columns(table)
    names = [clean_label(cell) for cell in table.text(named).to_pylist()]
    if "" in names:
        raise InputError(f"{table.place(names.index(''), named)}: the item has no name. Write it in.")
    return names, _complete(table, valued, "reward")


def _reward_columns(table: Table) -> list[int]:
    """Of the names and the values."""
    if len(table.names) == 2:
        return [1, 0] if table.is_numeric(0) and not table.is_numeric(1) else [0, 1]
    if table.has_header:
        return find_columns(table, {"item": ("item", "name"), "reward": ("reward", "value")})
    raise InputError(
        f"{table.path} has {len(table):,} rows and {len(table.names):,} columns. "
        "Give the rewards as name,value lines, as one column, or as one row."
    )


def _columns_named(scenarios: Table, names: list[str], source: str) -> list[int]:
    columns: list[int] = []
    for name in names:
        column = scenarios.find(name)
        if column is None:
            raise InputError(
                f"{source} has a reward for {name!r}, but {scenarios.path} has no such column. "
                f"Its columns are {scenarios.listing()}."
            )
        if column in columns:
            raise InputError(f"{source} has two rewards for {name!r}. Remove one.")
        columns.append(column)
    for column in set(_item_columns(scenarios)) - set(columns):
        raise InputError(
            f"{source} has no reward for {scenarios.names[column]!r}, a column of {scenarios.path}. "
            "Add one, or remove the column."
        )
    return columns
