"""Which columns of a ratings file hold the ids, the values and the times."""

import re
from collections.abc import Sequence
from functools import partial

import pyarrow.compute as pc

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
_MOMENT = re.compile(r"([89][0-9]{8}|1[0-9]{9})([0-9]{3}){0,3}(\.[0-9]+)?|[0-9]{4}-[0-9]{2}-[0-9]{2}([T ].*)?")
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
_TIME_WORD = re.compile(r"time|date|stamp|epoch|when|[\W_](at|on|ts)$", re.IGNORECASE)
_VERDICT = re.compile(
    r"n|no|dislike[ds]?|(thumbs?.?)?down|bad|poor|negative|[0-9.,]+ *(stars?|/ *[0-9]+|out of.*)|[*★☆]+"
)
_JUDGED_CELLS = 50


def find_roles(
    table: Table,
    given: Sequence[str | None],
    known_names: Sequence[str] = (),
    roles: Sequence[str] = ROLES,
    time: int | None = None,
) -> list[int]:
    """The columns that hold the row ids, the column ids and (if among `roles`) the values.

    Flags come first, then the names that another file used, then common names, and last the columns' order.
    The column `time` is not among them.
    """
    if len(table.names) < len(roles):
        raise InputError(
            f"{table.path} has {len(table.names)} column(s) ({table.listing()}), but each line needs a "
            f"{', a '.join(roles)}. Add what is missing, or set --separator."
            + (
                " Lines of two ids are clicks, which do not suit a flag or a model for ratings."
                * (len(table.names) == 2)
            )
        )
    found = {role: table.column(name, f"--{role}") for role, name in zip(roles, given, strict=False) if name}
    if len(set(found.values())) < len(found):
        raise InputError("--row, --column and --value must name different columns.")
    free = [column for column in range(len(table.names)) if column not in (*found.values(), time)]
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
    table: Table,
    given: Sequence[str | None],
    feedback: str | None,
    known_names: Sequence[str] = (),
    time: int | None = None,
) -> list[int]:
    """As `find_roles`, but with only the two columns of ids if the file has no values, as a log of clicks has none."""
    with_values = partial(find_roles, table, given, known_names, time=time)
    if feedback == "ratings" or (len(given) > 2 and given[2]):
        return with_values()
    if table.has_header:
        names = {name for keys in _spellings("value") for name in keys} | set(map(name_key, known_names[2:]))
        if names & set(map(name_key, table.names)):
            return with_values()
    others = [column for column in range(len(table.names)) if column != time and not _is_bystander(table, column)]
    if len(others) > 2:
        try:
            roles = with_values()
        except InputError:
            if feedback is None and sum(_holds_values(table, column) for column in others) > 2:
                raise
        else:
            return _if_values(table, roles, feedback)
    return find_roles(table, given[:2], known_names, ROLES[:2], time)


def _holds_values(table: Table, column: int) -> bool:
    return table.is_numeric(column) or _spelled(table, column) - {""} in ({"true"}, {"false"}, {"true", "false"})


def _spelled(table: Table, column: int) -> set[str]:
    return {name.lower() for name in table.labels(column).names[:_JUDGED_CELLS]}


def _if_values(table: Table, roles: list[int], feedback: str | None) -> list[int]:
    """Text such as an event's name is left out. Text that judges an item must not pass for a click."""
    if _holds_values(table, roles[2]):
        return roles
    name = table.names[roles[2]]
    if feedback is None and (verdict := next(filter(_VERDICT.fullmatch, sorted(_spelled(table, roles[2]))), None)):
        raise InputError(
            f"{table.path}: column {name} holds verdicts such as {verdict!r}. Write them as numbers, "
            "or add --feedback implicit to count every line as a click."
        )
    table.notes[-1] = f"{table.path}: left out column {name}, which holds no numbers."
    return roles[:2]


def find_time(table: Table, taken: Sequence[int]) -> int:
    found = [column for column in range(len(table.names)) if column not in taken and _is_time(table, column)]
    if len(found) != 1:
        cause = "cannot tell which column holds the time" if found else "--split time needs a column of times"
        raise InputError(f"{table.path}: {cause}. Its columns are {table.listing()}. Name one with --time.")
    return found[0]


def opens_with_a_line(table: Table) -> bool:
    """Whether what was taken for a header is a line. Ids that are words look like names, but they recur."""
    if not table.has_header or table.options.header or table.grid.names is not None:
        return False
    if any(_MOMENT.fullmatch(name) for name in table.names):
        return True
    known = {name for role in ROLES for keys in _spellings(role) for name in keys}
    if known & set(map(name_key, table.names)):
        return False
    columns = range(min(len(table.names), 2))
    return any(pc.index(table.text(column), table.names[column]).as_py() >= 0 for column in columns)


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
    """By its name, or by looking like dates. Seconds since 1970 might be ids, so their name or place must agree."""
    name = table.names[column]
    if table.has_header and name_key(name) in _TIME_NAMES:
        return True
    cells = [cell.strip() for cell in as_text(table.stored(column)[:_JUDGED_CELLS]).to_pylist()]
    if not all(map(_MOMENT.fullmatch, cells)):
        return False
    if not table.has_header:
        return column > 1
    if "-" in cells[0] or _TIME_WORD.search(name):
        return True
    ids = {word for role in ROLES[:2] for keys in _spellings(role) for word in keys}
    return column > 1 and not name_key(name).endswith("id") and name_key(name) not in ids
