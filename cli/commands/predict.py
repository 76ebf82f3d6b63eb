"""Applies a model stored with --save. The file's lines are written in their order, with a prediction column."""

import argparse
from importlib import import_module

from torchopt_lab import InputError, load
from torchopt_lab.cli import options
from torchopt_lab.cli.job import Job
from torchopt_lab.modules import DELPHI

# The task that a model was saved for, and the module whose `predict(job, model)` serves it.
_PREDICTORS = {"ratings": "predict_ratings", "regression": "predict_numbers", "classification": "predict_classes"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=options.InputFile, metavar="MODEL", help="a file written by --save")
    add("input", type=options.InputFile, metavar="FILE", help="pairs of ids for a model of ratings, or else a table")
    add("--out", type=options.TableFile, required=True, metavar="FILE", help="where to write the predictions")
    add("--ratings", type=options.InputFile, metavar="FILE", help="newer ratings to take into account, with no refit")
    options.add_roles(parser)
    options.add_reading(parser)


def run(job: Job) -> None:
    model = load(job.args.model)
    task = model.metadata.get("task")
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
    job.report.record(status=model.metadata.get("status"))
    import_module(f"torchopt_lab.cli.{_PREDICTORS[task]}").predict(job, model.to(job.device))
