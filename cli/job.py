"""One run of a command: its arguments, clock, device, files and report."""

import argparse
import math
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchopt_lab import save
from torchopt_lab.cli import options, plots
from torchopt_lab.cli.report import Report
from torchopt_lab.cli.terminal import warn
from torchopt_lab.core import checks
from torchopt_lab.core.atomic import check_writable
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import clock, watch
from torchopt_lab.core.result import Record
from torchopt_lab.files.tables.reader import read_table
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tables.writer import check_table_path, write_table

_PROGRESS_SECONDS = 3.0
"""Between lines of progress, so that a short run prints none."""
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".gz")


class Job:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.device, self.report = args, checks.device("--device", args.device), Report()
        self._started = self._last_progress = time.perf_counter()
        self._clock_started = clock()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def time_limit(self, share: float = 1.0, default: float | None = None) -> float | None:
        """What the next solve may take: `share` of what is left of `--time-limit`, or else of `default`."""
        limit = default if self.args.time_limit is None else self.args.time_limit
        return None if limit is None else max(limit - (clock() - self._clock_started), 0.0) * share

    def read(self, path: str, *, header: bool | None = None) -> Table:
        """Reads a table under the user's flags. Its notes, later ones too, go into the report."""
        chosen = options.read_options(self.args)
        table = read_table(path, chosen if header is None else replace(chosen, header=header))
        self.report.follow(path, table.notes)
        return table

    def write(self, columns: Sequence[tuple[str, Any]], what: str) -> None:
        write_table(self.args.out, columns)
        self.report.say(f"Wrote {what} to {self.args.out}")

    def save(self, model: Any) -> None:
        save(model, self.args.save)
        self.report.say(f"Saved the model to {self.args.save}")

    def tensor(self, array: Any, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.tensor(array, dtype=dtype, device=self.device)

    def show_progress(self, record: Record) -> None:
        if time.perf_counter() - self._last_progress < _PROGRESS_SECONDS or record.objective.numel() != 1:
            return
        self._last_progress = time.perf_counter()
        if torch.distributed.is_available() and torch.distributed.is_initialized() and torch.distributed.get_rank():
            return
        bound = math.nan if record.bound is None else record.bound.item()
        proved = f", bound {bound:.6g}" if math.isfinite(bound) else ""
        warn(f"{self.seconds:5.0f} s  iteration {record.iteration}, objective {record.objective.item():.6g}{proved}")


def perform(run: Callable[[Job], None], args: argparse.Namespace) -> int:
    check_outputs(args)
    job = Job(args)
    with watch(job.show_progress):
        run(job)
    job.report.record(seconds=job.seconds)
    job.report.print(as_json=args.json)
    return int(job.report.failed)


def check_outputs(args: argparse.Namespace, *more: options.OutputFile) -> None:
    given = [*vars(args).values(), *more]
    taken = {os.path.realpath(path) for path in given if isinstance(path, options.InputFile)}
    for path in (path for path in given if isinstance(path, options.OutputFile)):
        if isinstance(path, options.TableFile):
            check_table_path(path)
        if isinstance(path, options.PlotFile):
            plots.picture_format(path)
        if isinstance(path, options.ModelFile) and path.lower().endswith(_TABLE_SUFFIXES):
            raise InputError(f"{path} is named like a table, but --save writes a model. End it in .pt, or use --out.")
        target = str(check_writable(path))
        if target in taken:
            raise InputError(f"{path} is also read or written by this command, and would be lost. Choose another name.")
        taken.add(target)
