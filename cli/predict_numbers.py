"""`predict` for regressions."""

from torchopt_lab.cli.job import Job
from torchopt_lab.cli.report import figure
from torchopt_lab.core.scaling import root_mean_square
from torchopt_lab.files.tables.encoding import encode
from torchopt_lab.files.tables.writer import write_beside
from torchopt_lab.modules import LinearPredictor


def predict(job: Job, model: LinearPredictor) -> None:
    args, report, target = job.args, job.report, model.metadata["target"]
    table = job.read(args.input)
    predictions = model(job.tensor(encode(table, model.metadata["codes"], new=True)))
    write_beside(args.out, table, {"prediction": predictions.cpu().numpy()})
    report.say(f"Wrote {len(table):,} prediction(s) to {args.out}")
    report.record(predictions=len(table), rmse=None)
    if (truth := table.find(target)) is not None and table.is_numeric(truth):
        errors = predictions - job.tensor(table.numbers(truth))
        rmse = root_mean_square(errors[~errors.isnan()])
        report.say(f"RMSE against the file's {target}: {figure(rmse)}")
        report.record(rmse=rmse)
