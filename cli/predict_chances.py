"""`predict` for logistic regressions."""

import numpy as np

from torchopt_lab.cli.job import Job
from torchopt_lab.cli.report import figure
from torchopt_lab.files.tables.labels import listing
from torchopt_lab.files.tables.writer import write_beside
from torchopt_lab.files.tasks.classes import Schema
from torchopt_lab.logistic.solve import log_loss
from torchopt_lab.modules import LinearPredictor


def predict(job: Job, model: LinearPredictor) -> None:
    args, report, about = job.args, job.report, model.metadata
    table, schema = job.read(args.input), Schema(about["target"], about["classes"], about["codes"], None)
    scores = model(schema.features(table, new=True).to(job.device)).cpu()
    names = np.array(schema.classes, dtype=object)[(scores > 0).long().numpy()]
    write_beside(args.out, table, {"prediction": names, "probability": scores.sigmoid().numpy()})
    report.say(f"Wrote {len(table):,} prediction(s) to {args.out}, with the probability of {schema.classes[1]}")
    report.record(predictions=len(table), classes=schema.classes, accuracy=None, log_loss=None)
    if (targets := schema.targets(table)) is not None:
        if (is_known := (targets == 0) | (targets == 1)).any():
            accuracy = ((scores > 0).long() == targets)[targets >= 0].double().mean().item()
            loss = log_loss(scores, targets)[is_known].mean().item()
            report.say(f"Against the file's {schema.target}: {accuracy:.1%} right, log loss {figure(loss)}")
            report.record(accuracy=accuracy, log_loss=loss)
        if unknown := int((targets == 2).sum()):
            report.note(f"{unknown:,} row(s) have a class other than {listing(schema.classes)}, and count as wrong.")
