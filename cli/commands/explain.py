"""Finds the few features that best explain a ratings file, and proves that no others do better."""

import argparse
from typing import Any

import numpy as np
from torch import Tensor

from torchopt_lab import InputError, Result, Status
from torchopt_lab.cli import options, plots, recommending
from torchopt_lab.cli.job import Job
from torchopt_lab.cli.report import figure, require_answer
from torchopt_lab.core.scaling import root_mean_square
from torchopt_lab.estimators.recommending.fitting import Options, fit_ratings
from torchopt_lab.estimators.recommending.predictor import RatingPredictor
from torchopt_lab.files.tasks.dataset import RatingsDataset, explaining_features, observed_from
from torchopt_lab.files.tasks.ratings import Ratings
from torchopt_lab.interpretable import FeatureResult
from torchopt_lab.interpretable.solve import METHODS
from torchopt_lab.modules import InterpretableCompletion, TwoSidedCompletion

_DEFAULT_SECONDS = 30.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("ratings", type=options.InputFile, metavar="RATINGS", help="a row id, a column id and a value on each line")
    add("--features", type=options.InputFile, required=True, metavar="FILE", help="a line about each column id")
    add(
        "--row-features", type=options.InputFile, metavar="FILE", help="a line about each row id; pairs are then chosen"
    )
    add("--k", type=options.whole(1), required=True, help="how many to choose")
    add("--ridge", type=options.positive, help="default: chosen on held-back ratings; 1 with --row-features")
    add("--method", choices=list(METHODS), default="tree", help="default tree")
    options.add_evaluation(parser)
    options.add_save(parser)
    add("--out", type=options.TableFile, metavar="FILE", help="write each row's coefficients, or each pair's")
    options.add_plot(parser, "what each feature adds, and its coefficients")
    options.add_roles(parser)
    options.add_reading(parser)


def run(job: Job) -> None:
    args, report = job.args, job.report
    if args.row_features and args.method != "tree":
        raise InputError(f"--method {args.method} has no two-sided form. Leave it or --row-features out.")
    if args.time_limit is None:
        args.time_limit = _DEFAULT_SECONDS
    data = recommending.read_dataset(job)
    test, explainer = recommending.read_test(job, data), _Explainer(job, data)
    recommending.describe(job, data)
    other_rmse = None
    if test is not None or args.holdout:
        other = recommending.fit_and_score(job, data, explainer.complete, test, args.holdout, refit=False)
        other_rmse = root_mean_square(other.errors.truth - other.errors.predictions)
    scored = recommending.fit_and_score(job, data, explainer.fit, test, args.holdout, refit=True)
    result, model = scored.result, scored.predictor.model
    assert isinstance(result, FeatureResult)

    names = explainer.names(result.support)
    spread = explainer.variance(scored.predictor)
    shares = (result.contributions / spread).nan_to_num().tolist()
    coefficients = explainer.coefficients(model, result).cpu()
    rated = coefficients if explainer.paired else coefficients[np.unique(scored.predictor.ratings.rows)]
    columns = zip(names, shares, rated.mean(0).tolist(), rated.std(0, correction=0).tolist(), strict=True)
    rows = sorted(columns, key=lambda row: -row[1])
    around = "the mean" if explainer.paired else f"each {data.names[0]}'s mean"
    report.say(
        f"Explaining {data.names[2]} around {around}, with numbers standardised and ridge {figure(result.ridge, 3)}"
    )
    report.say(f"Best {len(names)} feature(s): {report.outcome(result)}, in {result.seconds:.2g} s")
    if len(names) < args.k:
        report.note(f"--k is {args.k}, but there are only {len(names)} to choose from.")
    report.say()
    header = (
        ["feature", "adds (% of variance)", "coefficient"]
        if explainer.paired
        else ["feature", "adds (% of variance)", "mean coefficient", f"spread over {data.names[0]}"]
    )
    report.table(header, ([name, 100 * share, *rest][: len(header)] for name, share, *rest in rows))
    report.say()
    recommending.report_error(job, scored.errors)
    if len(scored.errors.truth):
        report.say(f"complete, with hidden factors and all the features, has {figure(other_rmse)}")
    report.record(k=len(names), selected=names, ridge=result.ridge, complete_rmse=other_rmse)
    report.record(
        by_feature=[dict(zip(("feature", "adds", "coefficient", "spread"), row, strict=True)) for row in rows]
    )
    if args.save:
        job.save(scored.predictor.stored(Status(int(result.status))))
    if args.out and explainer.paired:
        job.write([("feature", names), ("coefficient", coefficients[0].tolist())], "the coefficients")
    elif args.out:
        by_row = zip(names, coefficients.T.tolist(), strict=True)
        job.write([(data.names[0], data.row_ids.names), *by_row], "the coefficients")
    if args.plot:
        _plot(args.plot, rows)


class _Explainer:
    """The two models behind one set of calls: a regression for each row, or products with the rows' features."""

    def __init__(self, job: Job, data: RatingsDataset) -> None:
        assert data.features is not None
        self.job, self.data, self.paired = job, data, data.row_features is not None
        self.shape, self.centering = (len(data.row_ids), len(data.col_ids) + 1), "mean" if self.paired else "row"
        self.cols = explaining_features(
            data.features, np.bincount(data.ratings.cols, minlength=self.shape[1]), constant=self.paired
        )
        if data.row_features is not None:
            self.rows = explaining_features(
                data.row_features, np.bincount(data.ratings.rows, minlength=self.shape[0]), constant=True
            )

    def fit(self, ratings: Ratings, time_limit: float | None) -> tuple[RatingPredictor, Result[Any]]:
        job, args, features = self.job, self.job.args, self.job.tensor(self.cols.matrix)
        model: Any
        if self.paired:
            model = TwoSidedCompletion(
                job.tensor(self.rows.matrix), features, args.k, args.ridge or 1.0, time_limit=time_limit, seed=args.seed
            )
        else:
            model = InterpretableCompletion(
                features, args.k, args.ridge, method=args.method, time_limit=time_limit, seed=args.seed
            )
        result = model.fit(
            observed_from(ratings.less(ratings.offsets(self.centering, self.shape[0])), self.shape, features)
        )
        require_answer(result, "Try the default --method.")
        return RatingPredictor.of(model, self.data, ratings, self.centering), result

    def complete(self, ratings: Ratings, time_limit: float | None) -> tuple[RatingPredictor, Result[Any]]:
        return fit_ratings(
            self.data,
            Options(self.job.device, self.job.args.seed),
            ratings,
            None if time_limit is None else time_limit / 3,
        )

    def names(self, support: Tensor) -> list[str]:
        if not self.paired:
            return [self.cols.names[index] for index in support.tolist()]
        pairs = ((self.rows.names[row], self.cols.names[col]) for row, col in support.tolist())
        return [" x ".join(filter(None, pair)) or "(constant)" for pair in pairs]

    def coefficients(self, model: Any, result: FeatureResult) -> Tensor:
        return model.weights.detach()[None] if self.paired else result.solution.rows

    def variance(self, predictor: RatingPredictor) -> float:
        """The objective with no features."""
        ratings = predictor.ratings
        centred = ratings.less(ratings.offsets(self.centering, self.shape[0])).values
        return float(centred @ centred / np.prod(self.shape))


def _plot(path: str, rows: list[tuple[str, float, float, float]]) -> None:
    names, shares, means, spreads = (list(column) for column in zip(*rows, strict=True))
    with plots.drawing(path, panels=2, height=1.8 + 0.3 * len(rows)) as (left, right):
        plots.bars(left, names, [100 * share for share in shares])
        left.set_xlabel("what it adds, as % of the variance")
        right.errorbar(means, range(len(rows)), xerr=spreads, fmt="o")
        right.axvline(0, color="black", linewidth=1)
        right.set(xlabel="coefficient, and its spread over the rows", yticks=[], ylim=left.get_ylim())
