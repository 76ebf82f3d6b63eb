"""Dates as people write them. What could be read two ways is refused."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, timedelta

import numpy as np
import pyarrow as pa

from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables.columns import checked_numbers
from torchopt_lab.files.tables.table import Table

ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = "january february march april may june july august september october november december"
_TIME = re.compile(r"(?:t|,?\s+)\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[ap]m)?\s*(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_PART = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_PARTS = re.compile(r"[\s,./\-年月]+".join([_PART] * 3) + r"[.日]?", re.ASCII)
_DAY = 86_400
_SPREADSHEET_EPOCH = date(1899, 12, 30)


def read_dates(table: Table, column: int, order: str | None) -> np.ndarray:
    """The column as days. One order of day and month must suit all its cells; a time of day is ignored."""
    encoded = table.text(column).dictionary_encode()
    spellings, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    if any(map(_is_serial, spellings)):
        table.notes.append(f"{table.path}: numbers in {table.names[column]} were read as Excel's days since 1900.")
    return parse_dates(spellings, order, lambda index: table.place(int((codes == index).argmax()), column))[codes]


def read_moments(table: Table, column: int, order: str | None = None, *, has_flag: bool = False) -> np.ndarray:
    """Numbers as they are, and dates, with or without a time of day, as seconds.

    `has_flag` says whether the command takes --date-order.
    """
    if table.is_numeric(column):
        return checked_numbers(table, column, what="time")
    encoded = table.text(column).dictionary_encode()
    spellings, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    if "" in spellings:
        place = table.place(int((codes == spellings.index("")).argmax()), column)
        raise InputError(f"{place}: there is no time. Write one, or remove the line.")
    for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
        with suppress(pa.ArrowInvalid):
            return encoded.dictionary.cast(kind).cast(pa.int64()).to_numpy()[codes] / 1e6
    clocks = [_TIME.search(" ".join(cell[:80].lower().split())) for cell in spellings]
    dates = [_TIME.sub("", " ".join(cell[:80].lower().split())) for cell in spellings]
    distinct, first, places = np.unique(dates, return_index=True, return_inverse=True)
    try:
        days = parse_dates(
            distinct.tolist(), order, lambda index: table.place(int((codes == first[index]).argmax()), column)
        )
    except InputError as error:
        if has_flag:
            raise
        raise InputError(re.sub(r"Settle it with .*", "Write the dates as 2020-04-27.", str(error))) from None
    seconds = np.array([0.0 if clock is None else _seconds_of_day(clock[0]) for clock in clocks])
    return (days.astype(np.int64)[places] * _DAY + seconds)[codes]


def _seconds_of_day(clock: str) -> float:
    found = re.search(r"(\d+):(\d+)(?::([\d.]+))?\s*([ap]m)?\s*(?:([+-]\d\d):?(\d\d)?)?", clock)
    assert found is not None
    hour = int(found[1]) % 12 + 12 * (found[4] == "pm") if found[4] else int(found[1])
    ahead = 3600 * int(found[5]) + 60 * int(found[5][0] + (found[6] or "0")) if found[5] else 0
    return 3600 * hour + 60 * int(found[2]) + float(found[3] or 0) - ahead


def parse_dates(cells: Sequence[str], order: str | None, place: Callable[[int], str]) -> np.ndarray:
    readings = {name: [_parse(cell, name) for cell in cells] for name in ([order] if order else ORDERS)}
    whole = {name: dates for name, dates in readings.items() if None not in dates}
    if not whole:
        index = min(readings.values(), key=lambda dates: dates.count(None)).index(None)
        how = f"under --date-order {order}" if order else "in the order of the others"
        fits_another = any(_parse(cells[index], name) for name in ORDERS)
        raise InputError(
            f"{place(index)}: {cells[index][:40]!r} is not a date{f' {how}' * fits_another}. Write it as 2020-04-27."
        )
    first, *others = whole.values()
    for other in others:
        for index in (i for i in range(len(cells)) if first[i] != other[i]):
            flags = " or ".join(f"--date-order {name}" for name in whole)
            raise InputError(
                f"{place(index)}: {cells[index]!r} could be {first[index]} or {other[index]}. Settle it with {flags}."
            )
    return np.array(first, dtype="datetime64[D]")


def _is_serial(cell: str) -> bool:
    return re.fullmatch(r"[2-6][0-9]{4}(\.0+)?", cell) is not None


def _parse(cell: str, order: str) -> date | None:
    if _is_serial(cell):
        return _SPREADSHEET_EPOCH + timedelta(int(cell[:5]))
    text = _WEEKDAY.sub("", _TIME.sub("", " ".join(cell[:80].lower().split())))
    found = re.fullmatch(r"([0-9]{4})([0-9]{2})([0-9]{2})", text) or _PARTS.fullmatch(text)
    if found is None:
        return None
    parts = found.groups()
    # A leading year of four digits, or a month's name, settles the order whatever was asked.
    if parts[0].isalpha():
        order = "mdy"
    elif len(parts[0]) == 4:
        order = "ymd"
    elif parts[1].isalpha():
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if month.isalpha():
        month = next((str(i) for i, name in enumerate(_MONTHS.split(), 1) if name.startswith(month)), "")
    if len(year) not in (2, 4):
        return None
    try:
        century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
        return date(century + int(year), int(month), int(day))
    except ValueError:
        return None
