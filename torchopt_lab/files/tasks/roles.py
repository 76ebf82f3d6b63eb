"""Which columns of a ratings file hold the ids, the values and the times."""

import re
from collections.abc import Sequence

from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables.columns import is_index
from torchopt_lab.files.tables.grid import as_text
from torchopt_lab.files.tables.labels import name_key
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tasks.feedback import COUNT_NAMES

ROLES = ("row", "column", "value")
_WORDS = {
    "row": "user row customer member person student reviewer respondent account visitor subject uid u i",
    "column": "item movie column col product film book song track artist title question game anime joke business "
    "isbn asin sku iid j",
    "value": "rating value score stars rate val overall grade response r",
}
_MOMENT = re.compile(r"[89][0-9]{8}|1[0-9]{9}([0-9]{3})?|[0-9]{4}-[0-9]{2}-[0-9]{2}([T ].*)?")
_TIME_NAMES = (
    "time",
    "timestamp",
    "ts",
    "date",
    "datetime",
    "createdat",
    "ratedat",
    "unixtime",
    "eventtime",
    "invoicedate",
    "orderdate",
    "day",
)


def find_roles(
    table: Table, given: Sequence[str | None], known_names: Sequence[str] = (), roles: Sequence[str] = ROLES
) -> list[int]:
    """The columns that hold the row ids, the column ids and (if among `roles`) the values.

    Flags come first, then the names that another file used, then common names, and last the columns' order.
    """
    if len(table.names) < len(roles):
        raise InputError(
            f"{table.path} has {len(table.names)} column(s) ({table.listing()}), but each line needs a "
            f"{', a '.join(roles)}. Add what is missing, or set --separator."
        )
    found = {role: table.column(name, f"--{role}") for role, name in zip(roles, given, strict=False) if name}
    if len(set(found.values())) < len(found):
        raise InputError("--row, --column and --value must name different columns.")
    free = [column for column in range(len(table.names)) if column not in found.values()]
    for role in roles:
        known = [name_key(known_names[ROLES.index(role)])] if known_names else []
        for keys in (known, *_spellings(role)) if table.has_header and role not in found else ():
            matches = [column for column in free if name_key(table.names[column]) in keys]
            if len(matches) > 1:
                names = " and ".join(table.names[column] for column in matches)
                raise InputError(f"{table.path}: {names} could each be the {role}. Choose one with --{role}.")
            if matches:
                found[role] = matches[0]
                free.remove(matches[0])
                break
    missing = [role for role in roles if role not in found]
    if table.has_header and len(free) > len(missing):
        free = [column for column in free if not _is_bystander(table, column)]
    if len(free) < len(missing) or (missing and table.has_header and len(free) > len(missing)):
        raise InputError(
            f"{table.path}: cannot tell which column ({table.listing()}) holds the {' and the '.join(missing)}. "
            f"Name them with {', '.join(f'--{role}' for role in missing)}."
            + (" For clicks without values, add --feedback implicit." if missing == ["value"] else "")
            + (" For a table with holes, use impute." if len(free) > 4 else "")
        )
    found.update(zip(missing, free, strict=False))
    if "value" in missing and _is_time(table, found["value"]):
        raise InputError(
            f"{table.path}: column {table.names[found['value']]} looks like a time. Name the values with --value."
        )
    if "value" in missing:
        taken = ", ".join(f"{table.names[found[role]]} for the {role}" for role in roles)
        table.notes.append(f"{table.path}: took column {taken}; flags name others. For a table with holes, use impute.")
    return [found[role] for role in roles]


def find_lines(
    table: Table, given: Sequence[str | None], feedback: str | None, known_names: Sequence[str] = ()
) -> list[int]:
    """As `find_roles`, but with only the two columns of ids if the file has no values, as a log of clicks has none."""
    if feedback == "ratings" or (len(given) > 2 and given[2]):
        return find_roles(table, given, known_names)
    if table.has_header:
        names = {name for keys in _spellings("value") for name in keys} | set(map(name_key, known_names[2:]))
        if names & set(map(name_key, table.names)):
            return find_roles(table, given, known_names)
    others = [column for column in range(len(table.names)) if not _is_bystander(table, column)]
    if len(table.names) > 2 and len(others) > 2:
        try:
            return _if_numeric(table, find_roles(table, given, known_names))
        except InputError:
            if feedback is None and sum(map(table.is_numeric, others)) > 2:
                raise
    return find_roles(table, given[:2], known_names, ROLES[:2])


def _if_numeric(table: Table, roles: list[int]) -> list[int]:
    if table.is_numeric(roles[2]):
        return roles
    table.notes[-1] = f"{table.path}: left out column {table.names[roles[2]]}, which holds no numbers."
    return roles[:2]


def find_time(table: Table, given: str | None, taken: Sequence[int]) -> int:
    if given:
        return table.column(given, "--time")
    found = [column for column in range(len(table.names)) if column not in taken and _is_time(table, column)]
    if len(found) != 1:
        raise InputError(
            f"{table.path}: cannot tell which column ({table.listing()}) holds the time. Name it with --time."
        )
    return found[0]


def _spellings(role: str) -> list[list[str]]:
    """Names for a role, in order of trust."""
    words = _WORDS[role].split()
    if role == "value":
        return [
            ["rating", "ratings"],
            words,
            [first + "rating" for first in _WORDS["column"].split()],
            list(COUNT_NAMES),
        ]
    return [[word + "id" for word in words], [word + end for word in words for end in ("", "s", "name", "index")]]


def _is_bystander(table: Table, column: int) -> bool:
    return is_index(table, column) or _is_time(table, column)


def _is_time(table: Table, column: int) -> bool:
    """By its name, or without a header by looking like a date, or seconds since 1970."""
    if table.has_header:
        return name_key(table.names[column]) in _TIME_NAMES
    return column > 1 and all(
        _MOMENT.fullmatch(cell.strip()) for cell in as_text(table.stored(column)[:50]).to_pylist()
    )
