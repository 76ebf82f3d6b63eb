"""Fills the missing numbers of a table from its other cells, and leaves every other cell as it was typed."""

import argparse
import math
import re
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab import InputError
from torchopt_lab.cli import options, plots
from torchopt_lab.cli.job import Job
from torchopt_lab.cli.recommending import WORSE_THAN_THE_MEAN
from torchopt_lab.cli.report import figure, require_answer
from torchopt_lab.completion.solve import CompletionResult
from torchopt_lab.core import randomness
from torchopt_lab.core.scaling import Scaling, root_mean_square
from torchopt_lab.estimators.imputation import impute
from torchopt_lab.files.tables.columns import used_columns
from torchopt_lab.files.tables.encoding import encode, learn_encoding
from torchopt_lab.files.tables.labels import listing
from torchopt_lab.files.tables.numbers import rounded
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tables.writer import write_filled

_COLUMNS_SHOWN = 25
_IDENTIFIER = re.compile(r"(?i:(^|[ _.-])(id|phone|zip|zipcode|postcode)$)|[a-z]I[dD]$")


class _Column(NamedTuple):
    column: str
    filled: int
    rmse: float
    baseline_rmse: float


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("table", type=options.InputFile, metavar="TABLE", help="one record per line, with blanks, NA or ? for holes")
    add("--out", type=options.TableFile, required=True, metavar="FILE", help="where to write the filled table")
    options.add_ignore(parser, "columns neither to fill nor to learn from")
    add("--rank", type=options.whole(1), metavar="R", help="the most factors to use (default: up to 20)")
    add(
        "--holdout",
        type=options.share,
        default=0.1,
        metavar="SHARE",
        help="cells to measure the error on (default 0.1)",
    )
    options.add_plot(parser, "each column's error beside that of its mean")
    options.add_reading(parser)


def run(job: Job) -> None:
    args, report, table = job.args, job.report, job.read(job.args.table)
    numeric, matrix, row_features = _read_columns(job, table)
    held = torch.zeros_like(matrix, dtype=torch.bool)
    known = ~matrix.isnan()
    held[known] = job.tensor(randomness.held_out(int(known.sum()), args.holdout, args.seed), torch.bool)

    def fill(cells: Tensor, share: float) -> tuple[Tensor, CompletionResult]:
        filled, result = impute(cells, row_features, rank=args.rank, time_limit=job.time_limit(share), seed=args.seed)
        require_answer(result, "Try a lower --rank.")
        return filled, result

    train = matrix.masked_fill(held, math.nan)
    trial, result = fill(train, 0.5 if held.any() else 1.0)
    filled = trial
    if held.any() and not known.all() and not result.interrupted:
        filled, result = fill(matrix, 1.0)
    spread = Scaling.of(matrix).spread
    new = filled.masked_fill(known, math.nan).cpu().numpy()
    fills = {column: rounded(new[:, index], spread[index].item()) for index, column in enumerate(numeric)}
    if guarded := write_filled(args.out, table, fills):
        report.note(f"{guarded:,} cell(s) got a leading apostrophe, so that no spreadsheet runs them as formulas.")

    holes = (~known).sum(0).tolist()
    report.say(
        f"Filled {sum(holes):,} cell(s) in {len(table):,} rows x {len(numeric):,} numeric columns; wrote {args.out}"
    )
    report.say(f"The fit, on standardised columns, {report.outcome(result)} after {result.iterations} sweep(s)")
    errors = trial - matrix, Scaling.of(train).mean - matrix
    columns = [
        _Column(
            table.names[column], holes[index], *(root_mean_square(error[held[:, index], index]) for error in errors)
        )
        for index, column in enumerate(numeric)
    ]
    rmse, baseline = (root_mean_square((error / spread)[held]) for error in errors)
    report.record(filled=sum(holes), rmse=rmse, baseline_rmse=baseline, held_out=held.sum())
    report.record(by_column=[column._asdict() for column in columns])
    if held.any():
        report.say(
            f"RMSE on {int(held.sum()):,} held-back cells, in standard deviations: {figure(rmse, 3)}, "
            f"against {figure(baseline, 3)} for the column mean"
        )
    if rmse > baseline:
        report.note(WORSE_THAN_THE_MEAN)
    shown = sorted((column for column in columns if column.filled), key=lambda column: -column.filled)[:_COLUMNS_SHOWN]
    if shown:
        report.say()
        report.table(["column", "filled", "RMSE", "RMSE of its mean"], shown)
    if args.plot:
        _plot(args.plot, shown or columns[:_COLUMNS_SHOWN])


def _read_columns(job: Job, table: Table) -> tuple[list[int], Tensor, Tensor | None]:
    """The numeric columns and their cells, and the text columns as features of the rows."""
    used = used_columns(table, job.args.ignore)
    numeric = [column for column in used if table.is_numeric(column) and not _IDENTIFIER.search(table.names[column])]
    if not numeric:
        raise InputError(
            f"{table.path} has no column of numbers to fill. Its columns are {table.listing()}; "
            "if that looks wrong, set --separator or --decimal."
        )
    remedy = "Correct it, leave the cell empty, remove the line, or pass the column to --ignore."
    matrix = job.tensor(np.stack([table.numbers(column, remedy) for column in numeric], 1))
    text = sorted(set(used) - set(numeric))
    if text:
        names = listing([table.names[column] for column in text])
        job.report.note(f"{len(text):,} column(s) hold text, ids or nothing, and are not filled: {names}.")
    codes = learn_encoding(table, [column for column in text if not table.is_numeric(column)], least_count=2).codes
    return numeric, matrix, job.tensor(encode(table, codes)) if codes else None


def _plot(path: str, columns: list[_Column]) -> None:
    ratios = [column.rmse / column.baseline_rmse if column.baseline_rmse else math.nan for column in columns]
    with plots.drawing(path, height=1.5 + 0.25 * len(columns)) as axes:
        plots.bars(axes, [column.column for column in columns], ratios)
        axes.axvline(1, color="black", linewidth=1)
        axes.set_xlabel("held-back RMSE, as a share of the column mean's")
