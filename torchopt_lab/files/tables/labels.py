"""Names as people spell them: of ids, categories and columns."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_FORMULA_GUARD = re.compile(r"^'(?=[=+\-@])")


class Labels(NamedTuple):
    """A column of ids or categories: row i is `names[codes[i]]`, or blank where its code is -1."""

    codes: np.ndarray
    names: list[str]


def clean_label(cell: str) -> str:
    """One spelling for accents, and without the apostrophe that keeps a spreadsheet from running the text."""
    return _FORMULA_GUARD.sub("", unicodedata.normalize("NFC", cell))


def name_key(name: str) -> str:
    """What two spellings of one column name share: `User ID`, `user_id` and `userId` match."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_\-.#]", "", folded) or folded


def label_key(label: str) -> str:
    """What two spellings of one category share: `Red Oak`, `red  oak` and `RED OAK.` match."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())


def lookalikes(names: Sequence[str]) -> dict[str, str]:
    """From each name that only respells an earlier one, to that one."""
    first: dict[str, str] = {}
    pairs = ((name, first.setdefault(label_key(name), name)) for name in names)
    return {name: earlier for name, earlier in pairs if name != earlier}


def listing(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
