"""What the estimators with a linear model share: reading X, y and weights, and storing their columns and settings."""

from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_consistent_length, column_or_1d
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import check_is_fitted, validate_data

from torchopt_lab.core.errors import InputError
from torchopt_lab.core.storage import StoredEstimator
from torchopt_lab.estimators import terms
from torchopt_lab.estimators.frames import plain_label

Rows: TypeAlias = pd.DataFrame | np.ndarray | scipy.sparse.sparray | scipy.sparse.spmatrix


class LinearEstimator(BaseEstimator, StoredEstimator):
    _variables: list[terms.Variable]

    @property
    def term_names_(self) -> list[str]:
        """The columns of X, with a category as its levels other than the commonest."""
        check_is_fitted(self)
        return self._term_names()

    @property
    def metadata(self) -> dict[str, Any]:
        """Empty: `predict` serves the models that the commands save."""
        return {}

    def stored(self) -> dict[str, Any]:
        check_is_fitted(self)
        return {
            "arguments": {name: _plain(own) for name, own in self.get_params().items()} | {"device": "cpu"},
            "variables": list(map(list, self._variables)),
            "has_names": hasattr(self, "feature_names_in_"),
            "classes": _plain(getattr(self, "classes_", None)),
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        own = cls(**stored["arguments"])
        own._variables = [terms.Variable(*one) for one in stored["variables"]]
        own.n_features_in_ = len(own._variables)
        if stored["has_names"]:
            own.feature_names_in_ = np.array([variable.name for variable in own._variables], dtype=object)
        if stored["classes"] is not None:
            own.classes_ = np.array(stored["classes"])
        return own

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _term_names(self) -> list[str]:
        return [term for variable in self._variables for term in variable.terms]

    def _examples(self, X: Rows, y: ArrayLike, weights: ArrayLike | None) -> tuple[Any, np.ndarray, np.ndarray | None]:
        if y is None:
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        matrix, given = self._matrix(X, reset=True), column_or_1d(y, warn=True)
        check_consistent_length(matrix, given)
        return matrix, given, None if weights is None else _checked_weights(weights, len(given))

    def _matrix(self, X: Any, *, reset: bool) -> Any:
        """The terms, in float64."""
        X = X.to_pandas() if hasattr(X, "to_pandas") else X.detach().cpu().numpy() if isinstance(X, torch.Tensor) else X
        if not isinstance(X, pd.DataFrame):
            if not reset and any(variable.levels is not None for variable in self._variables):
                raise InputError(
                    "This model was fitted on a DataFrame with categories. Give it one with the same columns."
                )
            matrix = validate_data(self, X, reset=reset, accept_sparse="csr", dtype=np.float64)
            if reset:
                self._variables = [terms.Variable(f"x{place}", None) for place in range(matrix.shape[1])]
            return np.ascontiguousarray(matrix) if isinstance(matrix, np.ndarray) else matrix
        validate_data(self, X, reset=reset, skip_check_array=True)
        if reset:
            self._variables = [terms.describe(str(name), cells) for name, cells in X.items()]
            if not len(X) or not self._term_names():
                raise InputError(
                    f"X has {len(X)} rows, and needs some, with a column of numbers or categories. "
                    "For free text, put a TfidfVectorizer before this estimator."
                )
        names = [variable.name for variable in self._variables]
        if list(map(str, X.columns)) != names and set(map(str, X.columns)) == set(names):
            raise InputError("Feature names must be in the same order as they were in fit. Reorder X's columns.")
        return terms.encode(self._variables, X)


def checked_labels(y: np.ndarray) -> np.ndarray:
    if (is_missing := pd.isna(y)).any():
        raise InputError(f"y contains NaN, at place {is_missing.argmax()}. Drop the rows without a class.")
    y = pd.Series(y).infer_objects().to_numpy() if y.dtype == object else y
    if type_of_target(y, input_name="y", raise_unknown=True) == "continuous":
        raise InputError("Unknown label type: y is continuous. A classifier needs classes.")
    return y


def _checked_weights(given: ArrayLike, count: int) -> np.ndarray:
    weights = np.array(given, dtype=np.float64)
    weights = np.full(count, weights) if weights.ndim == 0 else weights
    if weights.shape != (count,) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(f"sample_weight must hold a finite number, not negative, for each of the {count} rows.")
    if not weights.any():
        raise InputError("sample_weight is zero for every row. Give some row a positive weight.")
    return weights


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {_plain(key): _plain(own) for key, own in value.items()}
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        return list(map(_plain, value))
    value = value.item() if isinstance(value, np.generic) else value
    return value if type(value) is float else plain_label(value)
