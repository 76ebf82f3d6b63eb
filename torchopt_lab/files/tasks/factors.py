"""A table of candidate runs, one factor to a column, as the terms of a regression model."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables.columns import column_name, merge_spellings, used_columns
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tasks.points import complete_numbers

MODELS = ("linear", "interactions", "quadratic")


class Term(NamedTuple):
    name: str
    parts: tuple[np.ndarray, ...]
    """The columns whose product it is."""


class Terms(NamedTuple):
    matrix: np.ndarray
    names: list[str]


def model_terms(table: Table, ignore: Iterable[str], model: str, intercept: bool) -> Terms:
    """Numbers are coded to [-1, 1], or only scaled if there is no intercept. Text becomes indicators."""
    columns = used_columns(table, ignore)
    factors, squares = list[list[Term]](), []
    has_constant = intercept
    for column in columns:
        name = column_name(table, column)
        if table.is_numeric(column):
            values = complete_numbers(table, [column])[:, 0]
            levels = len(np.unique(values))
            if levels == 1 and intercept:
                table.notes.append(f"{table.path}: left out {name}, which never changes.")
                continue
            values = values - (values.min() / 2 + values.max() / 2) if intercept else values
            values = values / (np.abs(values).max() or 1.0)
            factors.append([Term(name, (values,))])
            if levels > 2:
                squares.append(Term(f"{name}^2", (values, values)))
            elif model == "quadratic":
                table.notes.append(f"{table.path}: {name} has under three levels, so the model has no square of it.")
        elif indicators := _indicators(table, column, keep_first=not has_constant, alone=len(columns) == 1):
            factors.append(indicators)
            has_constant = True
    if not factors:
        raise InputError(
            f"{table.path} has no factor that varies. Its columns are {table.listing()}; "
            "if that looks wrong, set --separator or --decimal."
        )

    sizes = [len(factor) for factor in factors]
    pairs = 0 if model == "linear" else (sum(sizes) ** 2 - sum(size**2 for size in sizes)) // 2
    count = intercept + sum(sizes) + pairs + len(squares) * (model == "quadratic")
    if count > len(table):
        raise InputError(
            f"The {model} model has {count:,} terms, but {table.path} has only {len(table):,} candidates. "
            "Add candidates, choose a smaller --model, or --ignore columns."
        )
    checks.check_memory(f"{table.path} as {count:,} terms", 32 * count * len(table), "Choose a smaller --model.")
    terms = [Term("intercept", (np.ones(len(table)),))] * intercept + [term for factor in factors for term in factor]
    if model != "linear":
        for left, right in itertools.combinations(factors, 2):
            terms += [Term(f"{one.name}*{other.name}", one.parts + other.parts) for one in left for other in right]
    if model == "quadratic":
        terms += squares
    matrix = np.stack([np.prod(term.parts, axis=0, dtype=np.float64) for term in terms], 1)
    return Terms(matrix, [term.name for term in terms])


def _indicators(table: Table, column: int, *, keep_first: bool, alone: bool) -> list[Term]:
    """None for a column that names the candidates or never changes."""
    (codes, levels), name = merge_spellings(table, column, table.labels(column)), column_name(table, column)
    if len(levels) < 2 or (len(levels) == np.count_nonzero(codes >= 0) and not alone):
        table.notes.append(f"{table.path}: left out {name}, which never {'changes' if len(levels) < 2 else 'repeats'}.")
        return []
    if (codes < 0).any():
        raise InputError(
            f"{table.place(int(codes.argmin()), column)}: the level is missing. Fill it in, or drop the row."
        )
    checks.check_memory(f"{name} as {len(levels):,} indicators", len(levels) * len(table), "Pass it to --ignore.")
    return [Term(f"{name}={level}", (codes == code,)) for code, level in enumerate(levels) if code or keep_first]
