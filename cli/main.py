"""Choosing the command, and turning its outcome into an exit code."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module, metadata
from typing import NoReturn

from torchopt_lab.cli.commands import SUMMARIES
from torchopt_lab.cli.terminal import warn
from torchopt_lab.core.errors import InputError, SolveError

BAD_INPUT, FAILURE = 2, 1


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        return _run(list(sys.argv[1:] if arguments is None else arguments))
    except SystemExit as request:
        return int(request.code or 0)
    except InputError as error:
        warn(f"error: {error}")
        return BAD_INPUT
    except BrokenPipeError:
        # Otherwise Python reports the closed pipe again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (SolveError, OSError) as error:
        warn(f"error: {error}")
    except MemoryError:
        warn("error: out of memory. Use a smaller input or model.")
    except KeyboardInterrupt:
        warn("Interrupted.")
    return FAILURE


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def _run(arguments: list[str]) -> int:
    parser = _Parser(
        prog="torchopt-lab",
        description="Optimisation on your own files, with a report of how good each answer is.",
        epilog="torchopt-lab COMMAND --help describes one command.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {metadata.version('torchopt-lab')}")
    commands = parser.add_subparsers(metavar="COMMAND", dest="command", required=True)
    # Without abbreviations, which a new flag could make ambiguous.
    parsers = {name: commands.add_parser(name, help=text, allow_abbrev=False) for name, text in SUMMARIES.items()}
    if not arguments or arguments[0] not in parsers:
        parser.parse_args(arguments[:1] or ["--help"])

    # Only now, since these load torch.
    from torchopt_lab.cli import job, options

    command, own = import_module(f"torchopt_lab.cli.commands.{arguments[0]}"), parsers[arguments[0]]
    own.description = command.__doc__
    command.add_arguments(own)
    options.add_common(own)
    if not getattr(command, "TAKES_OVERRIDES", False):
        return job.perform(command.run, own.parse_intermixed_args(arguments[1:]))
    args, overrides = own.parse_known_args(arguments[1:])
    args.overrides = overrides
    return job.perform(command.run, args)
