"""`predict` for models of ratings."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchopt_lab.cli.job import Job
from torchopt_lab.cli.recommending import read_lines
from torchopt_lab.cli.report import figure
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.scaling import root_mean_square
from torchopt_lab.estimators.recommender import Recommender
from torchopt_lab.estimators.recommending.predictor import RatingPredictor
from torchopt_lab.files.tables.columns import id_labels
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tables.writer import write_beside
from torchopt_lab.files.tasks.dataset import merge_repeats
from torchopt_lab.files.tasks.ratings import Ids, Ratings, read_ratings
from torchopt_lab.files.tasks.roles import ROLES, find_lines, find_roles


def predict(job: Job, model: Any) -> None:
    args, report = job.args, job.report
    if isinstance(model, Recommender):
        predictor = (model if model.device == job.device else model.to(job.device)).service.predictor
    else:
        predictor = RatingPredictor.from_stored(model.to(job.device), model.metadata)
    if predictor is None:
        raise InputError(f"{args.model} was fitted on clicks or counts, so it has no rating to predict. Use --top N.")
    if args.ratings:
        predictor = _with_ratings(job, predictor)
    names = predictor.names
    table = _read_lines(job, args.input, names, predictor.row_ids, predictor.col_ids)
    roles = find_roles(table, (args.row, args.column), names, roles=("row", "column"))
    rows = predictor.row_ids.look_up(id_labels(table, roles[0]))
    cols = predictor.col_ids.look_up(id_labels(table, roles[1]))
    predictions, deviations = predictor.predict(rows, cols), predictor.deviations(rows, cols)
    added: dict[str, Any] = {"prediction": predictor.rounded(predictions.numpy())}
    if deviations is not None:
        added["std"] = predictor.rounded(deviations.numpy())
    added["unseen"] = np.array([None, names[0], names[1], f"{names[0]} and {names[1]}"])[(rows < 0) + 2 * (cols < 0)]
    write_beside(args.out, table, added, dict(zip(roles, names, strict=False)))

    unseen = int(np.count_nonzero((rows < 0) | (cols < 0)))
    report.say(f"Wrote {len(table):,} prediction(s) to {args.out}")
    report.record(predictions=len(table), unseen=unseen, rmse=None)
    if unseen:
        report.say(f"{unseen:,} have an id that the model never saw. They are marked, and rest on averages.")
    truth = table.column(args.value, "--value") if args.value else table.find(names[2])
    if truth is None and not table.has_header and len(table.names) > 2:
        truth = 2
    if truth is not None and truth not in roles and (args.value or table.is_numeric(truth)):
        errors = predictions - torch.tensor(table.numbers(truth))
        rmse = root_mean_square(errors[~errors.isnan()])
        report.say(f"RMSE against the file's column {table.names[truth]}: {figure(rmse)}")
        report.record(rmse=rmse)


def _read_lines(job: Job, path: str, names: list[str], row_ids: Ids, col_ids: Ids) -> Table:
    """Ids that are words look like a header, but the model knows them."""
    if job.args.header is None:
        bare = job.read(path, header=False)
        first = [bare.cell(0, column) for column in range(min(len(bare.names), 2))]
        if first != names[:2] and (first[0] in row_ids or first[-1] in col_ids):
            return bare
    return read_lines(job, path)


def read_newer_lines(
    job: Job, names: list[str], feedback: str, row_ids: Ids, col_ids: Ids, *, has_values: bool = True
) -> Ratings:
    """The lines of `--ratings` whose items are known. Their users join `row_ids`."""
    table = _read_lines(job, job.args.ratings, names, row_ids, col_ids)
    given = job.args.row, job.args.column, job.args.value
    roles = find_lines(table, given, feedback, names) if has_values else find_roles(table, given, names, ROLES[:2])
    new = merge_repeats(read_ratings(table, roles, row_ids, col_ids.copy()), table, feedback, roles)
    usable = new.cols < len(col_ids)
    if not usable.all():
        table.notes.append(f"{table.path}: left out {np.count_nonzero(~usable):,} rating(s) of an unseen {names[1]}.")
    return new.take(usable)


def _with_ratings(job: Job, predictor: RatingPredictor) -> RatingPredictor:
    """New rows join the model, and a new rating replaces an older one of the same pair."""
    row_ids, (low, high) = predictor.row_ids.copy(), predictor.value_range
    new = read_newer_lines(job, predictor.names, "ratings", row_ids, predictor.col_ids)
    if outside := np.count_nonzero((new.values < low) | (new.values > high)):
        job.report.note(
            f"{job.args.ratings}: {outside:,} rating(s) lie outside the model's range, {low:g} to {high:g}."
        )
    return replace(predictor, row_ids=row_ids, ratings=predictor.ratings.updated(new))
