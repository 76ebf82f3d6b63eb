"""The LIBSVM format: on each line a label, and then `index:value` for the features that are not zero."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables import text

MAX_INDEX = 10**8
_NUMBER = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_PAIR = rf"^[0-9]{{1,18}}:{_NUMBER}$"
_OPENING = re.compile(r"(?:[^\s:]+\s+)?(?:qid:\S+\s+)?[0-9]+:[^\s:,;]+(?:\s+[0-9]+:\S*|\s*$)")


class SparseRows(NamedTuple):
    path: str
    labels: list[str]
    """As typed; '' for a line that starts with a feature."""
    features: scipy.sparse.csr_array
    """Column j is the file's index j, so files that count from 0 and from 1 need no telling apart."""
    notes: list[str]

    def take(self, rows: np.ndarray) -> "SparseRows":
        """The rows where the mask is true."""
        index = np.flatnonzero(rows)
        return self._replace(labels=[self.labels[row] for row in index], features=self.features[index])


def is_libsvm(path: str | Path, encoding: str | None = None) -> bool:
    """Whether the first line that is more than a label looks like one of this format."""
    content = text.read_bytes(path)
    if text.binary_format(content):
        return False
    for line in text.decode(content, path, encoding)[0][: 2**16].splitlines():
        line = line.partition("#")[0].strip()
        if line and not re.fullmatch(_NUMBER, line):
            return _OPENING.match(line) is not None
    return False


def read_libsvm(path: str | Path, encoding: str | None = None) -> SparseRows:
    """Comments, empty lines and `qid:` are skipped. Indices may come in any order, but once per line."""
    line_numbers, labels, rests = [], [], []
    for number, line in enumerate(re.split(r"\r\n?|\n", text.read_text(path, encoding)), 1):
        if words := line.partition("#")[0].split():
            line_numbers.append(number)
            labels.append("" if ":" in words[0] else words.pop(0))
            rests.append(" ".join(words[1:] if words and words[0].startswith("qid:") else words))
            if "," in labels[-1]:
                raise InputError(f"{path}, line {number} has several labels ({labels[-1][:40]}). Give each line one.")
    if not labels:
        raise InputError(f"{path} is empty. Export it again.")
    lists = pc.split_pattern(pa.array([rest or None for rest in rests], pa.large_string()), " ")
    pairs, rows = lists.flatten(), pc.list_parent_indices(lists).to_numpy()

    def refuse(wrong: np.ndarray, cause: str) -> None:
        if wrong.any():
            place = int(wrong.argmax())
            raise InputError(f"{path}, line {line_numbers[rows[place]]}: {pairs[place].as_py()[:60]!r} {cause}.")

    well_formed = pc.match_substring_regex(pairs, _PAIR).to_numpy(zero_copy_only=False)
    refuse(~well_formed, "is not index:number, such as 3:0.5. Correct it or remove it")
    halves = pc.split_pattern(pairs, ":").flatten()
    indices, values = halves[::2].cast(pa.int64()).to_numpy(), halves[1::2].cast(pa.float64()).to_numpy()
    refuse(~np.isfinite(values), "is not finite. Correct it or remove it")
    refuse(indices > MAX_INDEX, f"has an index above {MAX_INDEX:,}, the limit. Renumber the features")
    keys = rows * np.int64(MAX_INDEX + 1) + indices
    order, repeated = keys.argsort(kind="stable"), np.zeros(len(keys), dtype=bool)
    repeated[order[1:]] = np.diff(keys[order]) == 0
    refuse(repeated, "repeats an index of its line. Keep one of them")
    shape = len(labels), int(indices.max(initial=0)) + 1
    return SparseRows(str(path), labels, scipy.sparse.csr_array((values, (rows, indices)), shape), [])
