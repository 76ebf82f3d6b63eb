"""What the commands on ratings share: fitting, held-out error and lists of recommendations."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.cli.job import Job
from torchopt_lab.cli.report import figure, require_answer
from torchopt_lab.core import randomness
from torchopt_lab.core.result import Result
from torchopt_lab.core.scaling import root_mean_square
from torchopt_lab.estimators.recommender import Recommender
from torchopt_lab.files.tasks.dataset import RatingsDataset, completion_features, observed_from
from torchopt_lab.files.tasks.ratings import Ratings, find_roles, read_ratings
from torchopt_lab.modules import MatrixCompletion

Fitter = Callable[[Ratings, float | None], tuple[Recommender, Result[Any]]]
"""Fits a model to some of the ratings within a time limit."""


WORSE_THAN_THE_MEAN = (
    "The model predicts worse than the mean. The data may be too few, or hold rare extreme values: "
    "try a lower --rank, or the values' logarithms."
)


class Evaluated(NamedTuple):
    recommender: Recommender
    result: Result[Any]
    truth: Tensor
    predictions: Tensor
    mean: float
    """The mean of the ratings that the scored model saw."""


def read_dataset(job: Job) -> RatingsDataset:
    args = job.args
    features, row_features = (None if path is None else job.read(path) for path in (args.features, args.row_features))
    return RatingsDataset.read(job.read(args.ratings), features, row_features, (args.row, args.column, args.value))


def read_test(job: Job, data: RatingsDataset) -> Ratings | None:
    """The ratings of `--test`, with -1 for ids that the data lacks."""
    if job.args.test is None:
        return None
    table, row_ids, col_ids = job.read(job.args.test), data.row_ids.copy(), data.col_ids.copy()
    roles = find_roles(table, (job.args.row, job.args.column, job.args.value), data.names)
    test = read_ratings(table, roles, row_ids, col_ids)
    rows, cols = (
        np.where(test.rows < len(data.row_ids), test.rows, -1),
        np.where(test.cols < len(data.col_ids), test.cols, -1),
    )
    if unseen := np.count_nonzero((rows < 0) | (cols < 0)):
        table.notes.append(f"{table.path}: {unseen:,} line(s) have an id that was never seen; they are scored too.")
    if repeated := np.count_nonzero(np.isin(test.keys, data.ratings.keys)):
        table.notes.append(f"{table.path}: {repeated:,} pair(s) are also among the ratings, which flatters the error.")
    return Ratings(rows, cols, test.values)


def describe(job: Job, data: RatingsDataset) -> None:
    rows, cols = (np.count_nonzero(np.bincount(ids)) for ids in (data.ratings.rows, data.ratings.cols))
    job.report.say(
        f"{len(data.ratings):,} entries ({data.names[2]}) in {rows:,} {data.names[0]} x {cols:,} {data.names[1]}"
    )
    job.report.record(entries=len(data.ratings), rows=int(rows), columns=int(cols))
    for name, described in zip(data.names, (data.row_features, data.features), strict=False):
        if described is not None:
            sources = ", ".join(code["column"] for code in described.codes)
            job.report.say(f"{described.features.shape[1]:,} feature(s) of each {name}, from column(s) {sources}")


def completion_fitter(job: Job, data: RatingsDataset, **options: Any) -> Fitter:
    like, shape = job.tensor([], data.dtype), (len(data.row_ids), len(data.col_ids) + 1)
    features = completion_features(data.features, shape[1], constant=options.get("method", "bayes") != "bayes")
    row_features = completion_features(data.row_features, shape[0])

    def fit(ratings: Ratings, time_limit: float | None) -> tuple[Recommender, Result[Any]]:
        model = MatrixCompletion(
            shape[1], features=features, row_features=row_features, time_limit=time_limit, seed=job.args.seed, **options
        )
        result = model.fit(observed_from(ratings, shape, like))
        require_answer(result, "Try a lower --rank, or another --method.")
        return recommender_for(model, data, ratings), result

    return fit


def recommender_for(model: Any, data: RatingsDataset, ratings: Ratings, centering: str = "none") -> Recommender:
    value_range = float(ratings.values.min()), float(ratings.values.max())
    titles = {} if data.features is None else data.features.titles
    return Recommender(model, data.names, data.row_ids, data.col_ids, ratings, value_range, titles, centering)


def fit_and_score(
    job: Job, data: RatingsDataset, fit: Fitter, test: Ratings | None, holdout: float, *, refit: bool
) -> Evaluated:
    """Scores on `test`, or else on a held-out share; with `refit`, the model returned has then seen that share too."""
    train = data.ratings
    if test is None:
        held = randomness.held_out(len(train), holdout, job.args.seed)
        train, test = train.take(~held), train.take(held)
    refit = refit and len(train) < len(data.ratings)
    recommender, result = fit(train, job.time_limit(0.5 if refit else 1.0))
    predictions = recommender.predict(test.rows, test.cols)
    if refit and result.interrupted:
        recommender = replace(recommender, ratings=data.ratings)
    elif refit:
        recommender, result = fit(data.ratings, job.time_limit())
        job.report.note("After measuring the error, the model was fitted again on all the ratings.")
    return Evaluated(recommender, result, torch.tensor(test.values), predictions, float(train.values.mean()))


def report_error(job: Job, scored: Evaluated) -> None:
    rmse, baseline = (root_mean_square(scored.truth - guess) for guess in (scored.predictions, scored.mean))
    job.report.record(rmse=rmse, baseline_rmse=baseline, held_out=len(scored.truth))
    if len(scored.truth):
        job.report.say(
            f"RMSE on {len(scored.truth):,} held-out values: {figure(rmse)}, against {figure(baseline)} for the mean"
        )
    if rmse > baseline:
        job.report.note(WORSE_THAN_THE_MEAN)


def report_top(job: Job, recommender: Recommender, rows: Sequence[int], count: int) -> None:
    row_names, col_names, titles = recommender.row_ids.names, recommender.col_ids.names, recommender.titles
    lists: dict[str, list[dict[str, Any]]] = {row_names[row]: [] for row in rows}
    for row, _, col, prediction in recommender.top(np.array(rows), count):
        lists[row_names[row]].append({"id": col_names[col], "title": titles.get(col), "prediction": prediction})
    job.report.record(top=lists)
    for name, items in lists.items():
        job.report.say()
        job.report.say(f"Best unrated for {recommender.names[0]} {name}:" + ("" if items else " none is left"))
        if items:
            header = ["prediction", recommender.names[1], "title"][: 2 + bool(titles)]
            job.report.table(
                header, ([item["prediction"], item["id"], item["title"] or ""][: len(header)] for item in items)
            )
