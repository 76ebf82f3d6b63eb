"""`predict` for models of ratings."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchopt_lab.cli.job import Job
from torchopt_lab.cli.report import figure
from torchopt_lab.core.scaling import root_mean_square
from torchopt_lab.estimators.recommender import Recommender
from torchopt_lab.files.tables.columns import id_labels
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tables.writer import write_beside
from torchopt_lab.files.tasks.dataset import merge_repeats
from torchopt_lab.files.tasks.ratings import Ratings, find_roles, read_ratings


def predict(job: Job, model: Any) -> None:
    args, report, recommender = job.args, job.report, Recommender.from_stored(model)
    if args.ratings:
        recommender = _with_ratings(job, recommender)
    table, names = _read_pairs(job, recommender), recommender.names
    roles = find_roles(table, (args.row, args.column), names, roles=("row", "column"))
    rows = recommender.row_ids.look_up(id_labels(table, roles[0]))
    cols = recommender.col_ids.look_up(id_labels(table, roles[1]))
    predictions, deviations = recommender.predict(rows, cols), recommender.deviations(rows, cols)
    added: dict[str, Any] = {"prediction": recommender.rounded(predictions.numpy())}
    if deviations is not None:
        added["std"] = recommender.rounded(deviations.numpy())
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


def _read_pairs(job: Job, recommender: Recommender) -> Table:
    """Ids that are words look like a header, but the model knows them."""
    if job.args.header is None:
        bare = job.read(job.args.input, header=False)
        first = [bare.cell(0, column) for column in range(min(len(bare.names), 2))]
        if first != recommender.names[:2] and (first[0] in recommender.row_ids or first[-1] in recommender.col_ids):
            return bare
    return job.read(job.args.input)


def _with_ratings(job: Job, recommender: Recommender) -> Recommender:
    """New rows join the model, and a new rating replaces an older one of the same pair."""
    table, row_ids, col_ids = job.read(job.args.ratings), recommender.row_ids.copy(), recommender.col_ids.copy()
    roles = find_roles(table, (job.args.row, job.args.column, job.args.value), recommender.names)
    new, old = merge_repeats(read_ratings(table, roles, row_ids, col_ids), table), recommender.ratings
    usable = new.cols < len(recommender.col_ids)
    if not usable.all():
        table.notes.append(
            f"{table.path}: left out {np.count_nonzero(~usable):,} rating(s) of an unseen {recommender.names[1]}."
        )
    low, high = recommender.value_range
    if outside := np.count_nonzero((new.values < low) | (new.values > high)):
        table.notes.append(f"{table.path}: {outside:,} rating(s) lie outside the model's range, {low:g} to {high:g}.")
    new, old = new.take(usable), old.take(~np.isin(old.keys, new.keys))
    joined = Ratings(
        *(np.concatenate([getattr(part, name) for part in (old, new)]) for name in ("rows", "cols", "values"))
    )
    return replace(recommender, row_ids=row_ids, ratings=joined.merged())
