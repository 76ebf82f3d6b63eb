"""Applies a saved model: writes a file's lines with a prediction column or their holes filled, or serves lists."""

import argparse
from importlib import import_module

from torchopt_lab import InputError, load
from torchopt_lab.cli import options
from torchopt_lab.cli.job import Job
from torchopt_lab.modules import DELPHI

# The task that a model was saved for, and the module whose `predict(job, model)` serves it.
_PREDICTORS = {
    "imputation": "filling",
    "ratings": "predict_ratings",
    "regression": "predict_numbers",
    "logistic": "predict_chances",
    "classification": "predict_classes",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=options.InputFile, metavar="MODEL", help="a file written by --save")
    add("input", type=options.InputFile, nargs="?", metavar="FILE", help="a table, or pairs of ids to be rated")
    add("--out", type=options.TableFile, metavar="FILE", help="where to write the predictions, or the lists")
    add("--top", type=options.whole(1), metavar="N", help="in place of FILE: recommend N new items to a user")
    add("--for", dest="chosen", nargs="+", metavar="ID", help="the users to recommend to (default: show 3, write all)")
    add("--similar", nargs="+", metavar="ID", help="in place of FILE: list the items that are most like these")
    add("--ratings", type=options.InputFile, metavar="FILE", help="newer lines to take into account, with no refit")
    options.add_draws(parser)
    options.add_date_order(parser)
    options.add_roles(parser)
    options.add_reading(parser)


def run(job: Job) -> None:
    wants_lists = _wants_lists(job.args)
    model = load(job.args.model)
    metadata = getattr(model, "metadata", None)
    if metadata is None:
        metadata = {"task": "ratings", "status": model.service.status.name.lower()}
    task = metadata.get("task")
    if isinstance(model, DELPHI):
        raise InputError(f"{job.args.model} is an epidemic's fit. Give it to allocate --fit, or use it from Python.")
    if not isinstance(task, str):
        raise InputError(
            f"{job.args.model} holds no ids or column names. Save it with a command's --save, or use it from Python."
        )
    if task not in _PREDICTORS:
        raise InputError(f"{job.args.model} was saved by a newer torchopt-lab. Upgrade to use it.")
    if job.args.ratings and task != "ratings":
        raise InputError(f"{job.args.model} is a {task} model, which takes no --ratings. Leave it out.")
    if job.args.draws and task != "imputation":
        raise InputError(f"{job.args.model} is a {task} model, which makes no --draws. Leave it out.")
    if wants_lists and task != "ratings":
        raise InputError(f"{job.args.model} is a {task} model, which makes no lists. Give it a FILE and --out.")
    job.report.record(status=metadata.get("status"))
    server = import_module(f"torchopt_lab.cli.{'predict_lists' if wants_lists else _PREDICTORS[task]}")
    server.predict(job, model if task in ("ratings", "imputation") else model.to(job.device))


def _wants_lists(args: argparse.Namespace) -> bool:
    wants_lists = bool(args.top or args.chosen or args.similar)
    if wants_lists and args.input:
        raise InputError(f"Lists need no FILE. If {args.input} holds newer lines, give it as --ratings {args.input}.")
    if args.similar and (args.chosen or args.ratings):
        raise InputError("--similar is about items, and takes neither --for nor --ratings. Leave them out.")
    if args.input and not args.out:
        raise InputError(f"Give --out FILE, for the lines of {args.input} with their predictions or fills.")
    if not wants_lists and not (args.input and args.out):
        raise InputError(
            "Give a FILE and --out for predictions or fills; or, to a recommender, --top N or --similar ID."
        )
    return wants_lists
