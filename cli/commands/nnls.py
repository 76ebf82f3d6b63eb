"""Explains each column of B as a non-negative mix of the columns of A, with the least squared error."""

import argparse
from dataclasses import replace

import numpy as np
import torch

from torchopt_lab.cli import options, plots
from torchopt_lab.cli.job import Job
from torchopt_lab.cli.report import by_names, require_answer
from torchopt_lab.core.result import Result
from torchopt_lab.files.tasks.points import Points, aligned, read_points
from torchopt_lab.modules.nnls import NNLS
from torchopt_lab.nnls import NNLSResult

_ROWS_SHOWN, _TARGETS_SHOWN = 30, 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("a", type=options.InputFile, metavar="A", help="the matrix: a component per column")
    add("b", type=options.InputFile, metavar="B", help="the same rows, with a target per column")
    add("--ridge", type=options.not_negative, default=0.0, help="adds ridge |x|^2 / 2, in A's units (default 0)")
    add("--method", choices=["active-set", "si-nnls"], default="active-set", help="(default active-set)")
    options.add_ignore(parser, "columns to leave out of either file")
    add("--out", type=options.TableFile, metavar="FILE", help="write the coefficients: a row per column of A")
    options.add_plot(parser, "the first target's fit and coefficients")
    options.add_reading(parser)


def run(job: Job) -> None:
    args, report = job.args, job.report
    A, B = _read(job)
    layer = NNLS(args.ridge, method=args.method, time_limit=job.time_limit(), seed=args.seed)
    result = layer.solve(job.tensor(A.values), job.tensor(B.values.T))
    require_answer(result, "Try a --ridge.")
    x, (height, size) = result.solution.cpu().numpy(), A.values.shape

    outcome = report.outcome(_overall(result))
    report.say(f"Fitted {len(x):,} target(s) with {size:,} column(s) on {height:,} rows: {outcome}")
    report.record(
        components=A.names, targets=B.names, coefficients=by_names(B.names, A.names, x), residuals=result.residual
    )
    report.record(unique=result.unique)
    used = np.flatnonzero(x[:_TARGETS_SHOWN].any(0))
    shares = x[:_TARGETS_SHOWN, used].max(0, initial=0) * np.abs(A.values[:, used]).max(0, initial=0)
    shown = np.sort(used[np.argsort(-shares, kind="stable")[:_ROWS_SHOWN]])
    rows = [(A.names[column], *x[:_TARGETS_SHOWN, column].tolist()) for column in shown]
    report.say()
    report.table(["", *B.names[:_TARGETS_SHOWN]], [*rows, ("|Ax - b|", *result.residual[:_TARGETS_SHOWN].tolist())])
    if len(shown) < len(used) or len(x) > _TARGETS_SHOWN:
        report.say("This is part of the answer; --out and --json give all of it.")
    elif len(used) < size:
        report.say(f"The other {size - len(used):,} column(s) get zero.")
    if result.unique is not None and (tied := int((~result.unique).sum())):
        report.note(f"For {tied:,} target(s), other coefficients may fit as well. A --ridge makes them unique.")

    if args.out:
        heading = "column"
        while heading in B.names:
            heading += "_of_A"
        report.say()
        job.write([(heading, A.names), *zip(B.names, x, strict=True)], "the coefficients")
    if args.plot:
        _plot(args.plot, A, B, x[0], shown)


def _read(job: Job) -> tuple[Points, Points]:
    first, second = job.read(job.args.a), job.read(job.args.b)
    ignored, key = list(job.args.ignore), first.names[0]
    named_alike = first.has_header and second.has_header and not key.isdecimal() and second.find(key) == 0
    if named_alike and min(len(first.names), len(second.names)) > 1 and first.is_numeric(0) and key not in ignored:
        ignored.append(key)
        job.report.note(f"Both files start with {key}, so it names the rows and is not fitted.")
    of_second = [name for name in ignored if second.has_header and second.find(name) is not None]
    of_first = [name for name in ignored if name not in of_second or first.find(name) is not None]
    A, B = read_points(first, of_first), read_points(second, of_second)
    return A, B._replace(values=aligned(second, B, first, A))


def _overall(result: NNLSResult) -> Result[torch.Tensor]:
    """The sum of the targets' problems, with the worst gap and status."""
    assert result.bound is not None and result.gap is not None
    objective, bound = result.objective.sum(), result.bound.sum()
    return replace(result, objective=objective, bound=bound, gap=result.gap.max(), status=result.status.max())


def _plot(path: str, A: Points, B: Points, x: np.ndarray, shown: np.ndarray) -> None:
    with plots.drawing(path, panels=2, height=max(4.5, 0.22 * len(shown))) as (fit, bars):
        rows = np.arange(1, len(A.values) + 1)
        fit.plot(rows, B.values[:, 0], ".", color="0.5", label="target")
        fit.plot(rows, A.values @ x, label="fit")
        fit.set(xlabel="row", ylabel=plots.label(B.names[0]))
        fit.legend(frameon=False)
        bars.barh(range(len(shown)), x[shown], tick_label=[plots.label(A.names[column]) for column in shown])
        bars.invert_yaxis()
        bars.set_xlabel("coefficient")
