"""Named columns, as numbers or as labels, whose errors point at the file's own lines."""

import re
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables import numbers
from torchopt_lab.files.tables.grid import Grid, ReadOptions, trimmed
from torchopt_lab.files.tables.labels import Labels, clean_label, listing, name_key
from torchopt_lab.files.tables.number_column import Marks, NumberColumn, parse_column

_EVIDENCE_CELLS = 20_000
_PLAIN_ID = r"^[0-9A-Za-z_-]+$"
"""Such ids have one spelling, and need no cleaning."""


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
    has_blank_corner: bool = False
    """Whether the header leaves the first column without a name."""
    _parsed: dict[int, NumberColumn] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.grid_rows)

    def take(self, rows: np.ndarray) -> "Table":
        """The table of the rows where the mask `rows` is true. It shares this one's notes."""
        parsed = {column: own.take(rows) for column, own in self._parsed.items()}
        taken = replace(self, grid_rows=self.grid_rows[rows], _parsed=parsed)
        taken.__dict__["_file_mark"] = self._file_mark
        return taken

    def parse_whole(self, columns: Iterable[int]) -> None:
        """Settles each column's decimal mark and unit on all its cells, so that the tables taken from it agree."""
        for column in columns:
            self._parse(column)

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
        if found is None and name.isdecimal() and len(name) < 10 and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        if found is None:
            raise InputError(f"{self.path} has no column {name!r} for {flag}. Its columns are {self.listing()}.")
        return found

    def require(self, name: str) -> int:
        """The column that a saved model or another file had."""
        found = self.find(name)
        if found is None:
            raise InputError(f"{self.path} lacks the column {name!r}. Its columns are {self.listing()}.")
        return found

    def listing(self) -> str:
        return listing(self.names)

    def line(self, row: int) -> str:
        return f"{'line' if self.grid.dialect else 'row'} {self.grid.lines[self.grid_rows[row]]}"

    def place(self, row: int, column: int) -> str:
        return f"{self.path}, {self.line(row)}, column {self.names[column]}"

    def cell(self, row: int, column: int) -> str:
        return self.text(column)[int(row)].as_py()

    def stored(self, column: int) -> pa.Array:
        """The cells as the file holds them."""
        cells, rows = self.grid.columns[self.grid_columns[column]], self.grid_rows
        return cells.slice(rows[0], len(rows)) if rows[-1] - rows[0] + 1 == len(rows) else cells.take(rows)

    def text(self, column: int) -> pa.Array:
        """The cells without the spaces around them."""
        return self.grid.text(self.stored(column))

    def labels(self, column: int) -> Labels:
        """The column as ids, in order of first appearance. They are text: 007 is not 7, and NA is a name."""
        encoded = self.text(column).dictionary_encode()
        spellings = encoded.dictionary.to_pylist()
        if pc.all(pc.match_substring_regex(encoded.dictionary, _PLAIN_ID)).as_py():
            return Labels(encoded.indices.to_numpy(zero_copy_only=False), spellings)
        # Whole numbers that went through a float column, as they do beside one missing id.
        if all(re.fullmatch(r"[0-9]+\.0+|", spelling) for spelling in spellings):
            spellings = [spelling.partition(".")[0] for spelling in spellings]
        index: dict[str, int] = {}
        cleaned = map(clean_label, spellings)
        codes = np.array([index.setdefault(name, len(index)) if name else -1 for name in cleaned], dtype=np.int32)
        return Labels(codes[encoded.indices.to_numpy()], list(index))

    def all_labels(self, columns: Sequence[int]) -> list[Labels]:
        """`labels` for several columns at once."""
        with ThreadPoolExecutor(max(len(columns), 1)) as pool:
            return list(pool.map(self.labels, columns))

    def is_numeric(self, column: int) -> bool:
        """Whether most of what the column holds is numbers. Codes with leading zeros are not."""
        values, is_text, _, _ = self._parse(column)
        if np.count_nonzero(~np.isnan(values)) <= np.count_nonzero(is_text):
            return False
        return not pc.any(pc.match_substring_regex(self.text(column)[:10_000], r"^0[0-9]+$")).as_py()

    def numbers(self, column: int, remedy: str = "Correct it, or leave the cell empty.") -> np.ndarray:
        """The column in float64, with NaN for missing cells. Text and vast numbers are refused."""
        values, is_text, _, _ = self._parse(column)
        if is_text.any() and np.isnan(values).all():
            words = pc.utf8_lower(self.text(column)).to_numpy(zero_copy_only=False)
            if np.isin(words[is_text], ("true", "false")).all():
                return np.where(is_text, words == "true", np.nan)
        if not is_text.any() and max(-values.min(), values.max()) <= numbers.LARGEST:
            return values
        faults = (is_text, "a number"), (np.isinf(values), "finite")
        for wrong, cause in (*faults, (np.abs(values) > numbers.LARGEST, f"within {numbers.LARGEST:g} of zero")):
            if wrong.any():
                row, others = int(wrong.argmax()), int(wrong.sum()) - 1
                more = f" (nor are {others:,} more)" if others else ""
                raise InputError(
                    f"{self.place(row, column)}: {self.cell(row, column)[:60]!r} is not {cause}{more}. {remedy}"
                )
        return values

    def spelled(self, column: int, value: float) -> str:
        """A new number as this column writes its own: with their decimal mark, and their currency or percent sign."""
        _, _, mark, (before, after) = self._parse(column)
        return before + repr(value).replace(".", mark or self._file_mark or ".") + after

    def has_unit(self, column: int) -> bool:
        return any(self._parse(column).unit)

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
        heads = (trimmed(self._typed(column, height)).to_pylist() for column in range(len(self.names)))
        shown = numbers.marks_shown(cell for head in heads for cell in set(head))
        return shown.pop() if len(shown) == 1 else None

    def _typed(self, column: int, height: int | None = None) -> pa.Array:
        """The cells, with a plain 1 for each that a workbook stores as a number: no decimal mark applies to those."""
        cells = self.stored(column)[:height]
        if self.grid.workbook is None:
            return cells
        return pc.if_else(np.isnan(self._workbook_numbers(column)[:height]), cells, "1")

    def _workbook_numbers(self, column: int) -> np.ndarray:
        assert self.grid.workbook is not None
        return self.grid.workbook.numbers[self.grid_columns[column]][self.grid_rows]

    def _parse(self, column: int) -> NumberColumn:
        if column not in self._parsed:
            mark, grid = self._file_mark, self.grid
            european = grid.workbook is not None or (grid.dialect is not None and grid.dialect.separator == ";")
            marks = Marks(self.options.decimal, mark, mark == "," or (mark is None and european))
            parsed = parse_column(self._typed(column), marks, lambda row: self.place(row, column))
            if grid.workbook is not None:
                stored = self._workbook_numbers(column)
                parsed = parsed._replace(values=np.where(np.isnan(stored) | parsed.is_text, parsed.values, stored))
            self._parsed[column] = parsed
        return self._parsed[column]


def _positions(names: Iterable[str]) -> dict[str, list[int]]:
    positions: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        positions.setdefault(name, []).append(index)
    return positions
