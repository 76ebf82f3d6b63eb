"""What `impute` and `predict` share: writing a table's fills, and saying what was left."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from torchopt_lab.cli.job import Job, check_outputs
from torchopt_lab.cli.options import TableFile
from torchopt_lab.estimators.frames import label_text
from torchopt_lab.estimators.imputer import Imputer
from torchopt_lab.files.tables.dates import read_moments
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tables.text import COMPRESSORS
from torchopt_lab.files.tables.writer import has_formulas, write_filled
from torchopt_lab.files.tasks.holes import cells_to_write, read_categories, read_numbers

_LEAST_COMPARED, _OTHER_UNITS = 10, 5.0
"""Fills that lie this many ranges from so many values suggest, say, fractions where the model saw percentages."""


def predict(job: Job, model: Imputer) -> None:
    table = job.read(job.args.input)
    model.set_params(device=job.device, empty_rows="keep")
    names, kinds, levels = model.column_names_, model.errors_["kind"], model.levels_
    columns, cells = dict[Any, int](), dict[Any, Any]()
    for place, name in enumerate(names):
        if name not in kinds and name not in (model.time, model.series):
            cells[name] = None
            continue
        # An imputer that was fitted on an array knows its columns by their places.
        column = place if isinstance(name, int) and len(table.names) == len(names) else table.require(str(name))
        if name == model.time:
            cells[name] = read_moments(table, column, job.args.date_order, has_flag=True)
        elif name == model.series:
            cells[name] = table.labels(column).codes
        elif name in levels and list(map(label_text, levels[name])) != ["0", "1"]:
            texts = read_categories(table, column, list(map(label_text, levels[name])))
            columns[name], cells[name] = column, pd.Series(texts, dtype=object)
        else:
            columns[name], cells[name] = column, read_numbers(table, column)
    frame = pd.DataFrame(cells)
    filled = model.transform(frame)
    write(job, model, table, frame, filled, columns)
    for name in (name for name in columns if name not in levels and frame[name].count() >= _LEAST_COMPARED):
        seen, fills = frame[name].dropna(), filled[name][frame[name].isna()].median()
        if abs(fills - seen.median()) > _OTHER_UNITS * (seen.max() - seen.min()) > 0:
            job.report.note(f"The fills of {name} are far from its values here. Was the model fitted in other units?")
    for name, known in levels.items():
        if new := (~frame[name].dropna().map(label_text).isin(list(map(label_text, known)))).sum():
            job.report.note(f"{new:,} cell(s) of {name} hold a level that is rare or new. They inform no fill.")


def write(
    job: Job, model: Imputer, table: Table, frame: pd.DataFrame, filled: pd.DataFrame, columns: Mapping[Any, int]
) -> pd.Series:
    """The fills and any draws. Returns how many cells of each column were filled."""
    report, path, names = job.report, job.args.out, list(columns)
    counts, left = (frame[names].isna() & filled[names].notna()).sum(), int(filled[names].isna().any(axis=1).sum())
    report.say(
        f"Filled {counts.sum():,} cell(s) in {len(table):,} rows x {len(table.names):,} columns"
        + (f"; wrote {path}" if path else "")
    )
    draws = model.sample(frame, job.args.draws) if job.args.draws else []
    paths = [_numbered(path, number) for number in range(1, len(draws) + 1)]
    check_outputs(job.args, *map(TableFile, paths))
    for own, answer in zip([path, *paths] if path else [], [filled, *draws], strict=False):
        guarded = write_filled(own, table, cells_to_write(frame, answer, columns, whole=model.whole))
        if guarded and own == path:
            report.note(f"{guarded:,} cell(s) got a leading apostrophe, so that no spreadsheet runs them as formulas.")
    if path and path.lower().endswith(".xlsx") and has_formulas(table):
        report.note(f"Open and save {path} in a spreadsheet before another program reads it, so that its formulas run.")
    if paths:
        report.say(f"Wrote {len(paths):,} random draw(s) of the fills, as {paths[0]} and so on")
    if left:
        report.note(f"{left:,} row(s) have nothing to go on, and stay empty.")
    outliers = model.outliers(frame).stack()
    if outliers.any():
        row, name = outliers.idxmax()
        report.note(
            f"{outliers.sum():,} number(s) lie far outside the rest of their column, such as "
            f"{table.cell(row, columns[name])} ({table.line(row)}, column {name}). They stay, but inform no fill."
        )
    report.record(filled=int(counts.sum()), empty_rows=left, outliers=int(outliers.sum()), draws=paths)
    return counts


def _numbered(path: str, number: int) -> str:
    own = Path(path)
    ending = "".join(own.suffixes[-2:] if own.suffix.lower() in COMPRESSORS else own.suffixes[-1:])
    return str(own.with_name(f"{own.name.removesuffix(ending)}-{number}{ending}"))
