"""Finds the k columns whose linear or logistic model predicts the target best, and proves that no other k do better."""

import argparse

import torch
from torch import Tensor

from torchopt_lab import InputError, Status
from torchopt_lab.cli import options, plots
from torchopt_lab.cli.job import Job
from torchopt_lab.cli.report import figure, require_answer
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.scaling import root_mean_square
from torchopt_lab.estimators.selecting.data import TOL, Data, Path
from torchopt_lab.estimators.selecting.study import CRITERIA, Study, remarks, study
from torchopt_lab.estimators.selecting.summary import change, score_name
from torchopt_lab.files.tables.encoding import missing_numbers
from torchopt_lab.files.tables.labels import listing
from torchopt_lab.files.tasks import regression
from torchopt_lab.files.tasks.regression import RegressionSchema
from torchopt_lab.logistic import solve as logistic
from torchopt_lab.modules import LinearPredictor
from torchopt_lab.subset.settings import METHODS, Settings

_DEFAULT_SECONDS = 30.0
"""The search can take exponential time, so it has a limit even without --time-limit."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("table", type=options.InputFile, metavar="TABLE", help="one record per line")
    add("--target", required=True, metavar="COLUMN", help="the number, or the yes/no outcome, to predict")
    add("--loss", choices=["squared", "logistic"], help="default: logistic if the target is text with two values")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--k", type=options.whole(0), help="the most columns to use")
    size.add_argument("--criterion", choices=CRITERIA, help="how to choose k (default cv: cross-validation)")
    add("--runners-up", type=options.whole(0), default=0, metavar="N", help="also list the N next best choices")
    add("--whole-categories", action="store_true", help="choose a text column whole, and count it once")
    add("--ridge", type=options.not_negative, default=1.0, metavar="R", help="on standardised columns (default 1)")
    options.add_ignore(parser)
    add("--include", nargs="+", action="extend", default=[], metavar="COLUMN", help="columns that must be among the k")
    add("--method", choices=list(METHODS), default="tree", help="default tree")
    options.add_save(parser)
    add("--out", type=options.TableFile, metavar="FILE", help="write the coefficients")
    options.add_plot(parser, "the effects, and the score of each k")
    options.add_reading(parser)


def run(job: Job) -> None:
    args, report = job.args, job.report
    table = job.read(args.table)
    is_logistic = args.loss == "logistic" or (args.loss is None and regression.has_two_words(table, args.target))
    if is_logistic and args.method not in logistic.METHODS:
        raise InputError(f"--method {args.method} is for least squares. A yes/no outcome takes tree or swaps.")
    if args.runners_up and args.method != "tree":
        raise InputError("Only --method tree finds --runners-up. Leave out one of the two.")
    table = (regression.rows_with_class if is_logistic else regression.rows_with_target)(table, args.target)
    read = (regression.read_outcomes if is_logistic else regression.read_regression)(table, args.target, args.ignore)
    schema, scaling, criterion = (
        read.schema,
        read.scaling.to(job.device),
        None if args.k is not None else args.criterion or "cv",
    )
    names, units = schema.names, schema.owners if args.whole_categories else schema.names
    gaps = missing_numbers(table, schema.codes) if criterion == "cv" else None
    X, y = scaling.apply(read.training.X.to(job.device)), read.training.y.to(job.device, torch.float64)
    missing = None if gaps is None else job.tensor(gaps, torch.bool)
    data = Data(X, y, is_logistic, args.ridge, _settings(args, schema, units), missing=missing)
    outcome = f"The chance that {schema.target} is {schema.classes[1]}," if schema.classes else schema.target
    report.say(f"{outcome} from {len(names):,} standardised column(s), {len(y):,} rows, ridge {args.ridge:g}")
    report.record(path=None, criterion=criterion, loss="logistic" if is_logistic else "squared", classes=schema.classes)
    try:
        found = study(
            data, criterion, args.runners_up, Budget(Limits(TOL, None, job.time_limit(1.0, _DEFAULT_SECONDS)))
        )
    except logistic.Separable as error:
        raise logistic.Separable([names[column] for column in error.columns], error.rows) from None
    result, path = found.result, found.path
    require_answer(result, "Try the default --method.")
    if path is not None:
        _report_path(job, data, path, criterion, names, units)
    for remark in remarks(found, criterion, units):
        report.note(remark)
    if args.loss is None and not is_logistic and len(y.unique()) == 2:
        report.note(f"{schema.target} has two values. For their probabilities, add --loss logistic.")

    support, effects = result.support.tolist(), result.solution.weight[result.support]
    weight, bias = scaling.in_original_units(result.solution)
    weight, chosen = weight[result.support], [names[index] for index in support]
    report.say()
    report.say(f"Best {len(_named(units, support))} column(s): {report.outcome(result)}, in {result.seconds:.2g} s")
    if result.status == Status.LIMIT and result.gap is not None:
        report.say(f"No choice has an objective over {float(result.gap):.2%} lower. Raise --time-limit to search on.")
    rows = sorted(zip(chosen, weight.tolist(), effects.tolist(), strict=True), key=lambda row: -abs(row[2]))
    header = ["column", "log-odds" if is_logistic else "coefficient", "per standard deviation"]
    report.table(header, [*rows, ("(intercept)", bias.item(), None)])
    _report_fit(job, result.solution.predict(X), y, is_logistic=is_logistic)
    report.record(k=found.k, selected=chosen, coefficients=dict(zip(chosen, weight.tolist(), strict=True)))
    report.record(intercept=bias, rows=len(y))
    _report_runners_up(job, found, names, units)
    if args.save:
        model, status = LinearPredictor(weight, bias), Status(int(result.status)).name.lower()
        model.metadata = regression.regression_metadata(schema.target, schema.codes, support, status, schema.classes)
        job.save(model)
    if args.out:
        columns = [("column", [*chosen, "(intercept)"]), ("coefficient", [*weight.tolist(), bias.item()])]
        job.write(columns, "the coefficients")
    if args.plot:
        label = f"the log-odds of {schema.classes[1]}" if schema.classes else schema.target
        _plot(args.plot, chosen, effects, label, path, score_name(criterion, is_logistic=is_logistic))


def _settings(args: argparse.Namespace, schema: RegressionSchema, units: list[str]) -> Settings:
    """`units` names what each feature counts as."""
    include = schema.features_named(args.include, "--include")
    if args.k is not None and args.k < len(forced := _named(units, include)):
        example = next((name for name in forced if "=" in name), None)
        text = "" if example is None else f" A text column counts once for each value; name one alone as {example!r}."
        raise InputError(
            f"--include makes {len(forced)} column(s) ({listing(forced)}), "
            f"but --k is {args.k}. Raise --k, or include fewer.{text}"
        )
    places = {name: place for place, name in enumerate(units)}
    groups = [places[name] for name in units] if args.whole_categories else None
    k = len(units) if args.k is None else args.k
    return Settings(k, method=args.method, include=include, seed=args.seed, groups=groups)


def _named(units: list[str], columns: list[int]) -> list[str]:
    return list(dict.fromkeys(units[column] for column in columns))


def _report_fit(job: Job, scores: Tensor, y: Tensor, *, is_logistic: bool) -> None:
    if not is_logistic:
        rmse, baseline = root_mean_square(y - scores), root_mean_square(y - y.mean())
        job.report.say(f"RMSE on these rows: {figure(rmse)}, against {figure(baseline)} for the mean")
        return job.report.record(training_rmse=rmse, baseline_rmse=baseline)
    loss, baseline = (logistic.log_loss(own, y).mean().item() for own in (scores, y.mean().logit()))
    accuracy, commonest = ((scores > 0) == y).double().mean().item(), max(y.mean().item(), 1 - y.mean().item())
    job.report.say(f"Log loss on these rows: {figure(loss)}, against {figure(baseline)} for a constant chance")
    job.report.say(f"Right on {accuracy:.1%} of them, against {commonest:.1%} for the commoner class")
    job.report.record(training_log_loss=loss, baseline_log_loss=baseline)
    job.report.record(training_accuracy=accuracy, baseline_accuracy=commonest)


def _report_path(job: Job, data: Data, path: Path, criterion: str | None, names: list[str], units: list[str]) -> None:
    report, chosen = job.report, [[], *(_named(units, support) for support in path.supports)]
    marks = ["<- chosen" * (place == path.best) for place in range(len(path.sizes))]
    header = ["k", score_name(criterion, is_logistic=data.is_logistic), ""]
    header.append("change" + " (found by swaps, not proved)" * (criterion == "cv"))
    report.say()
    report.table(header, zip(path.sizes, path.scores, marks, map(change, chosen, chosen[1:]), strict=True))
    key = criterion if criterion != "cv" else "log_loss" if data.is_logistic else "rmse"
    steps = zip(path.sizes, path.scores, path.supports, path.proved, strict=True)
    report.record(
        path=[{"k": k, key: score, "selected": _named(names, own), "proved": proved} for k, score, own, proved in steps]
    )


def _report_runners_up(job: Job, found: Study, names: list[str], units: list[str]) -> None:
    report, best = job.report, _named(units, found.result.support.tolist())
    others = [(own.objective.item(), own.support.tolist(), own.status) for own in found.runners_up]
    report.record(
        runners_up=[
            {"selected": _named(names, own), "objective": value, "status": Status(int(status)).name.lower()}
            for value, own, status in others
        ]
    )
    if not others:
        return
    least = max(found.result.objective.item(), torch.finfo(torch.float64).tiny)
    report.say()
    report.table(
        ["runner-up", "objective above the best", "change from the best"],
        [
            (place, f"{value / least - 1:.3%}", change(best, _named(units, own)))
            for place, (value, own, _) in enumerate(others, 1)
        ],
    )
    if others[-1][2] != Status.OPTIMAL:
        report.note("The runners-up are the best that were found, and are not all proved.")


def _plot(file: str, names: list[str], effects: Tensor, target: str, path: Path | None, score: str) -> None:
    with plots.drawing(file, panels=1 if path is None else 2) as panels:
        axes = panels if path is None else panels[0]
        plots.bars(axes, names, effects.tolist())
        axes.set_xlabel(f"change in {plots.label(target)} per standard deviation")
        if path is not None:
            panels[1].plot(path.sizes, path.scores, marker="o")
            panels[1].axvline(path.sizes[path.best], color="black", linewidth=1)
            panels[1].set(xlabel="k", ylabel=score)
