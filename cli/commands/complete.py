"""Learns from a file with one rating or click per line, scores itself on lines it has not seen, and recommends."""

import argparse
from functools import partial
from typing import Any

import numpy as np

from torchopt_lab import InputError
from torchopt_lab.cli import lists, options, plots, recommending
from torchopt_lab.cli.job import Job
from torchopt_lab.completion.solve import METHODS
from torchopt_lab.core.result import Result
from torchopt_lab.estimators.ratings_model import savable
from torchopt_lab.estimators.recommending.fitting import Options, fit_ratings
from torchopt_lab.files.tasks.dataset import RatingsDataset
from torchopt_lab.files.tasks.feedback import FEEDBACKS

_PLOTTED_POINTS = 5000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("ratings", type=options.InputFile, metavar="RATINGS", help="a user, an item and perhaps a value on each line")
    add("--feedback", choices=FEEDBACKS, help="whether values are ratings, or clicks and counts (default: detected)")
    add("--features", type=options.InputFile, metavar="FILE", help="a line about each item, such as a film's genres")
    add("--row-features", type=options.InputFile, metavar="FILE", help="a line about each user, for predicted ratings")
    add("--cold-start", action="store_true", help="items without lines are new, and may become as popular as any")
    options.add_evaluation(parser)
    add("--split", choices=("random", "time"), default="random", help="time holds out each user's latest lines")
    add("--time", metavar="NAME", help="the column of times for --split time (default: detected)")
    add("--liked", type=options.finite, metavar="VALUE", help="the least rating that is a hit (default: 4 of 5)")
    add("--rank", type=options.whole(1), metavar="R", help="the number of factors (default 10; for clicks, tuned)")
    add("--method", choices=(*METHODS, "implicit", "ease"), help="of the ratings (default bayes), or of the lists")
    add("--ridge", type=options.not_negative, help="the penalty of als, fastimpute and projimpute")
    options.add_save(parser)
    add("--top", type=options.whole(1), metavar="N", help="recommend N new items to a user")
    add("--for", dest="chosen", nargs="+", metavar="ID", help="the users to recommend to (default: show 3, write all)")
    add("--out", type=options.TableFile, metavar="FILE", help="write the recommendations (10 each without --top)")
    options.add_plot(parser, "held-out predictions against the truth")
    options.add_roles(parser)
    options.add_reading(parser)


def run(job: Job) -> None:
    args, report = job.args, job.report
    _check_flags(args)
    data = recommending.read_dataset(job, _feedback(args), (args.time or True) if args.split == "time" else False)
    test, chosen = recommending.read_test(job, data), _chosen_rows(data, args.chosen or [])
    settings = _options(job, data)
    recommending.describe(job, data)
    report.record(feedback=data.feedback)
    serves = bool(args.top or chosen or args.save or args.out)
    if data.feedback == "ratings" and not serves and settings.method == "auto":
        if args.liked is not None:
            report.note("--liked is about lists, and none was asked for. Add --top N.")
        fit = partial(fit_ratings, data, settings)
        _, result, errors = recommending.fit_and_score(job, data, fit, test, args.holdout, refit=False)
        _report_ratings(job, data, settings, result, errors)
        return
    scored = lists.fit_and_score(job, data, settings, test, args.holdout, refit=serves)
    if scored.errors is not None:
        _report_ratings(job, data, settings, scored.result, scored.errors)
    else:
        report.say(f"The fit {report.outcome(scored.result)}")
        report.record(method=args.method or "auto", rank=scored.service.ranker.recipe.rank)
        report.record(rmse=None, baseline_rmse=None, held_out=scored.held_out)
    lists.report_quality(job, scored)
    if args.save:
        job.save(savable(scored.service))
    if args.top or chosen or args.out:
        users = np.array(chosen or range(len(data.row_ids) if args.out else min(lists.LISTS_SHOWN, len(data.row_ids))))
        names, listed = (
            np.array(data.row_ids.names, dtype=object)[users],
            scored.service.recommend(users, args.top or lists.DEFAULT_TOP),
        )
        if args.out:
            job.write(lists.top_columns(scored.service, names.tolist(), listed), "the recommendations")
        if args.top or chosen:
            lists.report_top(job, scored.service, names[: len(chosen) or lists.LISTS_SHOWN].tolist(), listed)


def _check_flags(args: argparse.Namespace) -> None:
    if args.plot and args.test is None and not args.holdout:
        raise InputError("--plot draws held-out predictions. Give --test, or a --holdout above 0.")
    if args.ridge is not None and args.method not in METHODS[1:]:
        raise InputError("The default method learns its own penalty. Leave --ridge out, or add --method als.")
    if args.time and args.split != "time":
        raise InputError("--time names the column that --split time uses. Add that, or leave --time out.")
    if args.feedback == "implicit" and (flag := _flag_for_ratings(args)):
        raise InputError(f"{flag} is about ratings, but --feedback is implicit. Leave one of them out.")


def _flag_for_ratings(args: argparse.Namespace) -> str | None:
    given = {f"--method {args.method}": args.method in METHODS, "--plot": args.plot, "--liked": args.liked is not None}
    return next((flag for flag, value in (given | {"--row-features": args.row_features}).items() if value), None)


def _feedback(args: argparse.Namespace) -> str | None:
    return args.feedback or ("ratings" if _flag_for_ratings(args) else None)


def _options(job: Job, data: RatingsDataset) -> Options:
    args, rated = job.args, data.feedback == "ratings"
    if args.cold_start and data.features is None:
        job.report.note("--cold-start knows a new item by its line in --features. Without that file, all are alike.")
    return Options(
        job.device,
        args.seed,
        method=args.method if args.method in ("implicit", "ease") else "auto",
        rank=None if rated else args.rank,
        cold_start=args.cold_start,
        liked=args.liked,
        rating_rank=args.rank or Options.rating_rank,
        rating_method=args.method if args.method in METHODS else Options.rating_method,
        rating_ridge=args.ridge,
    )


def _report_ratings(
    job: Job, data: RatingsDataset, settings: Options, result: Result[Any], errors: recommending.Errors
) -> None:
    report, method, rank = job.report, settings.rating_method, settings.rating_rank
    outcome = report.outcome(result)
    report.say(f"{method}, rank {rank}: {outcome} after {result.iterations} sweep(s), {result.seconds:.2g} s")
    report.record(method=method, rank=rank)
    recommending.report_error(job, errors)
    if job.args.plot:
        _plot(job.args.plot, errors, data)


def _chosen_rows(data: RatingsDataset, names: list[str]) -> list[int]:
    for name in names:
        if name not in data.row_ids:
            raise InputError(
                f"--for {name}: no such {data.names[0]}. The ids look like {data.row_ids.names[0]!r}. "
                "Put a space between several."
            )
    return list(dict.fromkeys(map(data.row_ids.number, names)))


def _plot(path: str, errors: recommending.Errors, data: RatingsDataset) -> None:
    step, values = len(errors.truth) // _PLOTTED_POINTS + 1, data.ratings.values
    with plots.drawing(path) as axes:
        axes.scatter(errors.truth[::step], errors.predictions[::step], s=12, alpha=0.25, linewidths=0)
        axes.plot(*[(values.min(), values.max())] * 2, color="black", linewidth=1)
        axes.set(xlabel=f"held-out {plots.label(data.names[2])}", ylabel="prediction")
