"""Named columns, as numbers or as labels, whose errors point at the file's own lines."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchopt_lab.core.errors import InputError
from torchopt_lab.files import numbers
from torchopt_lab.files.grid import Grid, ReadOptions, trimmed

_EVIDENCE_CELLS = 20_000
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


@dataclass
class Table:
    path: str
    grid: Grid
    names: list[str]
    """A file without a header gets '1', '2', ..."""
    has_header: bool
    grid_rows: np.ndarray
    grid_columns: list[int]
    options: ReadOptions
    notes: list[str]
    """What was skipped or assumed, for the report."""
    _parsed: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    _units: dict[int, tuple[str, str]] = field(default_factory=dict)
    _marks: dict[int, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.grid_rows)

    def take(self, rows: np.ndarray) -> "Table":
        """The table of the rows where the mask `rows` is true. It shares this one's notes."""
        parsed = {column: (values[rows], is_text[rows]) for column, (values, is_text) in self._parsed.items()}
        taken = replace(self, grid_rows=self.grid_rows[rows], _parsed=parsed)
        taken.__dict__["_file_mark"] = self._file_mark
        return taken

    def find(self, name: str) -> int | None:
        """The column of this name, exactly or else whatever its case and spacing."""
        for matches in (self._by_name.get(name), self._by_key.get(name_key(name))):
            if matches and len(matches) > 1:
                raise InputError(f"{self.path} has {len(matches)} columns named {name!r}. Rename all but one.")
            if matches:
                return matches[0]
        return None

    def column(self, name: str, flag: str) -> int:
        """The column that the user named with `flag`, by name or by its number from 1."""
        found = self.find(name)
        if found is None and name.isdecimal() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        if found is None:
            raise InputError(f"{self.path} has no column {name!r} for {flag}. Its columns are {self.listing()}.")
        return found

    def columns_except(self, names: Iterable[str], flag: str) -> list[int]:
        left_out = {self.column(name, flag) for name in names}
        return [column for column in range(len(self.names)) if column not in left_out]

    def listing(self) -> str:
        return ", ".join(self.names[:12]) + (f" and {len(self.names) - 12} more" if len(self.names) > 12 else "")

    def place(self, row: int, column: int) -> str:
        unit = "line" if self.grid.dialect else "row"
        return f"{self.path}, {unit} {self.grid.lines[self.grid_rows[row]]}, column {self.names[column]}"

    def cell(self, row: int, column: int) -> str:
        return self.text(column)[int(row)].as_py()

    def stored(self, column: int) -> pa.Array:
        """The cells as the file holds them."""
        cells, rows = self.grid.columns[self.grid_columns[column]], self.grid_rows
        return cells.slice(rows[0], len(rows)) if rows[-1] - rows[0] + 1 == len(rows) else cells.take(rows)

    def text(self, column: int) -> pa.Array:
        """The cells without the spaces around them."""
        return trimmed(self.stored(column))

    def labels(self, column: int) -> Labels:
        """The column as ids, in order of first appearance. They are text: 007 is not 7, and NA is a name."""
        encoded = self.text(column).dictionary_encode()
        spellings = encoded.dictionary.to_pylist()
        # Whole numbers that went through a float column, as they do beside one missing id.
        if all(re.fullmatch(r"[0-9]+\.0+|", spelling) for spelling in spellings):
            spellings = [spelling.partition(".")[0] for spelling in spellings]
        index: dict[str, int] = {}
        cleaned = map(clean_label, spellings)
        codes = np.array([index.setdefault(name, len(index)) if name else -1 for name in cleaned], dtype=np.int32)
        return Labels(codes[encoded.indices.to_numpy()], list(index))

    def is_numeric(self, column: int) -> bool:
        """Whether most of what the column holds is numbers. Codes with leading zeros are not."""
        values, is_text = self._parse(column)
        if np.count_nonzero(~np.isnan(values)) <= np.count_nonzero(is_text):
            return False
        return not pc.any(pc.match_substring_regex(self.text(column)[:10_000], r"^0[0-9]+$")).as_py()

    def numbers(self, column: int, remedy: str = "Correct it, or leave the cell empty.") -> np.ndarray:
        """The column in float64, with NaN for missing cells. Text and infinity are refused."""
        values, is_text = self._parse(column)
        if is_text.any() and np.isnan(values).all():
            words = pc.utf8_lower(self.text(column)).to_numpy(zero_copy_only=False)
            if np.isin(words[is_text], ("true", "false")).all():
                return np.where(is_text, words == "true", np.nan)
        for wrong, cause in ((is_text, "a number"), (np.isinf(values), "finite")):
            if wrong.any():
                row, others = int(wrong.argmax()), int(wrong.sum()) - 1
                more = f" (nor are {others:,} more)" if others else ""
                raise InputError(
                    f"{self.place(row, column)}: {self.cell(row, column)[:60]!r} is not {cause}{more}. {remedy}"
                )
        return values

    def spelled(self, column: int, value: float) -> str:
        """A new number as this column writes its own: with their decimal mark, and their currency or percent sign."""
        self._parse(column)
        before, after = self._units.get(column, ("", ""))
        return before + repr(value).replace(".", self._marks.get(column) or self._file_mark or ".") + after

    def has_unit(self, column: int) -> bool:
        self._parse(column)
        return any(self._units.get(column, ()))

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        return _positions(self.names)

    @cached_property
    def _by_key(self) -> dict[str, list[int]]:
        return _positions(map(name_key, self.names))

    @cached_property
    def _file_mark(self) -> str | None:
        """The decimal mark that the user gave, or that the first rows of all columns agree on."""
        if self.options.decimal:
            return self.options.decimal
        height = max(_EVIDENCE_CELLS // len(self.names), 3)
        heads = (trimmed(self.stored(column)[:height]).to_pylist() for column in range(len(self.names)))
        shown = numbers.marks_shown(cell for head in heads for cell in head)
        return shown.pop() if len(shown) == 1 else None

    def _parse(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """The column's numbers, and which cells are text."""
        if column not in self._parsed:
            self._parsed[column] = self._parse_plain(column) or self._parse_each(column)
        return self._parsed[column]

    def _parse_plain(self, column: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The fast way, for numbers as programs write them."""
        cells = self.stored(column)
        if not (pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)):
            if self.options.decimal == "," or (self.grid.dialect and self._file_mark != "." and self._may_use_commas):
                return None
            cells = trimmed(cells)
            cells = pc.if_else(pc.is_in(pc.ascii_lower(cells), pa.array(numbers.MISSING)), None, cells)
        try:
            values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            return None
        return values, np.zeros(len(values), dtype=bool)

    @property
    def _may_use_commas(self) -> bool:
        return self._file_mark == "," or (self.grid.dialect is not None and self.grid.dialect.separator == ";")

    def _parse_each(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        encoded = self.text(column).dictionary_encode()
        spellings, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        shown = numbers.marks_shown(spellings)
        own = shown.pop() if len(shown) == 1 else None
        mark = self.options.decimal or own or self._file_mark
        if mark is None and 2 * sum(map(numbers.is_number, spellings)) >= len(spellings):
            doubtful = (i for i, cell in enumerate(spellings) if numbers.is_ambiguous(cell))
            for index in (i for i in doubtful if "," in spellings[i] or self._may_use_commas):
                raise InputError(
                    f"{self.place(int((codes == index).argmax()), column)}: the mark in {spellings[index]!r} could be "
                    "a decimal mark or group thousands. Settle it with --decimal point or --decimal comma."
                )
        if own or self.options.decimal:
            self._marks[column] = mark or "."
        parsed = [numbers.parse(cell, mark or ".") for cell in spellings]
        units = [
            ("".join(numbers.unit_of(cell)).strip(), index)
            for index, cell in enumerate(spellings)
            if abs(parsed[index] or 0) > 0
        ]
        if signs := [(unit, index) for unit, index in units if unit]:
            # 5% beside 0.05, or dollars beside euros, cannot both be taken at face value.
            sign, first = signs[0] if 2 * len(signs) > len(units) else ("", -1)
            self._units[column] = numbers.unit_of(spellings[first]) if sign else ("", "")
            for unit, index in units:
                if unit != sign:
                    parsed[index] = None
        return np.array(parsed, dtype=np.float64)[codes], np.array([value is None for value in parsed])[codes]


def _positions(names: Iterable[str]) -> dict[str, list[int]]:
    positions: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        positions.setdefault(name, []).append(index)
    return positions
