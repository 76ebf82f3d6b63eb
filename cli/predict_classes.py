"""`predict` for classifiers, and the reading and writing that `classify` shares with it."""

import numpy as np
from torch import Tensor

from torchopt_lab.cli.job import Job
from torchopt_lab.files.formats.libsvm import is_libsvm, read_libsvm
from torchopt_lab.files.tables.labels import listing
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tables.writer import write_beside, write_table
from torchopt_lab.files.tasks.classes import Schema, Source
from torchopt_lab.modules import LinearPredictor
from torchopt_lab.svm.multiclass import predicted_classes


def predict(job: Job, model: LinearPredictor) -> None:
    args, report, schema = job.args, job.report, Schema.from_metadata(model.metadata)
    source = read_source(job, args.input)
    predicted = predicted_classes(model(schema.features(source, new=True).to(job.device))).cpu()
    write_predictions(args.out, source, schema, predicted)
    report.say(f"Wrote {len(predicted):,} prediction(s) to {args.out}")
    report.record(predictions=len(predicted), accuracy=None)
    if (targets := schema.targets(source)) is not None:
        accuracy = (predicted == targets)[targets >= 0].double().mean().item()
        report.say(f"Accuracy against the file's {schema.target}: {accuracy:.1%}")
        report.record(accuracy=accuracy)
        if unknown := int((targets == len(schema.classes)).sum()):
            report.note(f"{unknown:,} row(s) have a class other than {listing(schema.classes)}, and count as wrong.")


def read_source(job: Job, path: str) -> Source:
    """A LIBSVM file, unless it does not look like one or the user has named a separator."""
    if job.args.separator is None and is_libsvm(path, job.args.encoding):
        rows = read_libsvm(path, job.args.encoding)
        job.report.follow(path, rows.notes)
        return rows
    return job.read(path)


def write_predictions(path: str, source: Source, schema: Schema, predicted: Tensor) -> None:
    names = np.array(schema.classes, dtype=object)[predicted.numpy()]
    if isinstance(source, Table):
        write_beside(path, source, {"prediction": names})
    else:
        write_table(path, [(schema.target, source.labels), ("prediction", names)])
