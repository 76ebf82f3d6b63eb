"""Finds the k columns whose linear model predicts the target best, and proves that no other k do better."""

import argparse

import torch
from torch import Tensor

from torchopt_lab import InputError, Status
from torchopt_lab.cli import options, plots
from torchopt_lab.cli.job import Job
from torchopt_lab.cli.report import figure, require_answer
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.scaling import root_mean_square
from torchopt_lab.files.tables.encoding import missing_numbers
from torchopt_lab.files.tables.labels import listing
from torchopt_lab.files.tasks.regression import read_regression, regression_metadata, rows_with_target
from torchopt_lab.modules import LinearPredictor, SparseRegression
from torchopt_lab.subset.settings import METHODS
from torchopt_lab.subset.validation import Path, cross_validate

_DEFAULT_SECONDS = 30.0
"""The search can take exponential time, so it has a limit even without --time-limit."""
_VALIDATION_SHARE = 0.6
"""Of the time that is left. The rest is kept for the proof."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("table", type=options.InputFile, metavar="TABLE", help="one record per line")
    add("--target", required=True, metavar="COLUMN", help="the number to predict")
    add("--k", type=options.whole(0), help="the most columns to use (default: chosen by cross-validation)")
    add("--ridge", type=options.not_negative, default=1.0, metavar="R", help="on standardised columns (default 1)")
    options.add_ignore(parser)
    add("--include", nargs="+", action="extend", default=[], metavar="COLUMN", help="columns that must be among the k")
    add("--method", choices=list(METHODS), default="tree", help="default tree")
    options.add_save(parser)
    add("--out", type=options.TableFile, metavar="FILE", help="write the coefficients")
    options.add_plot(parser, "the effects, and the cross-validated error of each k")
    options.add_reading(parser)


def run(job: Job) -> None:
    args, report = job.args, job.report
    table = rows_with_target(job.read(args.table), args.target)
    data = read_regression(table, args.target, args.ignore)
    schema = data.schema
    include, names = schema.features_named(args.include, "--include"), schema.names
    if args.k is not None and args.k < len(include):
        example = next((names[index] for index in include if "=" in names[index]), None)
        text = "" if example is None else f" A text column counts once for each value; name one alone as {example!r}."
        raise InputError(
            f"--include makes {len(include)} column(s) ({listing([names[index] for index in include])}), "
            f"but --k is {args.k}. Raise --k, or include fewer.{text}"
        )
    scaling = data.scaling.to(job.device)
    X, y = scaling.apply(data.training.X.to(job.device)), data.training.y.to(job.device)
    report.say(f"{schema.target} from {len(names):,} standardised column(s), {len(y):,} rows, ridge {args.ridge:g}")
    k, path = args.k, None
    report.record(path=None)
    if k is None:
        budget = Budget(Limits(0.0, time_limit=job.time_limit(_VALIDATION_SHARE, _DEFAULT_SECONDS)))
        gaps = missing_numbers(table, schema.codes)
        missing = None if gaps is None else job.tensor(gaps, torch.bool)
        path = cross_validate(X, y, args.ridge, include, (), args.seed, budget, missing)
        k = len(include) + path.best
        _report_path(job, path, names, len(include))
    limit = 0.0 if path is not None and budget.interrupted else job.time_limit(1.0, _DEFAULT_SECONDS)
    result = SparseRegression(
        k, args.ridge, method=args.method, include=include, time_limit=limit, seed=args.seed
    ).solve(X, y)
    require_answer(result, "Try the default --method.")

    support, effects = result.support.tolist(), result.solution.weight[result.support]
    weight, bias = scaling.in_original_units(result.solution)
    weight = weight[result.support]
    chosen = [names[index] for index in support]
    rmse, baseline = root_mean_square(y - result.solution.predict(X)), root_mean_square(y - y.mean())
    report.say()
    report.say(f"Best {len(chosen)} column(s): {report.outcome(result)}, in {result.seconds:.2g} s")
    if result.status == Status.LIMIT and result.gap is not None:
        report.say(f"No choice has an objective over {float(result.gap):.2%} lower. Raise --time-limit to search on.")
    rows = sorted(zip(chosen, weight.tolist(), effects.tolist(), strict=True), key=lambda row: -abs(row[2]))
    report.table(["column", "coefficient", "per standard deviation"], [*rows, ("(intercept)", bias.item(), None)])
    report.say(f"RMSE on these rows: {figure(rmse)}, against {figure(baseline)} for the mean")
    report.record(k=k, selected=chosen, coefficients=dict(zip(chosen, weight.tolist(), strict=True)), intercept=bias)
    report.record(training_rmse=rmse, baseline_rmse=baseline, rows=len(y))
    if args.save:
        model = LinearPredictor(weight, bias)
        model.metadata = regression_metadata(
            schema.target, schema.codes, support, Status(int(result.status)).name.lower()
        )
        job.save(model)
    if args.out:
        columns = [("column", [*chosen, "(intercept)"]), ("coefficient", [*weight.tolist(), bias.item()])]
        job.write(columns, "the coefficients")
    if args.plot:
        _plot(args.plot, chosen, effects, schema.target, path, len(include))


def _report_path(job: Job, path: Path, names: list[str], first: int) -> None:
    rows, before = [], list[int]()
    for step, (error, support) in enumerate(zip(path.errors, path.supports, strict=True)):
        changes = [f"+ {names[index]}" for index in support if index not in before]
        changes += [f"- {names[index]}" for index in before if index not in support]
        rows.append([first + step, error, "<- chosen" if step == path.best else "", ", ".join(changes)])
        before = support
    job.report.say()
    job.report.table(["k", "cross-validated RMSE", "", "change (found by swaps, not proved)"], rows)
    steps = zip(rows, path.supports, strict=True)
    job.report.record(
        path=[{"k": row[0], "rmse": row[1], "selected": [names[index] for index in support]} for row, support in steps]
    )


def _plot(file: str, names: list[str], effects: Tensor, target: str, path: Path | None, first: int) -> None:
    with plots.drawing(file, panels=1 if path is None else 2) as panels:
        axes = panels if path is None else panels[0]
        plots.bars(axes, names, effects.tolist())
        axes.set_xlabel(f"change in {plots.label(target)} per standard deviation")
        if path is not None:
            panels[1].plot(range(first, first + len(path.errors)), path.errors, marker="o")
            panels[1].axvline(first + path.best, color="black", linewidth=1)
            panels[1].set(xlabel="k", ylabel="cross-validated RMSE")
