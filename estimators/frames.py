"""What the estimators share in reading a frame: its columns, its times, and its ids and categories as text."""

import math
from collections.abc import Hashable
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables.labels import clean_label, listing


def label_text(label: object) -> str:
    """Labels are matched as text, so that 7, 7.0 and '7' are one, whether they come from a frame or a file."""
    is_fraction = type(label) not in (int, str) and isinstance(label, Real) and not isinstance(label, Integral)
    if is_fraction and float(label).is_integer():  # type: ignore[arg-type]
        return str(int(float(label)))  # type: ignore[arg-type]
    return clean_label(str(label).strip())


def plain_label(label: Any) -> Any:
    """What a saved file can hold. Other labels, such as UUIDs, come back as text."""
    plain = label is None or type(label) in (bool, int, str) or (type(label) is float and math.isfinite(label))
    return label if plain else label_text(label)


def column_of(frame: pd.DataFrame, label: Hashable, role: str) -> pd.Series:
    if label not in frame.columns:
        names = listing(list(map(str, frame.columns)))
        raise InputError(f"The frame has no column {label!r} for the {role}. Its columns are {names}.")
    if isinstance(column := frame[label], pd.DataFrame):
        raise InputError(f"The frame has {column.shape[1]} columns named {label!r}. Rename all but one.")
    return column


def read_times(column: pd.Series) -> np.ndarray:
    """Numbers as they are, and dates and durations as seconds from the first."""
    if column.isna().any():
        raise InputError(f"Column {column.name!r} has no time in row {column.index[column.isna().argmax()]!r}.")
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    column = column.infer_objects()
    if column.dtype.kind not in "iufmM":
        try:
            column = pd.to_datetime(column.astype(object), format="ISO8601", utc=True)
        except (TypeError, ValueError) as error:
            raise InputError(f"Column {column.name!r} must hold times. Convert it with pandas.to_datetime.") from error
    elapsed = column - column.min()
    return (elapsed / pd.Timedelta(seconds=1) if column.dtype.kind in "mM" else elapsed).to_numpy(np.float64)
