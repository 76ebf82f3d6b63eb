"""Graphs as tables with an edge on each line, between named vertices."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables import numbers
from torchopt_lab.files.tables.columns import checked_numbers, is_index, note_lookalikes
from torchopt_lab.files.tables.grid import ReadOptions
from torchopt_lab.files.tables.labels import name_key
from torchopt_lab.files.tables.reader import read_table
from torchopt_lab.files.tables.table import Table

_ROLES = {
    "--source": ("source", "from", "src", "u", "i", "node1", "vertex1", "fromnodeid", "origin", "start", "tail"),
    "--target": ("target", "to", "dst", "v", "j", "node2", "vertex2", "tonodeid", "destination", "end", "head"),
    "--weight": ("weight", "weights", "w", "value", "cost", "count", "capacity", "strength"),
}


class Graph(NamedTuple):
    edges: np.ndarray
    """(2, E): each pair of distinct vertices at most once, from 0."""
    weights: np.ndarray
    vertices: int
    names: list[str] | None
    """None where the vertices are numbered from 1."""
    notes: list[str]


class Columns(NamedTuple):
    """What the user named."""

    source: str | None = None
    target: str | None = None
    weight: str | None = None
    unweighted: bool = False


def read_edge_list(path: str | Path, options: ReadOptions, columns: Columns) -> Graph:
    table = _read_edges(path, options)
    if len(table.names) < 2:
        raise InputError(f"{path} has one column, but an edge needs two vertices. Check --separator or --format.")
    if options.header is None and table.has_header and not any(columns[:3]) and _header_is_an_edge(table):
        table = read_table(path, replace(options, header=False))
    if not any(columns[:3]) and _is_adjacency_matrix(table):
        raise InputError(
            f"{path} looks like an adjacency matrix. Give a line for each edge, or a Matrix Market file; "
            "if it does list edges, name --source and --target."
        )
    source, target, weight = _roles(table, columns)
    index: dict[str, int] = {}
    ends = []
    for column in (source, target):
        codes, names = table.labels(column)
        if (codes < 0).any():
            raise InputError(
                f"{table.place(int(codes.argmin()), column)}: a vertex is missing. Name it, or delete the line."
            )
        ends.append(np.array([index.setdefault(name, len(index)) for name in names])[codes])
    remedy = "Correct it, delete the line, or pass --unweighted."
    weights = np.ones(len(table)) if weight is None else checked_numbers(table, weight, what="weight", remedy=remedy)
    note_lookalikes(table, list(index), "vertex")
    if options.header is None and not table.has_header and _could_be_counts(table, list(index)):
        raise InputError(
            f"{table.place(0, source)}: this could be an edge, or the counts of vertices and edges. "
            "Settle it with --format gset, or with --no-header for an edge."
        )
    return merged_graph(path, np.stack(ends), weights, len(index), list(index), table.notes)


def _read_edges(path: str | Path, options: ReadOptions) -> Table:
    try:
        return read_table(path, options)
    except InputError:
        # Names that look like numbers leave the reader unsure of the first line. A weight on it settles that.
        if options.header is None:
            table = read_table(path, replace(options, header=False))
            first = [table.cell(0, column) for column in range(len(table.names))]
            if len(first) == 3 and numbers.is_number(first[2]) and first != ["0", "1", "2"]:
                return table
        raise


def _is_adjacency_matrix(table: Table) -> bool:
    """Square and symmetric with a zero diagonal, perhaps after a column of names."""
    columns = range(len(table.names) - len(table), len(table.names))
    if len(table) < 3 or columns.start not in (0, 1) or not all(map(table.is_numeric, columns)):
        return False
    matrix = np.stack([table.numbers(column) for column in columns])
    return bool((matrix == matrix.T).all() and not matrix.diagonal().any())


def _could_be_counts(table: Table, names: list[str]) -> bool:
    """Whether the first line would also do as the header of a Gset file without weights."""
    if len(table.names) != 2 or len(table) < 4 or not all(re.fullmatch(r"[1-9][0-9]{0,9}", name) for name in names):
        return False
    vertices = (int(name) for column in (0, 1) for name in table.text(column)[1:].to_pylist() if name.isdecimal())
    return table.cell(0, 1) == str(len(table) - 1) and table.cell(0, 0) == str(max(vertices, default=0))


def _header_is_an_edge(table: Table) -> bool:
    """In a table of text alone the reader takes the first line for names, which an edge list often lacks."""
    known = {name for names in _ROLES.values() for name in names}
    if table.has_blank_corner or (len(table.names) > 2 and any(map(table.is_numeric, range(len(table.names))))):
        return False
    if any(name in table.labels(column).names for name in table.names[:2] for column in (0, 1)):
        return not all(name_key(name) in known and len(name) > 1 for name in table.names[:2])
    if table.is_numeric(0) or all(name_key(name) in known for name in table.names[:2]):
        return False
    table.notes.append(f"{table.path}: took {table.listing()} for column names; if that is an edge, pass --no-header.")
    return False


def _roles(table: Table, columns: Columns) -> tuple[int, int, int | None]:
    found: list[int | None] = []
    for (flag, usual), name in zip(_ROLES.items(), columns[:3], strict=True):
        matches = (column for column in map(table.find, usual) if column is not None)
        found.append(next(matches, None) if name is None else table.column(name, flag))
    free = [column for column in range(len(table.names)) if column not in found]
    if free and len(table.names) > 2 and is_index(table, free[0]):
        free.pop(0)
    if len(free) < (found[0] is None) + (found[1] is None):
        raise InputError(
            f"{table.path} needs two columns of vertices among {table.listing()}. Use --source and --target."
        )
    source, target = (free.pop(0) if column is None else column for column in found[:2])
    weight = None if columns.unweighted else found[2]
    if len({source, target, weight}) < 3:
        raise InputError("--source, --target and --weight must be three different columns.")
    if weight is None and not columns.unweighted:
        numeric = [column for column in free if table.is_numeric(column) or numbers.is_number(table.cell(0, column))]
        if len(numeric) > 1:
            raise InputError(
                f"{table.path} has several columns of numbers ({table.listing()}). Pass --weight or --unweighted."
            )
        weight = numeric[0] if numeric else None
        if free:
            used = "every edge weighs 1" if weight is None else f"column {table.names[weight]} is the weight"
            if table.has_header or len(free) > len(numeric):
                table.notes.append(f"{table.path}: {used}; --weight names another.")
    return source, target, weight


def merged_graph(
    path: str | Path, edges: np.ndarray, weights: np.ndarray, vertices: int, names: list[str] | None, notes: list[str]
) -> Graph:
    if (largest := np.abs(weights).max(initial=0)) > numbers.LARGEST:
        raise InputError(
            f"{path} has a weight of size {largest:g}, above the limit of {numbers.LARGEST:g}. Correct it."
        )
    loops = edges[0] == edges[1]
    keys, pair = np.unique((edges.min(0) * vertices + edges.max(0))[~loops], return_inverse=True)
    if loops.any():
        notes.append(f"{path}: left out {loops.sum():,} loop(s), which no cut crosses.")
    if repeats := len(pair) - len(keys):
        notes.append(f"{path}: {repeats:,} line(s) repeat an edge, in either direction; their weights were added.")
    totals = np.bincount(pair, weights[~loops], len(keys)).astype(np.float64)
    return Graph(np.stack(np.divmod(keys, vertices)), totals, vertices, names, notes)
