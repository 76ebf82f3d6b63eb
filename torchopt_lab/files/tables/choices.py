"""The reading options as a user writes them: in flags, configs or Python."""

from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables.grid import ReadOptions

MARKS = {"point": ".", "comma": ","}
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def separator_named(text: str) -> str | None:
    """None if it could not separate cells."""
    separator = _SEPARATORS.get(text, text)
    return None if not separator or set(separator) & set('"\r\n') else separator


def checked_options(
    separator: str | None, encoding: str | None, decimal: str | None, header: bool | None, sheet: str | None
) -> ReadOptions:
    for name, value in {"separator": separator, "encoding": encoding, "decimal": decimal, "sheet": sheet}.items():
        if not isinstance(value, str | None):
            raise InputError(f"{name} must be text, not {value!r}.")
    if not isinstance(header, bool | None):
        raise InputError(f"header must be true or false, not {header!r}.")
    if separator is not None and separator_named(separator) is None:
        raise InputError(f"separator {separator!r} cannot separate cells. Give a character, 'tab' or 'space'.")
    if decimal not in (None, *MARKS, *MARKS.values()):
        raise InputError(f"decimal must be 'point' or 'comma', not {decimal!r}.")
    mark = decimal and MARKS.get(decimal, decimal)
    return ReadOptions(separator and separator_named(separator), encoding, mark, header, sheet)
