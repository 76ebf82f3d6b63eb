"""Trains a linear support vector machine on standardised columns, and measures it on rows that it has not seen."""

import argparse

from torch import Tensor

from torchopt_lab import LinearModel, Status
from torchopt_lab.cli import options, plots
from torchopt_lab.cli.job import Job
from torchopt_lab.cli.predict_classes import read_source, write_predictions
from torchopt_lab.cli.report import by_names, require_answer
from torchopt_lab.files.tasks.classes import Schema, labelled, read_classes
from torchopt_lab.files.tasks.split import NO_HOLDOUT, Examples, Holdout, Split
from torchopt_lab.modules import SVM, LinearPredictor
from torchopt_lab.svm import multiclass
from torchopt_lab.svm.solve import METHODS

_CLASSES_SHOWN, _FEATURES_SHOWN = 25, 10
"""So that the report fits a screen. The JSON has them all."""
_NO_INFLUENCE = 1e-9
"""A standardised weight below this is rounding, as of a constant column, and is not listed."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("table", type=options.InputFile, metavar="TABLE", help="one record per line, or a LIBSVM file")
    add("--target", metavar="COLUMN", help="the column of classes (not needed for a LIBSVM file)")
    add("--C", type=options.positive, default=1.0, help="the cost of a row on the wrong side of the margin (default 1)")
    add("--method", choices=METHODS, default="newton", help="newton (default), or exact or stochastic cutting planes")
    options.add_evaluation(parser)
    options.add_ignore(parser)
    options.add_save(parser)
    add(
        "--out",
        type=options.TableFile,
        metavar="FILE",
        help="write the rows of --test, or else TABLE, with predictions",
    )
    options.add_plot(parser, "which classes are taken for which")
    options.add_reading(parser)


def run(job: Job) -> None:
    args, report = job.args, job.report
    source = read_source(job, args.table)
    data = read_classes(source, args.target, args.ignore, NO_HOLDOUT if args.test else Holdout(args.holdout, args.seed))
    schema, test = data.schema, data.held
    if args.test:
        source = read_source(job, args.test)
        test = schema.examples(labelled(source, schema.target), new=True)

    model, influence, status = _fit(job, data)
    confusion = _measure(job, model, schema, data.training, test)
    _describe(job, model, influence, schema)
    if args.save:
        stored = LinearPredictor(*model)
        stored.metadata = schema.metadata(status.name.lower())
        job.save(stored)
    if args.out:
        write_predictions(args.out, source, schema, _predict(model, schema.features(source)))
        report.say(f"Wrote predictions to {args.out}")
    if args.plot:
        _plot(args.plot, confusion, schema.classes)


def _fit(job: Job, data: Split[Schema]) -> tuple[LinearModel, Tensor, Status]:
    """The model in the user's units, its weights on the standardised columns, and its status."""
    args, report, schema, train = job.args, job.report, data.schema, data.training
    count, scaling = len(schema.classes), data.scaling.to(job.device)
    X = scaling.apply(train.X.to(job.device))
    layer = SVM(args.C, method=args.method, time_limit=job.time_limit(), seed=args.seed)
    result = multiclass.summed(layer.solve(X, multiclass.one_against_rest(train.y.to(job.device), count)))
    require_answer(result, "Try a smaller --C.")
    each = ", each against the rest" if count > 2 else ""
    report.say(f"Trained on {len(X):,} rows x {X.shape[1]:,} features; {schema.target} has {count} classes{each}")
    report.say(f"The fit, on standardised columns with C = {args.C:g}: {report.outcome(result)}")
    report.record(classes=schema.classes, rows=len(X), C=args.C, method=args.method)
    return scaling.in_original_units(result.solution), result.solution.weight, Status(int(result.status))


def _predict(model: LinearModel, X: Tensor) -> Tensor:
    return multiclass.predicted_classes(model.predict(X.to(model.weight.device))).cpu()


def _measure(job: Job, model: LinearModel, schema: Schema, train: Examples, test: Examples | None) -> Tensor:
    """Reports accuracy, and returns the confusion matrix: of the test rows, or else of the training rows."""
    report, count = job.report, len(schema.classes)
    fitted = multiclass.confusion(train.y, _predict(model, train.X), count)
    confusion = fitted if test is None else multiclass.confusion(test.y, _predict(model, test.X), count)
    sizes, right, commonest = confusion.sum(1).tolist(), confusion.diagonal().tolist(), int(fitted.sum(1).argmax())
    accuracy, baseline = sum(right) / sum(sizes), sizes[commonest] / sum(sizes)
    which = "training" if test is None else "test" if job.args.test else "held-back"
    report.say(
        f"Accuracy on the {sum(sizes):,} {which} rows: {accuracy:.1%}, "
        f"against {baseline:.1%} for always answering {schema.classes[commonest]}"
    )
    if sizes[-1]:
        report.note(f"{sizes[-1]:,} test row(s) have a class that no training row has, and count as wrong.")
    by_class = list(zip(schema.classes, sizes, right, strict=False))
    report.record(accuracy=accuracy, baseline_accuracy=baseline, held_out=0 if test is None else sum(sizes))
    report.record(training_accuracy=int(fitted.diagonal().sum()) / len(train.y))
    report.record(by_class=[{"class": name, "rows": size, "correct": hits} for name, size, hits in by_class])
    report.say()
    report.table(["class", "rows", "correct"], sorted(by_class, key=lambda line: -line[1])[:_CLASSES_SHOWN])
    return confusion[:-1]


def _describe(job: Job, model: LinearModel, influence: Tensor, schema: Schema) -> None:
    names, favoured = schema.feature_names, schema.classes[-len(influence) :]
    job.report.record(features=names, coefficients=by_names(favoured, names, model.weight))
    job.report.record(intercept=dict(zip(favoured, model.bias.tolist(), strict=True)))
    largest = influence.abs().flatten().topk(min(_FEATURES_SHOWN, influence.numel())).indices.tolist()
    places = [divmod(place, len(names)) for place in largest]
    job.report.say()
    job.report.table(
        ["strongest features", "for class", "coefficient", "per standard deviation"],
        [
            (names[j], favoured[i], model.weight[i, j].item(), influence[i, j].item())
            for i, j in places
            if abs(influence[i, j]) > _NO_INFLUENCE
        ],
    )


def _plot(path: str, confusion: Tensor, names: list[str]) -> None:
    shown = confusion.sum(1).topk(min(_CLASSES_SHOWN, len(names))).indices.sort().values
    counts, labels = confusion[shown][:, shown], [plots.label(names[index]) for index in shown.tolist()]
    shares = counts / confusion[shown].sum(1, keepdim=True).clamp(min=1)
    with plots.drawing(path, height=6.0) as axes:
        axes.imshow(shares.numpy(), cmap="Blues", vmin=0, vmax=1)
        for row, column in counts.nonzero().tolist():
            style = {"color": "white" if shares[row, column] > 0.6 else "black", "size": min(11, 90 / len(labels))}
            axes.text(column, row, f"{int(counts[row, column]):,}", ha="center", va="center", **style)
        axes.set_xticks(range(len(labels)), labels, rotation=45, ha="right")
        axes.set_yticks(range(len(labels)), labels)
        axes.set(xlabel="predicted class", ylabel="true class")
