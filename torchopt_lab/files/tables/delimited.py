"""Splitting separated text into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables.grid import Dialect, Grid, ReadOptions, check_shape
from torchopt_lab.files.tables.text import decode

# On a tie the earlier wins: a file with semicolons often has commas in its numbers, but not the reverse.
_SEPARATORS = ("\t", "::", ";", ",", "|")
_COMMA_NUMBER = re.compile(r"-?(?:[0-9]+|[0-9]{1,3}(?:\.[0-9]{3})+)(?:,[0-9]+)?")
_SAMPLE_CHARACTERS = 2**20
_SAMPLE_ROWS = 200
_BATCH_ROWS = 2**16
_BARE_SAMPLE = 2**16
_SPACES = [bytes([code]) for code in range(128) if chr(code).isspace() and chr(code) not in "\r\n"]


def split(text: str, path: str | Path, options: ReadOptions, encoding: str) -> Grid:
    separator = options.separator
    newline = "\r\n" if "\r\n" in text[:_SAMPLE_CHARACTERS] else "\n"
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    # These lines are blanked, not cut, so that line numbers stay true.
    if hint := re.match(r'"?sep=(.)"?[\t;,]*\n', text):
        separator, text = separator or hint[1], text[hint.end() - 1 :]
    if separator is None and _is_one_column(text[:_SAMPLE_CHARACTERS], path, options.decimal):
        separator = ";"
    separator = separator or _detect(text[:_SAMPLE_CHARACTERS])
    dialect = Dialect(separator, encoding, newline)
    return _split_regular(text, dialect, path) or _split_any(text, dialect, path)


def split_bare(content: bytes, path: str | Path, options: ReadOptions) -> Grid | None:
    """The fastest way, for a long regular file of ASCII with no quotes. It is never copied or decoded whole."""
    if len(content) <= _SAMPLE_CHARACTERS or options.encoding or not content.isascii():
        return None
    if any(mark in content for mark in (b'"', b"\0")):
        return None
    sample = decode(content[: content.rfind(b"\n", 0, _BARE_SAMPLE) + 1], path)[0]
    if not sample or sample.startswith(("sep=", "\n", "\r")):
        return None
    head = split(sample, path, options, "utf-8")
    assert head.dialect is not None
    separator, width = head.dialect.separator, len(head.columns)
    if len(separator) > 1 or separator == " " or width < 2 or (head.widths != width).any():
        return None
    columns = _parsed(pa.py_buffer(content), separator, width, keep_empty_lines=True)
    if columns is None:
        return None
    height = len(columns[0])
    check_shape(path, height, width, height * width)
    is_trimmed = not any(space in content for space in _SPACES if space != separator.encode())
    widths = np.broadcast_to(np.int32(width), height)
    return Grid(columns, np.arange(1, height + 1, dtype=np.int32), widths, head.dialect, is_trimmed=is_trimmed)


def _reader(text: str, separator: str, *, strict: bool = False, quotes: bool = True) -> "Iterator[list[str]]":
    csv.field_size_limit(2**31 - 1)
    if separator == " ":
        text = "\n".join(line.strip(" ") for line in text.replace("\t", " ").split("\n"))
    elif len(separator) > 1:
        text, separator, quotes = text.replace(separator, "\x1f"), "\x1f", False
    return csv.reader(
        io.StringIO(text),
        delimiter=separator,
        strict=strict,
        quoting=csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE,
        skipinitialspace=separator == " " or f'{separator} "' in text,
    )


def _is_one_column(sample: str, path: str | Path, decimal: str | None) -> bool:
    """Whether lines such as 1,5 are numbers with decimal commas. Below a single name, they may as well be pairs."""
    first, *lines = sample.lstrip().split("\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS]
    if decimal == "." or not all(_COMMA_NUMBER.fullmatch(line.strip()) for line in lines if line.strip()):
        return False
    named = re.fullmatch(r"[^,;\t|#%][^,;\t|]*", first) is not None
    example = next((line.strip() for line in lines if "," in line), None)
    if named and example and decimal is None and lines[0].strip():
        raise InputError(
            f"{path}: below its first line, {example!r} could be one number or two. "
            "Settle it with --decimal comma for one, or --separator comma for two."
        )
    return decimal == "," and example is not None and (named or _COMMA_NUMBER.fullmatch(first) is not None)


def _detect(sample: str) -> str:
    """The separator that gives the most rows one number of fields."""

    def regularity(separator: str) -> float:
        widths = [len(row) for row in islice(_reader(sample, separator), _SAMPLE_ROWS) if "".join(row).strip()]
        split_rows = Counter(width for width in widths if width > 1)
        if not split_rows:
            return 0.0
        return (split_rows.total() + split_rows.most_common(1)[0][1]) / (2 * len(widths))

    scores = {separator: regularity(separator) for separator in _SEPARATORS if separator in sample}
    best = max(scores, key=scores.__getitem__, default=",")
    if scores.get(best, 0) > 0.5:
        return best
    if regularity(" ") > 0.9:
        return " "
    return best if scores.get(best, 0) > 0.25 else ","


def _split_regular(text: str, dialect: Dialect, path: str | Path) -> Grid | None:
    """The fast way, for files with one row on each line and equally many fields in each row."""
    separator, body = dialect.separator, text.rstrip("\n") + "\n"
    if len(separator.encode()) > 1 or separator == " " or _has_irregular_quotes(body, separator):
        return None
    width = len(next(_reader(body[: body.index("\n") + 1], separator), []))
    if width < 2:
        return None
    check_shape(path, 1, width, width)
    columns = _parsed(pa.py_buffer(body.encode()), separator, width)
    if columns is None or (height := len(columns[0])) != body.count("\n"):
        return None
    return Grid(columns, np.arange(1, height + 1), np.full(height, width, dtype=np.int32), dialect)


def _parsed(content: pa.Buffer, separator: str, width: int, *, keep_empty_lines: bool = False) -> list[pa.Array] | None:
    """The columns as text, or None if some row has another width."""
    names = [str(index) for index in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            content,
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=not keep_empty_lines),
            pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return [column.combine_chunks() for column in table.columns]


def _has_irregular_quotes(text: str, separator: str) -> bool:
    """Whether any quotation mark does something other than enclose a whole field on one line."""
    if '"' not in text:
        return False
    edge = re.escape(separator) + r"\n"
    return '"' in re.sub(rf'"(?<![^{edge}]")(?:[^"\n]|"")*+"(?=[{edge}])', "", text)


def _split_any(text: str, dialect: Dialect, path: str | Path) -> Grid:
    separator = dialect.separator
    try:
        return _collect(_reader(text, separator, strict=True), dialect, path)
    except InputError:
        # Tab-separated files are often written without quoting, so a quotation mark there is just text.
        if separator not in ",;":
            return _collect(_reader(text, separator, quotes=False), dialect, path)
        lenient = _collect(_reader(text + "\n\n", separator), dialect, path)
        if len(lenient.lines) != text.count("\n") + 2:
            raise
        return _collect(_reader(text, separator), dialect, path)


def _collect(reader: Iterator[list[str]], dialect: Dialect, path: str | Path) -> Grid:
    ends, widths = [0], []
    batches: list[list[pa.Array]] = []
    try:
        while rows := [(row, reader.line_num) for row in islice(reader, _BATCH_ROWS)]:  # type: ignore[attr-defined]
            ends += [end for _, end in rows]
            widths += [len(row) for row, _ in rows]
            check_shape(path, len(widths), max(widths), sum(widths))
            cells = zip_longest(*(row or [""] for row, _ in rows), fillvalue="")
            batches.append([pa.array(column, pa.string()) for column in cells])
    except csv.Error as error:
        line = reader.line_num  # type: ignore[attr-defined]
        raise InputError(
            f"{path}, line {line} or above: a quotation mark is not closed, or stands inside a quoted cell. "
            "Close it, or double it."
        ) from error
    columns = [
        pa.concat_arrays([batch[index] if index < len(batch) else pa.repeat("", len(batch[0])) for batch in batches])
        for index in range(max(map(len, batches), default=0))
    ]
    return Grid(columns, np.array(ends[:-1], dtype=np.int64) + 1, np.array(widths, dtype=np.int32), dialect)
