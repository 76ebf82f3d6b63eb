"""The flags and argument types that commands share."""

import argparse
import math
from collections.abc import Callable

from torchopt_lab.files.tables.choices import MARKS, separator_named
from torchopt_lab.files.tables.dates import ORDERS
from torchopt_lab.files.tables.grid import ReadOptions


class InputFile(str):
    """A path that the command reads, and which no output may replace."""


class OutputFile(str):
    """A path that the command writes. It is checked before the work starts."""


class TableFile(OutputFile):
    pass


class ModelFile(OutputFile):
    pass


class PlotFile(OutputFile):
    pass


def whole(minimum: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.strip().removeprefix("-").isdecimal() or int(text) < minimum:
            raise argparse.ArgumentTypeError(f"must be a whole number of at least {minimum}, not {text!r}")
        return int(text)

    return convert


def _number(allowed: Callable[[float], bool], wanted: str) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and allowed(value)):
            raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")
        return value

    return convert


finite = _number(lambda value: True, "a number")
positive = _number(lambda value: value > 0, "a positive number")
not_negative = _number(lambda value: value >= 0, "zero or a positive number")
share = _number(lambda value: 0 <= value < 1, "a share from 0 to below 1, such as 0.2")


def _separator(text: str) -> str:
    if (separator := separator_named(text)) is None:
        raise argparse.ArgumentTypeError(f"{text!r} cannot separate cells; give a character, 'tab' or 'space'")
    return separator


def add_common(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("every command")
    group.add_argument("--seed", type=whole(0), default=0, help="fixes all random choices (default 0)")
    group.add_argument("--device", default="cpu", help="where to compute, such as cuda:0 (default cpu)")
    group.add_argument("--time-limit", type=not_negative, metavar="SECONDS", help="then give the best answer so far")
    group.add_argument("--json", action="store_true", help="print one JSON object in place of the report")


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading tables", "These are detected. A flag applies to every table read.")
    group.add_argument("--separator", type=_separator, help="a character, 'tab' or 'space'")
    group.add_argument("--encoding", help="such as cp1251 or shift_jis")
    group.add_argument("--decimal", choices=list(MARKS), help="the decimal mark")
    group.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether the first row holds names")
    group.add_argument("--sheet", help="the sheet of an Excel workbook")


def read_options(args: argparse.Namespace) -> ReadOptions:
    return ReadOptions(args.separator, args.encoding, MARKS.get(args.decimal), args.header, args.sheet)


def add_date_order(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--date-order", choices=ORDERS, help="for dates such as 03/04/2020")


def add_roles(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("columns of a ratings file", "By name, or by number from 1. These are detected.")
    group.add_argument("--row", metavar="NAME", help="who rated")
    group.add_argument("--column", metavar="NAME", help="what was rated")
    group.add_argument("--value", metavar="NAME", help="the rating")


def add_evaluation(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--test", type=InputFile, metavar="FILE", help="measure the error on this file")
    group.add_argument(
        "--holdout", type=share, metavar="SHARE", default=0.2, help="or on this random share (default 0.2; 0 skips it)"
    )


def add_limits(parser: argparse.ArgumentParser, tol: str) -> None:
    parser.add_argument("--tol", type=positive, help=tol)
    parser.add_argument("--max-iter", type=whole(1), metavar="N", help="the most steps to take")


def add_ignore(parser: argparse.ArgumentParser, help: str = "columns to leave out") -> None:
    parser.add_argument("--ignore", nargs="+", action="extend", default=[], metavar="COLUMN", help=help)


def add_plot(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--plot", type=PlotFile, metavar="FILE", help=f"draw {what} (.png, .svg or .pdf)")


def add_draws(parser: argparse.ArgumentParser) -> None:
    text = "also write M tables with random draws for their fills, numbered beside --out"
    parser.add_argument("--draws", type=whole(1), metavar="M", help=text)


def add_save(parser: argparse.ArgumentParser, help: str = "store the model, for predict") -> None:
    parser.add_argument("--save", type=ModelFile, metavar="MODEL", help=help)
