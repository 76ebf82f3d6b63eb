"""Runs a solver through Lightning, as a YAML config describes. Any key can be overridden, such as --trainer.devices 2
or --model.k 5; --print_config shows them all."""

import argparse
import locale
import logging
import re
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningCLI

from torchopt_lab import InputError, save
from torchopt_lab.cli import options
from torchopt_lab.cli.job import Job
from torchopt_lab.cli.report import figure, require_answer
from torchopt_lab.cli.shipped import config_file
from torchopt_lab.cli.terminal import warn
from torchopt_lab.files.formats.config import parse_settings
from torchopt_lab.files.tables import text
from torchopt_lab.trainers import SolverCheckpoint
from torchopt_lab.trainers.checkpoints import check_checkpoint
from torchopt_lab.trainers.data import ShardedData
from torchopt_lab.trainers.driver import SolverModule
from torchopt_lab.trainers.survivors import reporting_a_loss

TAKES_OVERRIDES = True
_PARSER_NOISE = re.compile(r"Does not validate|Subtypes:|Errors:|Expected a <class .NoneType|Given value")
_TRAINER_DEFAULTS = {
    "accelerator": "cpu",
    "devices": 1,
    "max_epochs": -1,
    "default_root_dir": "runs",
    "log_every_n_steps": 1,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--config",
        type=config_file,
        action="append",
        required=True,
        metavar="FILE",
        help="your own, or a shipped one such as `svm`; repeat it to lay one config over another",
    )
    add("--ckpt_path", "--ckpt-path", type=options.InputFile, metavar="FILE", help="resume from this checkpoint")
    options.add_save(parser, "where to store the model (default: model.pt in the run's folder)")
    options.add_reading(parser)


def run(job: Job) -> None:
    args, report = job.args, job.report
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        cli = _configured(job)
        trainer, module = cli.trainer, cli.model
        flags = {name: value for name, value in asdict(options.read_options(args)).items() if value is not None}
        cli.datamodule.read_options = replace(cli.datamodule.read_options, **flags)
        if args.ckpt_path:
            check_checkpoint(args.ckpt_path)
        try:
            with reporting_a_loss(trainer, warn):
                trainer.fit(module, cli.datamodule, ckpt_path=args.ckpt_path, weights_only=True)
        except InputError:
            # Every process has the same complaint, and Lightning kills the first if another fails before it.
            if trainer.is_global_zero:
                raise
            raise SystemExit(0) from None
    if not trainer.is_global_zero:
        raise SystemExit(0)
    _report(job, trainer, module)
    for note in cli.datamodule.notes:
        report.note(note)


def _configured(job: Job) -> LightningCLI:
    args = job.args
    arguments = [f"--config={_config_argument(path)}" for path in args.config]
    if args.seed:
        arguments += [f"--model.seed={args.seed}", f"--data.seed={args.seed}"]
    if args.time_limit is not None:
        arguments.append(f"--model.time_limit={args.time_limit}")
    if job.device.type != "cpu":
        arguments.append(f"--trainer.accelerator={job.device.type}")
    if job.device.type != "cpu" and job.device.index is not None:
        arguments.append(f"--trainer.devices=[{job.device.index}]")
    try:
        return _Parser(
            SolverModule,
            ShardedData,
            subclass_mode_model=True,
            subclass_mode_data=True,
            trainer_defaults=_TRAINER_DEFAULTS,
            save_config_callback=None,
            seed_everything_default=False,
            auto_configure_optimizers=False,
            parser_kwargs={"exit_on_error": False},
            args=[*arguments, *args.overrides],
            run=False,
        )
    except InputError:
        raise
    except Exception as error:  # The parser, the modules and the trainer each refuse in their own way.
        where = ", ".join(args.config) + (" with your overrides" if args.overrides else "")
        raise InputError(f"{where}: {_cause(error).rstrip('.')}. --print_config lists the keys.") from error


def _config_argument(path: str) -> str:
    """The path of a checked config, or its text where Lightning's parser could not decode the file."""
    content = text.read_bytes(path)
    decoded = text.decode(content, path)[0]
    if {"sites", "supply"} <= parse_settings(decoded, path).keys():
        raise InputError(f"{path} describes a vaccination campaign. Give it to torchopt-lab allocate.")
    return path if content.decode(locale.getpreferredencoding(False), "replace") == decoded else decoded + "\n"


def _cause(error: BaseException) -> str:
    """The sentences that matter, without the parser's account of the types that it tried."""
    inner: BaseException | None = error
    while inner is not None:
        if isinstance(inner, InputError):
            return str(inner)
        inner = inner.__cause__ or inner.__context__
    lines = (line.strip(" -") for line in str(error).splitlines())
    return " ".join(dict.fromkeys(line for line in lines if line and not _PARSER_NOISE.match(line)))


class _Parser(LightningCLI):
    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self.config_init["trainer"]
        given = settings["callbacks"] or []
        callbacks = given if isinstance(given, list) else [given]
        if settings["enable_checkpointing"] is not False and not any(
            isinstance(own, SolverCheckpoint) for own in callbacks
        ):
            settings["callbacks"] = [*callbacks, SolverCheckpoint()]
        return super().instantiate_trainer(**kwargs)


def _report(job: Job, trainer: Trainer, module: SolverModule[Any]) -> None:
    report, result = job.report, module.result
    require_answer(result, "Try another method.")
    report.say(
        f"{type(module).__name__} on {trainer.world_size} process(es): {report.outcome(result)} "
        f"after {result.iterations} step(s), {result.seconds:.2g} s"
    )
    report.say(f"objective: {figure(result.objective.item(), 7)}")
    summary = module.summary()
    for name, value in module.held_out.items():
        report.say(f"{name}, on the held-out data: {figure(value)}")
    if "selected" in summary:
        report.say(f"selected: {', '.join(map(str, summary['selected']))}")
    model, path = module.stored_model(), None
    if model is not None:
        path = job.args.save or str(Path(trainer.default_root_dir, "model.pt"))
        Path(trainer.default_root_dir).mkdir(parents=True, exist_ok=True)
        save(model, path)
        report.say(f"Saved the model to {path}")
    elif job.args.save:
        report.note("This solver has no model to save; its answer is in this report.")
    keeper = next((own for own in trainer.checkpoint_callbacks if isinstance(own, SolverCheckpoint)), None)
    checkpoint = None if keeper is None else str(keeper.path(trainer))
    report.record(**summary, **module.held_out, processes=trainer.world_size)
    report.record(model=path, checkpoint=checkpoint)
