"""Fills a table's missing numbers and categories from its other cells, and leaves every other cell as it was typed."""

import argparse
import math
from typing import Any

import numpy as np
import pandas as pd

from torchopt_lab import InputError
from torchopt_lab.cli import filling, options, plots
from torchopt_lab.cli.job import Job
from torchopt_lab.cli.report import figure, require_answer
from torchopt_lab.estimators.imputer import Imputer
from torchopt_lab.estimators.imputing.columns import describe, is_identifier, looks_like_dates
from torchopt_lab.files.tables.columns import used_columns
from torchopt_lab.files.tables.dates import read_moments
from torchopt_lab.files.tables.labels import listing
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tasks.holes import read_categories, read_numbers

_COLUMNS_SHOWN = 25
_PLOTTED_ROWS, _PLOTTED_STRIPES = 1000, 200
_LEAST_UNTICKED = 0.2
"""In a column of ones with this share of blanks, a blank means no."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("table", type=options.InputFile, metavar="TABLE", help="one record per line, with blanks, NA or ? for holes")
    add("--out", type=options.TableFile, metavar="FILE", help="where to write the filled table")
    options.add_ignore(parser, "columns neither to fill nor to learn from")
    add("--time", metavar="COLUMN", help="dates or numbers that order the rows, so that their neighbours help")
    add("--series", metavar="COLUMN", help="with --time: what tells several series apart, such as a station")
    options.add_date_order(parser)
    add("--whole", action="store_true", help="round the fills of columns that hold only whole numbers")
    options.add_draws(parser)
    add("--rank", type=options.whole(1), metavar="R", help="add a low-rank model of at most R factors")
    add("--holdout", type=options.share, default=0.1, metavar="SHARE", help="cells to tune and score on (default 0.1)")
    options.add_save(parser)
    options.add_plot(parser, "the gaps, the fills among the observed values, and their errors")
    options.add_reading(parser)


def run(job: Job) -> None:
    args, report = job.args, job.report
    if not args.out and (args.draws or not (args.save or args.plot)):
        raise InputError(f"Give --out FILE for the filled table{', after which --draws are named' * bool(args.draws)}.")
    if args.series and not args.time:
        raise InputError("--series tells apart the rows of several series. Name their --time column too.")
    table = job.read(args.table)
    keys = _read_keys(job, table)
    columns, cells = _read_columns(job, table, [table.require(name) for name in keys])
    frame, (time, series) = pd.DataFrame(cells | keys), [*keys, None, None][:2]
    if len(set(table.names)) == len(table.names):
        # So that the saved model takes the whole table in Python.
        frame = frame.reindex(columns=table.names)
    settings = {"whole": args.whole, "holdout": args.holdout, "rank": args.rank, "seed": args.seed}
    model = Imputer(
        time, series=series, empty_rows="keep", time_limit=job.time_limit(0.8), device=job.device, **settings
    )
    require_answer(model.fit(frame).result_, "Leave out columns that hold nearly nothing, with --ignore.")
    filled = model.transform(frame)
    errors = model.errors_.assign(filled=filling.write(job, model, table, frame, filled, columns))
    report.say(f"The fit {report.outcome(model.result_)} in {model.result_.seconds:.2g} s")
    if args.save:
        job.save(model)
    numbers = errors.index[errors["kind"] == "number"]
    inliers = frame[numbers].mask(model.outliers(frame)[numbers])
    _report_errors(job, errors, (inliers / inliers.abs().max()).std(ddof=0) * inliers.abs().max())
    shown = errors[errors["filled"] > 0].sort_values("filled", ascending=False, kind="stable")[:_COLUMNS_SHOWN]
    for kind, header in (("number", ["RMSE", "RMSE of its mean"]), ("category", ["share wrong", "of its commonest"])):
        if len(own := shown[shown["kind"] == kind]):
            report.say()
            cells = own[["filled", "held_out", "error", "baseline"]]
            report.table(["column", "filled", "tested on", *header], cells.itertuples())
    if args.plot:
        _plot(args.plot, frame, filled, shown if len(shown) else errors[:_COLUMNS_SHOWN])


def _read_keys(job: Job, table: Table) -> dict[str, Any]:
    """The times, and then the series."""
    keys: dict[str, Any] = {}
    if job.args.time:
        column = table.column(job.args.time, "--time")
        keys[table.names[column]] = read_moments(table, column, job.args.date_order, has_flag=True)
        if job.args.series:
            if (other := table.column(job.args.series, "--series")) == column:
                raise InputError("--time and --series must name different columns.")
            keys[table.names[other]] = table.labels(other).codes
        if repeats := pd.DataFrame(keys).duplicated().sum():
            job.report.note(
                f"{repeats:,} row(s) repeat a time. If the table holds several series, name them with --series."
            )
    return keys


def _read_columns(job: Job, table: Table, keys: list[int]) -> tuple[dict[str, int], dict[str, Any]]:
    """The columns that can be filled, and their cells."""
    columns, cells, passed = dict[str, int](), dict[str, Any](), []
    for column in (own for own in used_columns(table, job.args.ignore) if own not in keys):
        name = table.names[column]
        if is_identifier(name) and not _holds_measurements(table, column):
            passed.append(name)
            continue
        own = (
            pd.Series(read_numbers(table, column))
            if table.is_numeric(column)
            else pd.Series(read_categories(table, column), dtype=object)
        )
        is_tick = own.dtype.kind == "f" and (own.dropna() == 1).all() and own.isna().mean() > _LEAST_UNTICKED
        if describe(0, own) is not None and not is_tick:
            name = f"{name} ({column + 1})" if name in columns else name
            columns[name], cells[name] = column, own
            continue
        passed.append(name)
        if not keys and looks_like_dates(own):
            job.report.note(f"{name} holds dates. If neighbouring rows are alike, --time {name} gives better fills.")
    if not columns:
        raise InputError(
            f"{table.path} has no column of numbers or categories to fill. Its columns are {table.listing()}; "
            "if that looks wrong, set --separator or --decimal."
        )
    if passed:
        job.report.note(
            f"{len(passed):,} column(s) of ids, dates, ticks, free text or nothing are not filled: {listing(passed)}."
        )
    return columns, cells


def _holds_measurements(table: Table, column: int) -> bool:
    try:
        return table.is_numeric(column) and not is_identifier(table.names[column], pd.Series(table.numbers(column, "")))
    except InputError:
        return False


def _report_errors(job: Job, errors: pd.DataFrame, spreads: pd.Series) -> None:
    """Each column counts by its gaps, so that the figures are those of the fills."""
    report, is_number, both = job.report, errors["kind"] == "number", errors[["error", "baseline"]]

    def mean(values: pd.DataFrame) -> pd.Series:
        values = values.dropna()
        weights = errors.loc[values.index, "filled" if errors["filled"].any() else "held_out"]
        return values.mul(weights, axis=0).sum() / (weights.sum() or math.nan)

    rmse, baseline = mean(both[is_number].div(spreads.where(spreads > 0, 1.0), axis=0) ** 2) ** 0.5
    accuracy, commonest = 1 - mean(both[~is_number])
    report.record(rmse=rmse, baseline_rmse=baseline, accuracy=accuracy, baseline_accuracy=commonest)
    keys = {"error": "rmse", "baseline": "baseline_rmse"}, {"error": "accuracy", "baseline": "baseline_accuracy"}
    parts = both[is_number].rename(columns=keys[0]), (1 - both[~is_number]).rename(columns=keys[1])
    by_column = errors[["filled", "kind", "held_out"]].join(list(parts)).rename_axis("column").reset_index()
    report.record(held_out=int(errors["held_out"].sum()), by_column=by_column.to_dict("records"))
    if not (math.isnan(rmse) and math.isnan(accuracy)):
        report.say(f"On {errors['held_out'].sum():,} known cells that were held out, in gaps like the table's own:")
    if not math.isnan(rmse):
        report.say(
            f"  numbers: RMSE of {figure(rmse, 3)} standard deviations, against {figure(baseline, 3)} for the mean"
        )
    if not math.isnan(accuracy):
        report.say(f"  categories: {accuracy:.1%} right, against {commonest:.1%} for the commonest")
    if rmse > baseline:
        report.note("The fills are no better than the columns' means. The other columns may say little about them.")


def _plot(path: str, frame: pd.DataFrame, filled: pd.DataFrame, errors: pd.DataFrame) -> None:
    names, step = list(errors.index), len(frame) // _PLOTTED_STRIPES + 1
    holes, jitter = frame[names].isna(), np.random.default_rng(0).uniform(-0.3, 0.3, len(frame))
    with plots.drawing(path, panels=3, height=2 + 0.35 * len(names)) as (gaps, fills, scores):
        shares = holes.groupby(np.arange(len(frame)) // step).mean().T
        gaps.imshow(
            shares + 0.4 * (shares > 0),
            "Oranges",
            vmin=0,
            vmax=1.5,
            aspect="auto",
            interpolation="nearest",
            extent=(0.5, len(frame) + 0.5, len(names) - 0.5, -0.5),
        )
        gaps.set(title="gaps", xlabel="row")
        for place, name in enumerate(names):
            values = filled[name]
            if values.dtype.kind != "f":
                values = pd.Series(pd.factorize(values, sort=True)[0] + jitter[::-1]).where(values.notna())
            low, high = values.quantile([0.005, 0.995])
            values = ((values - low) / (high - low or 1)).clip(-0.1, 1.1)
            for rows, colour, label in ((~holes[name], "silver", "observed"), (holes[name], "C1", "filled")):
                rows = np.flatnonzero(rows)[:: rows.sum() // _PLOTTED_ROWS + 1]
                fills.scatter(values[rows], place + jitter[rows], 6, colour, label=None if place else label)
        fills.set(title="fills", xlabel="within the column's range", xticks=[], ylim=gaps.get_ylim())
        fills.figure.legend(loc="outside lower center", ncols=2, frameon=False)
        plots.bars(scores, names, (errors["error"] / errors["baseline"].where(errors["baseline"] > 0)).tolist())
        scores.axvline(1, color="black", linewidth=1)
        scores.set(
            title="held-out error", xlabel="as a share of the mean's, or the commonest level's", ylim=gaps.get_ylim()
        )
        for axes in (gaps, fills):
            axes.set_yticks(range(len(names)), map(plots.label, names))
