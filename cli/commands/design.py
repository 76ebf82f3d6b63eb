"""Chooses, from a table of candidate runs, those that estimate a regression model best (a D-optimal design)."""

import argparse

import numpy as np

from torchopt_lab import InputError
from torchopt_lab.cli import options, plots
from torchopt_lab.cli.job import Job
from torchopt_lab.cli.report import require_answer
from torchopt_lab.core import randomness
from torchopt_lab.ellipsoid import DesignResult
from torchopt_lab.files.tables.columns import column_name
from torchopt_lab.files.tables.labels import clean_label, listing
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tables.writer import write_beside, write_table
from torchopt_lab.files.tasks.factors import MODELS, Terms, model_terms
from torchopt_lab.linalg.whitening import DependentColumns
from torchopt_lab.modules.design import DOptimalDesign

_SHOWN = 60
_LEAST_WEIGHT = 1e-7
_MAX_RUNS = 1_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("candidates", type=options.InputFile, metavar="CANDIDATES", help="a possible run per line, a factor per column")
    add("--runs", type=options.whole(1), metavar="N", help="how many runs to make (default: give each one's share)")
    add("--model", choices=MODELS, default="linear", help="the terms to estimate (default linear)")
    add("--no-intercept", action="store_true", help="for mixtures, or columns that are already the model's terms")
    add("--no-replicates", action="store_true", help="run no candidate twice")
    add("--starts", type=options.whole(1), default=40, metavar="N", help="how hard to search (default 40)")
    options.add_ignore(parser, "columns that are not factors")
    add("--out", type=options.TableFile, metavar="FILE", help="write the runs, one per line, in random order")
    options.add_plot(parser, "the chosen runs, on the first two terms")
    options.add_reading(parser)


def run(job: Job) -> None:
    args, report = job.args, job.report
    if args.runs is None and args.no_replicates:
        raise InputError("--no-replicates needs --runs N.")
    if (args.runs or 0) > _MAX_RUNS:
        raise InputError(f"--runs may be at most {_MAX_RUNS:,}. Leave it out to get each candidate's share.")
    table = job.read(args.candidates)
    terms = model_terms(table, args.ignore, args.model, not args.no_intercept)
    result = _solve(job, terms)
    amounts = result.solution.cpu().numpy()
    chosen = amounts > _LEAST_WEIGHT
    rows, unit = np.flatnonzero(chosen), "weight" if args.runs is None else "runs"

    what = "Weights on" if args.runs is None else f"{args.runs:,} runs of"
    report.say(f"{what} {len(rows):,} of the {len(table):,} candidates: {report.outcome(result)}")
    report.say(f"The {args.model} model has {len(terms.names)} terms: {listing(terms.names, 20)}")
    report.say(f"D-efficiency: at least {np.floor(1e4 * result.efficiency.item() + 0.01) / 100:.2f}% of any design's")
    names = [column_name(table, column) for column in range(len(table.names))]
    settings = _cells(table.take(chosen))
    listed = list(zip(rows.tolist(), settings, amounts[rows].tolist(), strict=True))
    design = [{"row": row + 1, "settings": dict(zip(names, cells, strict=True)), unit: n} for row, cells, n in listed]
    report.record(runs=args.runs, efficiency=result.efficiency, terms=terms.names, design=design)
    report.say()
    report.table([*names, unit], [(*cells, amount) for _, cells, amount in listed[:_SHOWN]])
    if len(rows) > _SHOWN:
        report.say(f"and {len(rows) - _SHOWN:,} more, which --out and --json give")

    if args.out:
        if args.runs is None:
            write_beside(args.out, table.take(chosen), {"weight": amounts[rows]})
        else:
            order = randomness.stream(args.seed).permutation(np.repeat(rows, amounts[rows]))
            write_table(args.out, [(name, table.stored(column).take(order)) for column, name in enumerate(names)])
        report.say()
        report.say(f"Wrote {args.out}")
    if args.plot:
        _plot(args.plot, terms, amounts * chosen, first=int(not args.no_intercept))


def _solve(job: Job, terms: Terms) -> DesignResult:
    args = job.args
    count, size = terms.matrix.shape
    if args.runs is not None and args.runs < size:
        raise InputError(
            f"--runs {args.runs} cannot estimate the {size} terms of the {args.model} model ({listing(terms.names)}). "
            f"Ask for at least {size}, --ignore a column{', or choose a smaller --model' * (args.model != 'linear')}."
        )
    if args.no_replicates and args.runs > count:
        raise InputError(
            f"--runs is {args.runs:,}, but {args.candidates} has only {count:,} candidates. "
            "Ask for fewer, or leave out --no-replicates."
        )
    layer = DOptimalDesign(
        args.runs, replicates=not args.no_replicates, starts=args.starts, time_limit=job.time_limit(), seed=args.seed
    )
    try:
        result = layer.solve(job.tensor(terms.matrix))
    except DependentColumns as error:
        raise InputError(
            f"No design on {args.candidates} can estimate the {args.model} model: {error.cause(terms.names)}. "
            "Add candidates, --ignore a column, or choose a smaller --model; for a mixture, pass --no-intercept."
        ) from error
    require_answer(result, "Try a smaller --model.")
    return result


def _cells(table: Table) -> list[tuple[str, ...]]:
    columns = (map(clean_label, table.text(column).to_pylist()) for column in range(len(table.names)))
    return list(zip(*columns, strict=True))


def _plot(path: str, terms: Terms, amounts: np.ndarray, first: int) -> None:
    names = terms.names[first : first + 2]
    plane = np.pad(terms.matrix[:, first : first + 2], ((0, 0), (0, 2 - len(names))))
    places, groups = np.unique(plane, axis=0, return_inverse=True)
    totals = np.bincount(groups.ravel(), amounts)
    with plots.drawing(path, height=5.5) as axes:
        axes.scatter(*places.T, s=6, color="0.6")
        axes.scatter(*places.T, s=500 * totals / totals.max(), alpha=0.6)
        axes.set(**{f"{axis}label": f"{plots.label(name)} (coded)" for axis, name in zip("xy", names, strict=False)})
        axes.set_title("Candidates, and the design's share of each by area")
        axes.margins(0.1)
