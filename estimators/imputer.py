"""Filling the holes of a table of numbers and categories."""

from collections.abc import Hashable
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from torchopt_lab.completion.solve import MAX_RANK
from torchopt_lab.core import checks, randomness
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.precision import solving
from torchopt_lab.core.result import Status
from torchopt_lab.core.state import deserialise, serialise
from torchopt_lab.core.storage import StoredEstimator
from torchopt_lab.estimators.frames import column_of, plain_label, read_times
from torchopt_lab.estimators.imputing import columns
from torchopt_lab.files.tables.labels import listing
from torchopt_lab.imputation import solve
from torchopt_lab.imputation.draws import draw
from torchopt_lab.imputation.timeline import Timeline

Rows: TypeAlias = pd.DataFrame | np.ndarray

_DRAW_STREAM = 2


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator, StoredEstimator):
    """Fills missing numbers and categories from the other cells of their row, and from its neighbours in time.

    It blends a Gaussian, mixtures of Gaussians and the nearest rows. Each column's weights are chosen on held-out cells
    that are shaped like the table's own gaps. Ids, dates and free text pass through.

    Args:
        time: The column that puts the rows in order of time: dates or numbers.
        series: The column that names each row's series, such as a station or a patient.
        whole: Whether to round the fills of columns that hold only whole numbers. Integer dtypes are always rounded.
        empty_rows: For a row with nothing to go on: `fill` gives it typical values, and `keep` leaves it empty.
        holdout: The share of the known cells on which the blend is chosen and scored. 0 keeps a standard blend.
        rank: Adds a low-rank model with at most so many factors. Wide tables always get one.
        time_limit: Seconds for `fit`.
        seed: Fixes the held-out cells, the starts and the draws. Global random state is not touched.
        device: Where to fit and fill.

    Attributes:
        errors_: A row for each column that is filled: its `kind`, `gaps`, `held_out` cells, and their `error` beside
            the `baseline` of its mean or commonest level. The error is an RMSE, or the share of wrong levels.
        result_: The `Result`, whose solution is each column's weights for its `members`. `save` does not keep it.

    References:
        - R. Little and D. Rubin, "Statistical Analysis with Missing Data", 2019. <https://doi.org/10.1002/9781119482260>
        - Z. Ghahramani and M. Jordan, "Supervised Learning from Incomplete Data via an EM Approach", 1993.

    Examples:
        >>> table = pd.DataFrame({"x": np.arange(20.0), "y": [*range(0, 57, 3), None]})
        >>> Imputer(whole=True).fit_transform(table)["y"].tolist()[-2:]
        [54.0, 57.0]
    """

    def __init__(
        self,
        time: Hashable | None = None,
        *,
        series: Hashable | None = None,
        whole: bool = False,
        empty_rows: str = "fill",
        holdout: float = 0.1,
        rank: int | None = None,
        time_limit: float | None = None,
        seed: int = 0,
        device: str | torch.device = "cpu",
    ) -> None:
        self.time, self.series, self.whole, self.empty_rows = time, series, whole, empty_rows
        self.holdout, self.rank, self.time_limit, self.seed, self.device = holdout, rank, time_limit, seed, device

    def fit(self, X: Rows, y: object = None) -> Self:
        """Learns from these rows, which may have holes themselves.

        Args:
            X: A DataFrame or an array, with NaN, None or `pd.NA` for its holes.
            y: Ignored.

        Returns:
            This imputer.

        Raises:
            InputError: If a setting is out of range, a number is infinite, or no column can be filled.
        """
        budget = Budget(Limits(solve.TOL, solve.MAX_ITER, self.time_limit))
        options = self._checked_options()
        frame = self._frame(X, reset=True)
        timeline, keys = self._timeline(frame), (self.time, self.series)
        described = (
            columns.describe(place, cells) for place, (name, cells) in enumerate(frame.items()) if name not in keys
        )
        self._columns = [column for column in described if column is not None]
        if not self._columns:
            raise InputError(
                f"X has no column of numbers or categories to fill. Its columns are {listing(list(map(str, frame)))}."
            )
        counts = [len(column.levels) for column in self._columns]
        self._model, self.result_ = solve.fit(self._table(frame), counts, timeline, budget, **options)
        places, (cells, own, baseline) = [column.place for column in self._columns], self.result_.errors
        self._names, self._status = frame.columns.tolist(), Status(int(self.result_.status)).name.lower()
        self._errors = {
            "kind": ["category" if count else "number" for count in counts],
            "gaps": frame.isna().to_numpy().sum(0)[places].tolist(),
            "held_out": cells.tolist(),
            "error": own.tolist(),
            "baseline": baseline.tolist(),
        }
        return self

    def transform(self, X: Rows) -> Rows:
        """Each hole's expected number, or its likeliest level. With `time`, neighbours are sought among these rows.

        Returns:
            A copy of X with its index and types. Only holes have changed.

        Raises:
            InputError: If a column of numbers holds text or infinity.
        """
        frame, table, timeline = self._request(X)
        with solving(table.device):
            return self._answer(X, frame, table, timeline, self._model.fill(table, timeline))

    def sample(self, X: Rows, m: int = 5) -> list[Rows]:
        """Multiple imputation: analyse each table, and pool the answers by Rubin's rules.

        Returns:
            `m` tables like that of `transform`, whose holes hold random draws of what they might have been.

        Raises:
            InputError: If `m` is not a positive whole number.
        """
        m, (frame, table, timeline) = checks.whole_number("m", m, 1), self._request(X)
        with solving(table.device):
            generators = (randomness.stream(self.seed, _DRAW_STREAM, number) for number in range(m))
            draws = (draw(self._model, table, timeline, generator) for generator in generators)
            return [self._answer(X, frame, table, timeline, drawn) for drawn in draws]

    def outliers(self, X: Rows) -> pd.DataFrame:
        """The numbers that lie so far out that they inform no fill. They stay in the table.

        Returns:
            True or False for each cell of the columns that are filled.
        """
        frame, table, _ = self._request(X)
        return pd.DataFrame(self._model.coding.outliers(table).cpu().numpy(), frame.index, self.errors_.index)

    @property
    def errors_(self) -> pd.DataFrame:
        check_is_fitted(self)
        return pd.DataFrame(self._errors, [self._names[column.place] for column in self._columns])

    @property
    def column_names_(self) -> list[Hashable]:
        """Of all the columns in fitting. Those of an array are its numbers."""
        check_is_fitted(self)
        return self._names

    @property
    def levels_(self) -> dict[Hashable, list[Any]]:
        """For each column of categories, the levels that it may be filled with."""
        check_is_fitted(self)
        return {self._names[column.place]: column.levels for column in self._columns if column.levels}

    def stored(self) -> dict[str, Any]:
        check_is_fitted(self)
        arguments = {name: plain_label(np.asarray(own).tolist()) for name, own in self.get_params().items()}
        return {
            "arguments": arguments | {"device": "cpu", "time_limit": Limits(0.0, None, self.time_limit).time_limit},
            "names": list(map(plain_label, self._names)),
            "has_names": hasattr(self, "feature_names_in_"),
            "columns": [[place, kind, list(map(plain_label, levels))] for place, kind, levels in self._columns],
            "errors": self._errors,
            "status": self._status,
            "model": serialise(self._model),
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Imputer":
        own = cls(**stored["arguments"])
        own._names, own._errors, own.n_features_in_ = stored["names"], stored["errors"], len(stored["names"])
        own._status = stored.get("status", "converged")
        if stored["has_names"]:
            own.feature_names_in_ = np.array(stored["names"], dtype=object)
        own._columns = [columns.Column(*column) for column in stored["columns"]]
        own._model = deserialise(stored["model"], torch.device("cpu"))
        return own

    @property
    def metadata(self) -> dict[str, Any]:
        """What tells `predict` how to serve it."""
        return {"task": "imputation", "status": self._status}

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _checked_options(self) -> dict[str, Any]:
        checks.one_of("empty_rows", self.empty_rows, ("fill", "keep"))
        if (share := checks.real_number("holdout", self.holdout, allow_zero=True)) >= 1:
            raise InputError(f"holdout must be a share below 1, not {share}.")
        if self.series is not None and self.time in (None, self.series):
            raise InputError("series tells apart the rows of several series. Name another column with their time, too.")
        rank = None if self.rank is None else checks.whole_number("rank", self.rank, 1, MAX_RANK)
        return {"share": share, "rank": rank, "seed": checks.whole_number("seed", self.seed, 0)}

    def _frame(self, X: Any, *, reset: bool) -> pd.DataFrame:
        if hasattr(X, "to_pandas"):
            X = X.to_pandas()
        if isinstance(X, pd.DataFrame):
            if reset and X.empty:
                raise InputError(f"X has {len(X)} rows and {X.shape[1]} columns, so there is nothing to learn from.")
            # scikit-learn compares names only if they are text.
            if not reset and list(X.columns) != self._names and set(X.columns) == set(self._names):
                raise InputError("Feature names must be in the same order as they were in fit. Reorder X's columns.")
            return validate_data(self, X, reset=reset, skip_check_array=True)
        X = X.detach().cpu().numpy() if isinstance(X, Tensor) else X
        if isinstance(X, list) and np.array(X, dtype=object).ndim == 2 and np.asarray(X).dtype.kind == "U":
            X = np.array(X, dtype=object)
        array = validate_data(self, X, reset=reset, dtype=None, ensure_all_finite=False)
        return pd.DataFrame(array, columns=None if reset else self._names, dtype=array.dtype, copy=False)

    def _request(self, X: Rows) -> tuple[pd.DataFrame, Tensor, Timeline | None]:
        check_is_fitted(self)
        frame = self._frame(X, reset=False)
        table = self._table(frame)
        if table.device != self._model.rows.device:
            self._model = deserialise(serialise(self._model), table.device)
        return frame, table, self._timeline(frame)

    def _table(self, frame: pd.DataFrame) -> Tensor:
        cells = np.stack([columns.read(column, frame.iloc[:, column.place]) for column in self._columns], 1)
        return torch.from_numpy(cells).to(checks.device("device", self.device))

    def _timeline(self, frame: pd.DataFrame) -> Timeline | None:
        if self.time is None or not len(frame):
            return None
        keys = [read_times(_key(frame, self.time, "time"))]
        if self.series is not None:
            keys.append(pd.factorize(_key(frame, self.series, "series"))[0].astype(np.float64))
        return Timeline.of(*(torch.tensor(key, device=checks.device("device", self.device)) for key in keys))

    def _answer(self, X: Rows, frame: pd.DataFrame, table: Tensor, timeline: Timeline | None, filled: Tensor) -> Rows:
        if self.empty_rows == "keep":
            informed = ~table.isnan().all(1)
            filled = filled.where((informed if timeline is None else timeline.informed(informed))[:, None], table)
        answer = frame.copy()
        for column, values in zip(self._columns, filled.T.cpu().numpy(), strict=True):
            cells = frame.iloc[:, column.place]
            if (new := columns.with_fills(column, cells, values, whole=self.whole)) is not cells:
                answer.isetitem(column.place, new.array if new.dtype != object else new)
        return answer if hasattr(X, "columns") else answer.to_numpy(copy=True)


def _key(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    if name not in frame.columns and name in frame.index.names:
        return frame.index.get_level_values(name).to_series()
    return column_of(frame, name, role)
