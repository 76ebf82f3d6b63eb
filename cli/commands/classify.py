"""Trains a linear support vector machine on columns or free text, and measures it on rows that it has not seen."""

import argparse
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchopt_lab import InputError, LinearModel, Status
from torchopt_lab.cli import options, plots
from torchopt_lab.cli.job import Job
from torchopt_lab.cli.predict_classes import classes_of, read_source, side_by_side, with_words, write_predictions
from torchopt_lab.cli.report import by_names, require_answer
from torchopt_lab.core.scaling import Scaling
from torchopt_lab.estimators.classifying.words import Vocabulary
from torchopt_lab.estimators.svm import SCHEMES, SVMClassifier
from torchopt_lab.files.tasks.classes import Schema, Source, labelled, read_classes, target_name, text_columns, texts_of
from torchopt_lab.files.tasks.split import NO_HOLDOUT, Holdout, Split
from torchopt_lab.modules import LinearPredictor
from torchopt_lab.svm import schemes
from torchopt_lab.svm.solve import METHODS

_CLASSES_SHOWN, _FEATURES_SHOWN, _SIGNS_SHOWN = 30, 10, 4
"""So that the report fits a screen."""
_NO_INFLUENCE = 1e-9
"""A standardised weight below this is rounding, as of a constant column, and is not listed."""
_FEW_REPEATS = 0.02
"""A smaller share of repeated texts hardly moves the accuracy."""


class _Fit(NamedTuple):
    model: LinearPredictor
    """In the user's units."""
    influence: Tensor
    """Its weights on the standardised columns, and then on the words."""
    typical: Tensor
    """(classes, features): how far each class's training rows lie from the others, on average."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("table", type=options.InputFile, metavar="TABLE", help="one record per line, or a LIBSVM file")
    add("--target", metavar="COLUMN", help="the column of classes (not needed for a LIBSVM file)")
    add("--text", nargs="+", action="extend", default=[], metavar="COLUMN", help="learn from the words of free text")
    add("--C", type=_cost, default=1.0, help="the cost of a row inside the margin, or cv to choose it (default 1)")
    add("--scheme", choices=SCHEMES, default="auto", help="each class against the rest (ovr), or in pairs (ovo)")
    add("--balanced", action="store_true", help="give every class the same weight, however rare it is")
    add("--method", choices=METHODS, default="auto", help="default auto")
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


def _cost(text: str) -> float | str:
    return "cv" if text == "cv" else options.positive(text)


def run(job: Job) -> None:
    args, report = job.args, job.report
    source = read_source(job, args.table)
    target = target_name(source, args.target)
    known, texts = labelled(source, target), text_columns(source, args.text, target)
    data = read_classes(
        known, target, args.ignore, NO_HOLDOUT if args.test else Holdout(args.holdout, args.seed), texts
    )
    schema, test, test_rows = data.schema, data.held, known.take(data.is_held)
    if args.test:
        source = read_source(job, args.test)
        test_rows = labelled(source, target)
        test = schema.examples(test_rows, new=True)
    learnt = [_vocabulary(known.take(~data.is_held), column) for column in texts]
    vocabularies, words = [vocabulary for vocabulary, _ in learnt], [features for _, features in learnt]

    fit, count = _fit(job, data, words), len(schema.classes)
    training = side_by_side(data.training.X, words) if words else data.training.X
    confusion = fitted = _confusion(data.training.y, classes_of(fit.model, training), count)
    if test is not None:
        predicted = classes_of(fit.model, with_words(test.X, test_rows, vocabularies, new=bool(args.test)))
        confusion = _confusion(test.y, predicted, count)
    _measure(job, schema, fitted, confusion, _signs(fit, schema, vocabularies))
    _note_repeats(job, known.take(~data.is_held), test_rows, texts)
    _describe(job, fit, schema)
    if args.save:
        if vocabularies:
            fit.model.metadata["texts"] = [[*vocabulary] for vocabulary in vocabularies]
        job.save(fit.model)
    if args.out:
        predicted = classes_of(fit.model, with_words(schema.features(source), source, vocabularies))
        write_predictions(args.out, source, schema, predicted)
        report.say(f"Wrote predictions to {args.out}")
    if args.plot:
        _plot(args.plot, confusion[:-1], schema.classes)


def _vocabulary(training: Source, column: str) -> tuple[Vocabulary, Any]:
    if (learnt := Vocabulary.learn(column, texts_of(training, column))) is None:
        raise InputError(f"{training.path}: {column} has no word of two or more letters. Name another --text.")
    return learnt


def _note_repeats(job: Job, training: Source, test: Source, columns: list[str]) -> None:
    seen, tried = (list(zip(*(texts_of(rows, column) for column in columns), strict=True)) for rows in (training, test))
    if (repeats := sum(map(set(seen).__contains__, tried))) > _FEW_REPEATS * len(tried):
        job.report.note(
            f"{repeats:,} of the rows that measure the accuracy repeat a training row's text, which flatters it."
        )


def _fit(job: Job, data: Split[Schema], words: list[Any]) -> _Fit:
    args, report, schema, y = job.args, job.report, data.schema, data.training.y
    X, count = side_by_side(data.scaling.apply(data.training.X), words), len(schema.classes)
    settings = {"method": args.method, "time_limit": job.time_limit(), "seed": args.seed, "device": job.device}
    machine = SVMClassifier(args.C, args.scheme, class_weight="balanced" if args.balanced else None, **settings)
    result = machine.solve(X, y.numpy())
    require_answer(result, "Try a smaller --C.")
    paired, vocabulary = count > 2 and machine.scheme_ == "ovo", sum(own.shape[1] for own in words)
    each = ", fitted in pairs" if paired else ", each against the rest" if count > 2 else ""
    among = f", of which {vocabulary:,} are words" if words else ""
    report.say(
        f"Trained on {len(y):,} rows x {X.shape[1]:,} features{among}; {schema.target} has {count} classes{each}"
    )
    basis = " and ".join(["standardised columns"] * bool(schema.feature_names) + ["TF-IDF"] * bool(words))
    chosen = " by cross-validation" if args.C == "cv" else ""
    report.say(f"The fit, on {basis} with C = {machine.C_:g}{chosen}: {report.outcome(result)}")
    if machine.cut_short_:
        report.note(f"--time-limit ended the choice of C at {machine.path_.index[-1]:g}, and a larger C may do better.")
    report.record(classes=schema.classes, rows=len(y), words=vocabulary, C=machine.C_, method=result.method)
    report.record(scheme="ovo" if paired else "ovr")

    standardised = LinearModel(torch.from_numpy(machine.coef_), torch.from_numpy(machine.intercept_))
    pad = torch.nn.functional.pad
    scaling = Scaling(pad(data.scaling.mean, (0, vocabulary)), pad(data.scaling.spread, (0, vocabulary), value=1.0))
    model = LinearPredictor(*scaling.in_original_units(standardised), paired=paired)
    model.metadata = schema.metadata(Status(int(result.status)).name.lower())
    members = scipy.sparse.csr_array((np.ones(len(y)), (y.numpy(), np.arange(len(y)))), (count, len(y)))
    sums, sizes = members @ X, y.bincount()[:, None]
    sums = torch.from_numpy(sums.toarray() if scipy.sparse.issparse(sums) else sums)
    return _Fit(model, standardised.weight, sums / sizes - (sums.sum(0) - sums) / (len(y) - sizes))


def _confusion(targets: Tensor, predicted: Tensor, classes: int) -> Tensor:
    """Counts by true and predicted class. An extra last row counts the targets that are none of the classes."""
    return (targets * classes + predicted).bincount(minlength=(classes + 1) * classes).view(-1, classes)


def _by_class(fit: _Fit, values: Tensor) -> Tensor:
    """From a row for each pair to each class's mean over its pairs. Other rows are already the classes'."""
    if not fit.model.paired:
        return values
    places, signs = schemes.contests_of_classes(len(values), values.device)
    return torch.einsum("kr...,kr->k...", values[places], signs.to(values.dtype)) / places.shape[1]


def _signs(fit: _Fit, schema: Schema, vocabularies: list[Vocabulary]) -> list[list[str]]:
    """For each class, the features that lift its own rows' scores most above the others'."""
    weights, names = _by_class(fit, fit.influence), schema.feature_names
    weights, columns = torch.cat([-weights, weights]) if len(weights) == 1 else weights, len(names)
    for vocabulary in vocabularies:
        names += (
            [f"{vocabulary.column}: {word}" for word in vocabulary.words] if len(vocabularies) > 1 else vocabulary.words
        )
    lifts = weights * fit.typical
    lifts[:, columns:] *= weights[:, columns:] > 0

    def name(weight: Tensor, place: int) -> str:
        return names[place] if weight[place] > 0 else ("not " if "=" in names[place] else "low ") + names[place]

    strongest = lifts.topk(min(_SIGNS_SHOWN, len(names))).indices.tolist()
    return [
        [name(weight, place) for place in places if lift[place] > _NO_INFLUENCE]
        for weight, lift, places in zip(weights, lifts, strongest, strict=True)
    ]


def _measure(job: Job, schema: Schema, fitted: Tensor, confusion: Tensor, signs: list[list[str]]) -> None:
    """`confusion` is of the test rows, or else is `fitted`, that of the training rows."""
    report = job.report
    sizes, right, commonest = confusion.sum(1).tolist(), confusion.diagonal().tolist(), int(fitted.sum(1).argmax())
    accuracy, baseline = sum(right) / sum(sizes), sizes[commonest] / sum(sizes)
    which = "training" if confusion is fitted else "test" if job.args.test else "held-back"
    report.say(
        f"Accuracy on the {sum(sizes):,} {which} rows: {accuracy:.1%}, "
        f"against {baseline:.1%} for always answering {schema.classes[commonest]}"
    )
    if not job.args.balanced and (fitted.sum(0) > 0).sum() == 1:
        report.note(
            f"The model always answers {schema.classes[int(fitted.sum(0).argmax())]}. Try --balanced, or --C cv."
        )
    if sizes[-1]:
        report.note(f"{sizes[-1]:,} test row(s) have a class that no training row has, and count as wrong.")
    report.record(accuracy=accuracy, baseline_accuracy=baseline, held_out=0 if confusion is fitted else sum(sizes))
    report.record(training_accuracy=int(fitted.diagonal().sum()) / int(fitted.sum()))
    header = ["class", "rows", "correct", "precision", "recall", "strongest"]
    lines = [
        (name, size, hits, hits / named if named else None, hits / size if size else None, own)
        for name, size, hits, named, own in zip(
            schema.classes, sizes, right, confusion.sum(0).tolist(), signs, strict=False
        )
    ]
    report.record(by_class=[dict(zip(header, line, strict=True)) for line in lines])
    report.say()
    report.table(
        header,
        [
            (*line[:3], *("" if share is None else f"{share:6.1%}" for share in line[3:5]), ", ".join(line[5]))
            for line in sorted(lines, key=lambda line: -line[1])[:_CLASSES_SHOWN]
        ],
    )


def _describe(job: Job, fit: _Fit, schema: Schema) -> None:
    """The coefficients of the columns. Those of words are too many."""
    report, names, classes = job.report, schema.feature_names, schema.classes
    own, bias = fit.model.weight[:, : len(names)], fit.model.bias
    weight, influence = _by_class(fit, own), _by_class(fit, fit.influence[:, : len(names)])
    favoured = classes[-len(weight) :]
    report.record(features=names, coefficients=by_names(favoured, names, weight), pairs=None)
    report.record(intercept=dict(zip(favoured, _by_class(fit, bias).tolist(), strict=True)))
    if fit.model.paired:
        contests = zip(schemes.pairs(len(classes), own.device).tolist(), own.tolist(), bias.tolist(), strict=True)
        report.record(
            pairs=[
                {
                    "against": classes[i],
                    "for": classes[j],
                    "coefficients": dict(zip(names, w, strict=True)),
                    "intercept": b,
                }
                for (i, j), w, b in contests
            ]
        )
    largest = influence.abs().flatten().topk(min(_FEATURES_SHOWN, influence.numel())).indices.tolist()
    lines = [
        (names[j], favoured[i], weight[i, j].item(), influence[i, j].item())
        for i, j in (divmod(place, len(names)) for place in largest)
        if abs(influence[i, j]) > _NO_INFLUENCE
    ]
    if lines:
        coefficient = "mean coefficient" if fit.model.paired else "coefficient"
        report.say()
        report.table(["strongest features", "for class", coefficient, "per standard deviation"], lines)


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
