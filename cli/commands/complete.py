"""Learns from a file with one rating per line, reports its error on ratings it has not seen, and recommends."""

import argparse
from typing import Any

import numpy as np

from torchopt_lab import InputError, Status
from torchopt_lab.cli import options, plots, recommending
from torchopt_lab.cli.job import Job
from torchopt_lab.completion.solve import METHODS
from torchopt_lab.estimators.recommender import Recommender
from torchopt_lab.files.tasks.dataset import RatingsDataset

_DEFAULT_TOP = 10
_ROWS_SHOWN = 3
_PLOTTED_POINTS = 5000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("ratings", type=options.InputFile, metavar="RATINGS", help="a row id, a column id and a value on each line")
    add(
        "--features",
        type=options.InputFile,
        metavar="FILE",
        help="a line about each column id, such as a film's genres",
    )
    add("--row-features", type=options.InputFile, metavar="FILE", help="a line about each row id")
    options.add_evaluation(parser)
    add("--rank", type=options.whole(1), default=10, metavar="R", help="the number of factors (default 10)")
    add("--method", choices=METHODS, default="bayes", help="default bayes")
    add("--ridge", type=options.not_negative, help="the penalty of the methods other than bayes")
    options.add_save(parser)
    add("--top", type=options.whole(1), metavar="N", help="recommend N unrated columns to a row")
    add("--for", dest="chosen", nargs="+", metavar="ID", help="the rows to recommend to (default: show 3, write all)")
    add("--out", type=options.TableFile, metavar="FILE", help="write the recommendations (10 each without --top)")
    options.add_plot(parser, "held-out predictions against the truth")
    options.add_roles(parser)
    options.add_reading(parser)


def run(job: Job) -> None:
    args, report = job.args, job.report
    data = recommending.read_dataset(job)
    test, chosen = recommending.read_test(job, data), _chosen_rows(data, args.chosen or [])
    if args.plot and test is None and not args.holdout:
        raise InputError("--plot draws held-out predictions. Give --test, or a --holdout above 0.")
    if args.ridge is not None and args.method == "bayes":
        raise InputError("The default method learns its own penalty. Leave --ridge out, or add --method als.")
    recommending.describe(job, data)
    biases = args.method in ("bayes", "als")
    fit = recommending.completion_fitter(job, data, rank=args.rank, method=args.method, ridge=args.ridge, biases=biases)
    show_top = bool(args.top or chosen)
    scored = recommending.fit_and_score(
        job, data, fit, test, args.holdout, refit=show_top or bool(args.save or args.out)
    )
    result, outcome = scored.result, report.outcome(scored.result)
    report.say(f"{args.method}, rank {args.rank}: {outcome} after {result.iterations} sweep(s), {result.seconds:.2g} s")
    report.record(method=args.method, rank=args.rank)
    recommending.report_error(job, scored)
    count, everyone = args.top or _DEFAULT_TOP, range(len(data.row_ids))
    if args.save:
        job.save(scored.recommender.stored(Status(int(result.status))))
    if args.out:
        job.write(_top(scored.recommender, np.array(chosen or everyone), count), "the recommendations")
    if args.plot:
        _plot(args.plot, scored, data.names[2])
    if show_top:
        recommending.report_top(job, scored.recommender, chosen or everyone[:_ROWS_SHOWN], count)


def _chosen_rows(data: RatingsDataset, names: list[str]) -> list[int]:
    for name in names:
        if name not in data.row_ids:
            raise InputError(
                f"--for {name}: no such {data.names[0]}. List ids such as {data.row_ids.names[0]!r} with spaces."
            )
    return [data.row_ids.number(name) for name in dict.fromkeys(names)]


def _top(recommender: Recommender, rows: np.ndarray, count: int) -> list[tuple[str, Any]]:
    fields = np.dtype([("row", np.int32), ("place", np.int32), ("col", np.int32), ("prediction", np.float64)])
    top = np.fromiter(recommender.top(rows, count), fields)
    columns = [
        (recommender.names[0], np.array(recommender.row_ids.names, dtype=object)[top["row"]]),
        ("place", top["place"]),
        (recommender.names[1], np.array(recommender.col_ids.names, dtype=object)[top["col"]]),
        ("prediction", recommender.rounded(top["prediction"])),
    ]
    if recommender.titles:
        columns.append(("title", [recommender.titles.get(col) for col in top["col"].tolist()]))
    return columns


def _plot(path: str, scored: recommending.Evaluated, name: str) -> None:
    step = len(scored.truth) // _PLOTTED_POINTS + 1
    with plots.drawing(path) as axes:
        axes.scatter(scored.truth[::step], scored.predictions[::step], s=12, alpha=0.25, linewidths=0)
        axes.plot(*[scored.recommender.value_range] * 2, color="black", linewidth=1)
        axes.set(xlabel=f"held-out {plots.label(name)}", ylabel="prediction")
