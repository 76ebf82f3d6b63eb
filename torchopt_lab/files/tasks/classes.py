"""From a table or a LIBSVM file to a classifier's tensors, and what a saved classifier must remember of the file."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.files.formats.libsvm import SparseRows
from torchopt_lab.files.tables import numbers
from torchopt_lab.files.tables.columns import feature_columns
from torchopt_lab.files.tables.encoding import ColumnCode, encode, feature_names, is_blank, learn_encoding
from torchopt_lab.files.tables.labels import Labels, label_key
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tasks.split import NO_HOLDOUT, Examples, Holdout, Split, split_and_encode

MAX_CLASSES = 1000
_JUDGED_CELLS, _PROSE_WORDS = 1000, 3
"""A column is prose if its first cells mostly differ, and have this many words on average."""
_WORD = re.compile(r"[^\W\d_]{2,}")
Source = Table | SparseRows


@dataclass(frozen=True)
class Schema:
    """How a file's rows become features and classes. It has `codes` for tables, or `indices` for LIBSVM files."""

    target: str
    classes: list[str]
    codes: list[ColumnCode] | None
    indices: list[int] | None

    @classmethod
    def from_metadata(cls, metadata: dict[str, Any]) -> "Schema":
        return cls(metadata["target"], metadata["classes"], metadata["codes"], metadata["indices"])

    def metadata(self, status: str) -> dict[str, Any]:
        """For a `LinearPredictor` in the user's units: a row of weights per class, or one for the second of two."""
        return {"task": "classification", "status": status, **vars(self)}

    @property
    def feature_names(self) -> list[str]:
        return feature_names(self.codes) if self.codes is not None else [str(index) for index in self.indices or ()]

    def features(self, source: Source, *, new: bool = False) -> Tensor:
        """In float64 and the user's units: dense for a table, and sparse for a LIBSVM file."""
        if isinstance(source, Table) and self.codes is not None:
            return torch.from_numpy(encode(source, self.codes, new=new))
        if isinstance(source, SparseRows) and self.indices is not None:
            matrix = source.features.copy()
            matrix.resize(matrix.shape[0], max(matrix.shape[1], self.indices[-1] + 1))
            return checks.sparse_matrix(source.path, matrix[:, self.indices])
        kind = "a table" if self.indices is None else "a LIBSVM file"
        raise InputError(f"{source.path} is not {kind}, as the model's training file was. Give one of the same kind.")

    def targets(self, source: Source) -> Tensor | None:
        """Each row's place in `classes`: -1 without a label, and len(classes) for a new one. None if none has any."""
        if isinstance(source, Table) and source.find(self.target) is None:
            return None
        labels, places = _labels(source, self.target), {_key(name): place for place, name in enumerate(self.classes)}
        found = [-1 if _is_blank(name) else places.get(_key(name), len(places)) for name in labels.names]
        targets = torch.from_numpy(np.array([*found, -1])[labels.codes])
        return targets if (targets >= 0).any() else None

    def examples(self, source: Source, *, new: bool = False) -> Examples:
        """Of a source whose rows all have a label, as `labelled` leaves it."""
        targets = self.targets(source)
        assert targets is not None
        return Examples(self.features(source, new=new), targets)


def read_classes(
    source: Source,
    target: str | None,
    ignore: Sequence[str] = (),
    holdout: Holdout = NO_HOLDOUT,
    texts: Sequence[str] = (),
) -> Split[Schema]:
    """The rows that have a label, split and encoded. The columns in `texts` are left to the caller."""
    name = target_name(source, target)
    known, columns, hint = labelled(source, name), [], "Check --ignore and --separator."
    if isinstance(known, Table):
        columns = feature_columns(known, [*ignore, *texts], known.find(name))
        for column in (known.names[column] for column in columns if _is_prose(known, column)):
            hint = (
                f"{column} looks like free text. To learn from its words, give classify --text {shlex.quote(column)}."
            )
            known.notes.append(f"{known.path}: {hint}")
    data = split_and_encode(
        known,
        _held_out(_labels(known, name), holdout),
        lambda training: _learn_schema(training, name, columns, ignore),
        Schema.examples,
        learn_from_all=holdout.learn_from_all,
    )
    if not (data.schema.feature_names or texts):
        raise InputError(f"{source.path} has no usable column besides {name}. {hint}")
    return data


def text_columns(source: Source, names: Sequence[str], target: str) -> list[str]:
    """The names of the columns that the user gave as --text."""
    if not isinstance(source, Table):
        if names:
            raise InputError(f"{source.path} is a LIBSVM file, which holds no text. Leave out --text.")
        return []
    found = list(dict.fromkeys(source.names[source.column(name, "--text")] for name in names))
    if target in found:
        raise InputError(f"{target} is the --target, so it cannot be --text too. Name the column of free text.")
    return found


def texts_of(source: Source, column: str) -> list[str]:
    assert isinstance(source, Table)
    labels = source.labels(source.require(column))
    return np.array([*("" if is_blank(cell) else cell for cell in labels.names), ""], dtype=object)[
        labels.codes
    ].tolist()


def _is_prose(table: Table, column: int) -> bool:
    if table.is_numeric(column):
        return False
    cells = [cell for cell in table.text(column)[:_JUDGED_CELLS].to_pylist() if cell]
    words = sum(len(_WORD.findall(cell)) for cell in cells)
    return 2 * len(set(cells)) > len(cells) and words >= _PROSE_WORDS * len(cells)


def target_name(source: Source, target: str | None) -> str:
    """The name of the labels' column, from what the user gave as --target."""
    if isinstance(source, SparseRows):
        return "label"
    if target is None:
        raise InputError(f"Name the column of classes with --target. {source.path} has {source.listing()}.")
    return source.names[source.column(target, "--target")]


def labelled(source: Source, target: str) -> Source:
    """Without the rows whose label is missing."""
    labels = _labels(source, target)
    known = np.array([*(not _is_blank(name) for name in labels.names), False])[labels.codes]
    if not known.any():
        raise InputError(f"{source.path}: no row has a value of {target}. Give a file with known classes.")
    if not known.all():
        source.notes.append(f"{source.path}: left out {np.count_nonzero(~known):,} row(s) without a value of {target}.")
    return source.take(known)


def _held_out(labels: Labels, holdout: Holdout) -> np.ndarray:
    """A random share, except that every class keeps a row to learn from."""
    held = holdout.mask(len(labels.codes))
    if not holdout.learn_from_all:
        codes, first_rows = np.unique(labels.codes, return_index=True)
        held[first_rows[~np.isin(codes, labels.codes[~held])]] = False
    return held


def _learn_schema(source: Source, target: str, columns: Sequence[int], ignore: Sequence[str]) -> Schema:
    """Of a table's `columns`, or of the indices that a LIBSVM file uses, less those in `ignore`."""
    classes = class_names(source, target)
    if isinstance(source, SparseRows):
        if wrong := [name for name in ignore if not name.isdecimal()]:
            raise InputError(f"{source.path} is a LIBSVM file, so --ignore takes feature indices, not {wrong[0]!r}.")
        if not (indices := sorted(set(np.unique(source.features.indices).tolist()) - set(map(int, ignore)))):
            raise InputError(f"{source.path} has no usable column besides {target}. Check --ignore.")
        return Schema(target, classes, None, indices)
    encoding = learn_encoding(source, columns)
    source.notes.extend(encoding.notes)
    return Schema(target, classes, encoding.codes, None)


def count_classes(source: Source, target: str) -> int:
    return len({_key(name) for name in _labels(source, target).names if not _is_blank(name)})


def class_names(source: Source, target: str) -> list[str]:
    """Numbers in order, then words, each as first spelled."""
    names, spellings = _labels(source, target).names, dict[float | str, str]()
    for name in names:
        spellings.setdefault(_key(name), name)
    if len(spellings) < 2:
        raise InputError(f"{source.path}: {target} has only one class, {names[0]!r}. A classifier needs two or more.")
    count = len(source) if isinstance(source, Table) else len(source.labels)
    if len(spellings) > MAX_CLASSES or len(spellings) > max(20, count // 2):
        raise InputError(
            f"{source.path}: {target} has {len(spellings):,} different values in {count:,} rows, too many for classes. "
            "Name another --target, or predict a quantity with select."
        )
    if len(spellings) < len(names):
        source.notes.append(
            f"{source.path}: merged {len(names) - len(spellings):,} other spelling(s) of a class of {target}."
        )
    return [spellings[key] for key in sorted(spellings, key=lambda key: (isinstance(key, str), key))]


def _labels(source: Source, target: str) -> Labels:
    if isinstance(source, Table):
        return source.labels(source.require(target))
    places: dict[str, int] = {}
    return Labels(np.array([places.setdefault(label, len(places)) for label in source.labels]), list(places))


def _is_blank(label: str) -> bool:
    # 'none' and the minus of +/- are classes.
    return numbers.is_missing(label) and label.casefold() not in ("none", "-")


def _key(label: str) -> float | str:
    """What the spellings of one class share: +1, 1 and 1.0, or Yes and yes. Codes such as 007 stay text."""
    is_code = label.isdecimal() and ((label.startswith("0") and len(label) > 1) or len(label) > 15)
    if is_code or not numbers.is_number(label):
        return label_key(label)
    return next(value for mark in ".," if (value := numbers.parse(label, mark)) is not None)
