"""What the commands on ratings share: reading them, and the error of a model on those that it has not seen."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from torchopt_lab.cli.job import Job
from torchopt_lab.cli.report import figure
from torchopt_lab.core.result import Result
from torchopt_lab.core.scaling import root_mean_square
from torchopt_lab.estimators.recommending.evaluation import held_out
from torchopt_lab.estimators.recommending.predictor import RatingPredictor
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tasks.dataset import RatingsDataset, merge_repeats
from torchopt_lab.files.tasks.ratings import Ratings, read_ratings
from torchopt_lab.files.tasks.roles import find_lines, opens_with_a_line

Fitter = Callable[[Ratings, float | None], tuple[RatingPredictor, Result[Any]]]
"""Fits a model to some of the ratings within a time limit."""

REFITTED = "After measuring the error, the model was fitted again on all the ratings."
WORSE_THAN_THE_MEAN = (
    "The model predicts worse than the mean. The data may be too few, or hold rare extreme values: "
    "try a lower --rank, or the values' logarithms."
)


class Errors(NamedTuple):
    truth: Tensor
    predictions: Tensor
    mean: float
    """The mean of the ratings that the scored model saw."""

    @classmethod
    def of(cls, predictor: RatingPredictor, test: Ratings) -> "Errors":
        rows = np.where(test.rows < len(predictor.row_ids), test.rows, -1)
        cols = np.where(test.cols < len(predictor.col_ids), test.cols, -1)
        return cls(torch.tensor(test.values), predictor.predict(rows, cols), float(predictor.ratings.values.mean()))


class Evaluated(NamedTuple):
    predictor: RatingPredictor
    result: Result[Any]
    errors: Errors


def read_lines(job: Job, path: str) -> Table:
    table = job.read(path)
    return job.read(path, header=False) if opens_with_a_line(table) else table


def read_dataset(job: Job, feedback: str | None = "ratings", time: str | bool = False) -> RatingsDataset:
    args = job.args
    features, row_features = (None if path is None else job.read(path) for path in (args.features, args.row_features))
    roles = args.row, args.column, args.value
    data = RatingsDataset.read(read_lines(job, args.ratings), features, row_features, roles, feedback, time)
    # Arrow would keep the memory of the file's cells, which is more than that of the numbers.
    pa.default_memory_pool().release_unused()
    return data


def read_test(job: Job, data: RatingsDataset) -> Ratings | None:
    """The lines of `--test`. Ids that the data lacks are numbered after its own."""
    if job.args.test is None:
        return None
    table, row_ids, col_ids = read_lines(job, job.args.test), data.row_ids.copy(), data.col_ids.copy()
    roles = find_lines(table, (job.args.row, job.args.column, job.args.value), data.feedback, data.names)
    test = read_ratings(table, roles, row_ids, col_ids)
    if data.feedback == "implicit":
        test = merge_repeats(test, table, data.feedback, roles)
    if unseen := np.count_nonzero((test.rows >= len(data.row_ids)) | (test.cols >= len(data.col_ids))):
        table.notes.append(f"{table.path}: {unseen:,} line(s) have an id that was never seen; they are scored too.")
    if repeated := np.count_nonzero(np.isin(test.keys, data.ratings.keys)):
        effect = "which flatters the error" if data.feedback == "ratings" else "and count as missed by every list"
        table.notes.append(f"{table.path}: {repeated:,} pair(s) are also among the ratings, {effect}.")
    return test


def describe(job: Job, data: RatingsDataset) -> None:
    rows, cols = (np.count_nonzero(np.bincount(ids)) for ids in (data.ratings.rows, data.ratings.cols))
    what = data.names[2] if data.feedback == "ratings" else "implicit feedback"
    job.report.say(f"{len(data.ratings):,} entries ({what}) in {rows:,} {data.names[0]} x {cols:,} {data.names[1]}")
    job.report.record(entries=len(data.ratings), rows=int(rows), columns=int(cols))
    for name, described in zip(data.names, (data.row_features, data.features), strict=False):
        if described is not None:
            sources = ", ".join(code["column"] for code in described.codes)
            job.report.say(f"{described.features.shape[1]:,} feature(s) of each {name}, from column(s) {sources}")


def split(job: Job, data: RatingsDataset, test: Ratings | None, holdout: float) -> tuple[Ratings, Ratings]:
    """The lines to fit and those to score: `test`, or else a held-out share."""
    if test is not None:
        return data.ratings, test
    held = held_out(data.ratings, holdout, job.args.seed)
    return data.ratings.take(~held) if held.any() else data.ratings, data.ratings.take(held)


def fit_and_score(
    job: Job, data: RatingsDataset, fit: Fitter, test: Ratings | None, holdout: float, *, refit: bool
) -> Evaluated:
    """With `refit`, the model returned has also seen the held-out share that it was scored on."""
    train, test = split(job, data, test, holdout)
    refit = refit and len(train) < len(data.ratings)
    predictor, result = fit(train, job.time_limit(0.5 if refit else 1.0))
    errors = Errors.of(predictor, test)
    if refit and result.interrupted:
        predictor = replace(predictor, ratings=data.ratings)
    elif refit:
        predictor, result = fit(data.ratings, job.time_limit())
        job.report.note(REFITTED)
    return Evaluated(predictor, result, errors)


def report_error(job: Job, errors: Errors) -> None:
    rmse, baseline = (root_mean_square(errors.truth - guess) for guess in (errors.predictions, errors.mean))
    job.report.record(rmse=rmse, baseline_rmse=baseline, held_out=len(errors.truth))
    if len(errors.truth):
        job.report.say(
            f"RMSE on {len(errors.truth):,} held-out values: {figure(rmse)}, against {figure(baseline)} for the mean"
        )
    if rmse > baseline:
        job.report.note(WORSE_THAN_THE_MEAN)
