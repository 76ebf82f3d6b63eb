"""From a table to the tensors of a regression, and what a saved model must remember of the table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchopt_lab.core.errors import InputError
from torchopt_lab.core.scaling import Scaling
from torchopt_lab.files.tables.columns import feature_columns
from torchopt_lab.files.tables.encoding import ColumnCode, encode, feature_names, learn_encoding, with_levels
from torchopt_lab.files.tables.labels import listing, name_key
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tasks import classes
from torchopt_lab.files.tasks.split import NO_HOLDOUT, Examples, Holdout, Split, split_and_encode


@dataclass(frozen=True)
class RegressionSchema:
    """How a table's rows become features and a number to predict."""

    target: str
    codes: list[ColumnCode]
    classes: list[str] | None = None
    """Of a yes/no outcome, whose number is 1 for the second."""

    def examples(self, table: Table, target: int) -> Examples:
        """Of a table whose rows all have a number in the column `target`."""
        return Examples(torch.from_numpy(encode(table, self.codes)), torch.tensor(table.numbers(target)))

    @property
    def names(self) -> list[str]:
        return feature_names(self.codes)

    @property
    def owners(self) -> list[str]:
        """Each feature's column."""
        return [code["column"] for code in self.codes for _ in code["levels"] or [""]]

    def features_named(self, names: Sequence[str], flag: str) -> list[int]:
        """A text column's name stands for all its indicators."""
        found = []
        for name in names:
            matches = [
                index
                for index, pair in enumerate(zip(self.names, self.owners, strict=True))
                if name_key(name) in map(name_key, pair)
            ]
            if not matches:
                raise InputError(f"{flag} {name}: {self._why_not(name)}.")
            found += matches
        return sorted(set(found))

    def _why_not(self, name: str) -> str:
        column = name_key(name.partition("=")[0])
        if column == name_key(self.target):
            return "that is the target. Name a column to predict it from"
        for code in (code for code in self.codes if name_key(code["column"]) == column):
            return f"that column is in use only as {listing(feature_names([code]))}"
        return (
            "no such column is in use. Ignored columns are left out, as is text that rarely repeats. "
            f"Those in use are {listing([code['column'] for code in self.codes])}"
        )


def rows_with_target(table: Table, target: str) -> Table:
    """Without the rows whose target is missing."""
    column = table.column(target, "--target")
    y = table.numbers(column, "Correct it, or leave it empty. To predict a category, use classify.")
    known, name = ~np.isnan(y), table.names[column]
    if known.sum() < 2:
        raise InputError(f"{table.path}: {name} holds fewer than two numbers. Name another --target.")
    if known.all():
        return table
    table.notes.append(f"{table.path}: left out {np.count_nonzero(~known):,} row(s) without a value of {name}.")
    return table.take(known)


def read_regression(
    table: Table, target: str, ignore: Sequence[str] = (), holdout: Holdout = NO_HOLDOUT
) -> Split[RegressionSchema]:
    """The rows that have a target, split and encoded."""
    table, column = rows_with_target(table, target), table.column(target, "--target")
    columns = feature_columns(table, ignore, column)
    return split_and_encode(
        table,
        holdout.mask(len(table)),
        lambda training: _learn_schema(training, table.names[column], columns),
        lambda schema, rows: schema.examples(rows, column),
        learn_from_all=holdout.learn_from_all,
    )


def has_two_words(table: Table, target: str) -> bool:
    column = table.column(target, "--target")
    return not table.is_numeric(column) and classes.count_classes(table, table.names[column]) == 2


def rows_with_class(table: Table, target: str) -> Table:
    known = classes.labelled(table, classes.target_name(table, target))
    assert isinstance(known, Table)
    return known


def read_outcomes(table: Table, target: str, ignore: Sequence[str] = ()) -> Split[RegressionSchema]:
    """Of a table whose rows all have one of two classes."""
    column = table.column(target, "--target")
    if (count := classes.count_classes(table, name := table.names[column])) > 2:
        raise InputError(
            f"{table.path}: {name} has {count:,} different values, but a logistic model needs two. "
            "For more classes use classify, and for a quantity leave out --loss."
        )
    outcome = classes.Schema(name, classes.class_names(table, name), [], None)
    schema = replace(_learn_schema(table, name, feature_columns(table, ignore, column)), classes=outcome.classes)
    examples = replace(outcome, codes=schema.codes).examples(table)
    return Split(schema, examples, None, Scaling.of(examples.X), NO_HOLDOUT.mask(len(table)))


def _learn_schema(table: Table, target: str, columns: Sequence[int]) -> RegressionSchema:
    codes, notes = learn_encoding(table, columns)
    table.notes.extend(notes)
    if not codes:
        raise InputError(f"{table.path} has no usable column besides {target}. Check --ignore and --separator.")
    return RegressionSchema(target, [_without_complement(table, code) for code in codes])


def regression_metadata(
    target: str, codes: Sequence[ColumnCode], support: Sequence[int], status: str, outcomes: list[str] | None = None
) -> dict[str, Any]:
    """The metadata of a `LinearPredictor` on the features in `support`, so that it needs no other column.

    With the two `outcomes`, the model gives the log-odds of the second.
    """
    kept, start = [], 0
    for code in codes:
        places = [place for place in range(len(code["levels"]) or 1) if start + place in support]
        if places:
            kept.append(with_levels(code, [code["levels"][place] for place in places if code["levels"]]))
        start += len(code["levels"]) or 1
    about = {"status": status, "target": target, "codes": kept}
    return {"task": "regression", **about} if outcomes is None else {"task": "logistic", "classes": outcomes, **about}


def _without_complement(table: Table, code: ColumnCode) -> ColumnCode:
    """Of two levels that cover all rows, one says as much as both."""
    if len(code["levels"]) == 2 and (encode(table, [code]).sum(1) == 1).all():
        return with_levels(code, code["levels"][1:])
    return code
