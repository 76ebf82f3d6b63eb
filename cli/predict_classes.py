"""`predict` for classifiers, and the reading and writing that `classify` shares with it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor

from torchopt_lab.cli.job import Job
from torchopt_lab.estimators.classifying.words import Vocabulary
from torchopt_lab.files.formats.libsvm import is_libsvm, read_libsvm
from torchopt_lab.files.tables.labels import listing
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tables.writer import write_beside, write_table
from torchopt_lab.files.tasks.classes import Schema, Source, texts_of
from torchopt_lab.modules import LinearPredictor
from torchopt_lab.svm.schemes import predicted_classes


def predict(job: Job, model: LinearPredictor) -> None:
    args, report, schema = job.args, job.report, Schema.from_metadata(model.metadata)
    source, vocabularies = read_source(job, args.input), [Vocabulary(*own) for own in model.metadata.get("texts", ())]
    predicted = classes_of(model, with_words(schema.features(source, new=True), source, vocabularies, new=True))
    write_predictions(args.out, source, schema, predicted)
    report.say(f"Wrote {len(predicted):,} prediction(s) to {args.out}")
    report.record(predictions=len(predicted), accuracy=None)
    if (targets := schema.targets(source)) is not None:
        accuracy = (predicted == targets)[targets >= 0].double().mean().item()
        report.say(f"Accuracy against the file's {schema.target}: {accuracy:.1%}")
        report.record(accuracy=accuracy)
        if unknown := int((targets == len(schema.classes)).sum()):
            report.note(f"{unknown:,} row(s) have a class other than {listing(schema.classes)}, and count as wrong.")


def classes_of(model: LinearPredictor, X: Any) -> Tensor:
    """Sparse rows are scored where they are, on the host."""
    return predicted_classes(model.cpu()(X) if scipy.sparse.issparse(X) else model(X.to(model.weight.device))).cpu()


def with_words(X: Tensor, source: Source, vocabularies: Sequence[Vocabulary], *, new: bool = False) -> Any:
    """The features X, and after them those of the columns of text."""
    words = [vocabulary.encode(texts_of(source, vocabulary.column)) for vocabulary in vocabularies]
    for vocabulary, own in zip(vocabularies, words, strict=True):
        if new and (unknown := np.count_nonzero(np.diff(own.indptr) == 0)):
            source.notes.append(
                f"{source.path}: in {unknown:,} row(s), {vocabulary.column} has no word that training saw."
            )
    return side_by_side(X, words) if words else X


def side_by_side(X: Tensor, words: Sequence[Any]) -> Any:
    """As an array or a SciPy matrix."""
    if X.is_sparse:
        return scipy.sparse.csr_array((X.values().numpy(), X.indices().numpy()), X.shape)
    return scipy.sparse.hstack([scipy.sparse.csr_array(X.numpy()), *words], "csr") if words else X.numpy()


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
