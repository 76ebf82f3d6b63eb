"""The linear SVM as a scikit-learn classifier, with any labels and a choice of C and scheme."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.validation import check_is_fitted

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError, LimitWarning
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.result import accept
from torchopt_lab.estimators.classifying.tuning import Trials
from torchopt_lab.estimators.linear import LinearEstimator, Rows, checked_labels
from torchopt_lab.svm import multiclass
from torchopt_lab.svm.multiclass import MulticlassResult
from torchopt_lab.svm.schemes import MODELS, scores_of_classes
from torchopt_lab.svm.solve import Method

SCHEMES = ("auto", *MODELS)
_SCHEME_SHARE, _PATH_SHARE = 0.25, 0.7
"""Of the time that is left."""
_SCORED_CELLS = 2**24
"""Rows are scored a few at a time, since pairs of classes can be many."""


class SVMClassifier(ClassifierMixin, LinearEstimator):
    """A linear support vector machine for any number of classes, whose fit is proved.

    It takes the columns as they are, so put a `StandardScaler` before it if their units differ.

    Args:
        C: The cost of a row inside the margin; or `cv` to choose it by cross-validation.
        scheme: `ovr` for each class against the rest, `ovo` for each pair, or `auto`.
        fit_intercept: Whether to fit intercepts, which are not penalised.
        class_weight: `balanced`, or a weight for some labels.
        method: As for the layer `SVM`.
        tol: The relative duality gap that counts as optimal.
        time_limit: Seconds for `fit`. It then keeps the best so far, and warns with `LimitWarning`.
        seed: Fixes the folds, and the order of the coordinates.
        device: Where to solve.

    Attributes:
        coef_: A row for each class under `ovr`, and for each pair under `ovo`. Two classes are one pair.
        intercept_: For each row of `coef_`.
        C_: The C that was used.
        scheme_: The scheme that was used.
        cut_short_: Whether `time_limit` ended the choice of C.
        result_: The `MulticlassResult`. `save` does not keep it.

    Examples:
        >>> size = pd.DataFrame({"height": np.arange(60) / 20})
        >>> model = SVMClassifier().fit(size, np.repeat(["low", "middle", "high"], 20))
        >>> model.scheme_, model.predict(size[10::20]).tolist()
        ('ovo', ['low', 'middle', 'high'])
    """

    def __init__(
        self,
        C: float | str = 1.0,
        scheme: str = "auto",
        *,
        fit_intercept: bool = True,
        class_weight: str | dict[Hashable, float] | None = None,
        method: str = "auto",
        tol: float = 1e-4,
        time_limit: float | None = None,
        seed: int = 0,
        device: str | torch.device = "cpu",
    ) -> None:
        self.C, self.scheme, self.fit_intercept, self.class_weight = C, scheme, fit_intercept, class_weight
        self.method, self.tol, self.time_limit, self.seed, self.device = method, tol, time_limit, seed, device

    def fit(self, X: Rows, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Chooses the scheme and C if they are not given, and then fits all the rows.

        Args:
            X: A DataFrame, whose text and category columns are categories; an array; or a sparse matrix.
            y: Labels of any kind.
            sample_weight: A weight counts as that many repeats of its row.

        Returns:
            This estimator.

        Raises:
            InputError: If a setting is out of range, a cell or label is missing, or there is only one class.
        """
        accept(self.solve(X, y, sample_weight), type(self).__name__)
        if self.cut_short_:
            warnings.warn(
                f"time_limit ended the choice of C at {max(self._path):g}. Raise it.", LimitWarning, stacklevel=2
            )
        return self

    def solve(self, X: Rows, y: ArrayLike, sample_weight: ArrayLike | None = None) -> MulticlassResult:
        """As `fit`, but it returns `result_`, and neither warns nor raises for its status or for Ctrl-C."""
        method, device = Method(self.method, None, self.seed), checks.device("device", self.device)
        budget, scheme = Budget(method.limits(self.tol, None, self.time_limit)), self.scheme
        checks.one_of("scheme", scheme, SCHEMES)
        tunes = isinstance(self.C, str) and checks.one_of("C", self.C, ["cv"])
        C = None if tunes else checks.real_number("C", self.C)
        matrix, given, weights = self._examples(X, y, sample_weight)
        labels = checked_labels(given)
        if left_out := [variable.name for variable in self._variables if variable.levels == []]:
            warnings.warn(f"Left out {', '.join(left_out)}: ids and free text make no categories.", stacklevel=2)
        classes, matrix, places, weights = self._weighted(matrix, labels, weights)
        features = (checks.sparse_rows if scipy.sparse.issparse(matrix) else checks.as_tensor)("X", matrix).to(device)
        data = multiclass.read_classes(features, places, weights, 1.0, None, len(classes))
        trials = Trials(data, bool(self.fit_intercept), method)
        if len(classes) == 2:
            scheme = "ovo"
        elif scheme == "auto":
            scheme = trials.scheme(C or 10.0 ** (trials.units.of_columns + 1), budget.share(_SCHEME_SHARE))
        path, self.cut_short_ = trials.path(scheme, budget.share(_PATH_SHARE)) if C is None else ({}, False)
        C = C or (max(path, key=path.__getitem__) if path else 10.0**trials.units.of_columns)
        self.result_ = trials.fit(data, scheme, C, budget)
        self.classes_, self.scheme_, self.C_, self._path = classes, scheme, C, path
        self.coef_, self.intercept_ = (part.cpu().numpy() for part in self.result_.solution)
        return self.result_

    @property
    def path_(self) -> pd.Series:
        """Under `C="cv"`, the held-out accuracy of each C that was tried."""
        check_is_fitted(self)
        return pd.Series(self._path, name="accuracy", dtype=float).rename_axis("C")

    def decision_function(self, X: Rows) -> np.ndarray:
        """A score for each class, of which the largest wins. Two classes have one, positive for the second."""
        check_is_fitted(self)
        matrix, height = self._matrix(X, reset=False), max(_SCORED_CELLS // len(self.coef_), 1)
        parts = []
        for start in range(0, max(matrix.shape[0], 1), height):
            scores = matrix[start : start + height] @ self.coef_.T + self.intercept_
            is_paired = self.scheme_ == "ovo" and len(self.classes_) > 2
            parts.append(scores_of_classes(torch.from_numpy(scores)).numpy() if is_paired else scores)
        return np.concatenate(parts)[:, 0] if len(self.classes_) == 2 else np.concatenate(parts)

    def predict(self, X: Rows) -> np.ndarray:
        """The class with the largest score."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def stored(self) -> dict[str, Any]:
        return super().stored() | {
            "model": [torch.from_numpy(self.coef_), torch.from_numpy(self.intercept_)],
            "chosen": [self.scheme_, self.C_, self._path],
            "cut_short": self.cut_short_,
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        own = super().restored(stored)
        own.coef_, own.intercept_ = (part.numpy() for part in stored["model"])
        own.scheme_, own.C_, own._path = stored["chosen"]
        own.cut_short_ = stored.get("cut_short", False)
        return own

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _weighted(
        self, matrix: Any, labels: np.ndarray, given: np.ndarray | None
    ) -> tuple[np.ndarray, Any, np.ndarray, np.ndarray]:
        """The classes; and the rows that have any weight, with their classes' places and their weights."""
        weights = np.ones(len(labels)) if given is None else given
        if isinstance(self.class_weight, Mapping):
            classes, places = np.unique(labels, return_inverse=True)
            for label, weight in self.class_weight.items():
                checks.real_number(f"class_weight[{label!r}]", weight, allow_zero=True)
            weights = weights * compute_class_weight(dict(self.class_weight), classes=classes, y=labels)[places]
        elif self.class_weight is not None:
            checks.one_of("class_weight, unless it is a dict,", self.class_weight, ["balanced"])
        if not weights.all():
            matrix, labels, weights = (part[weights > 0] for part in (matrix, labels, weights))
        classes, places = np.unique(labels, return_inverse=True)
        if len(classes) < 2:
            raise InputError("y holds only one class among the rows with a weight. A classifier needs two or more.")
        if isinstance(self.class_weight, str):
            totals = np.bincount(places, weights)
            weights = weights * (totals.mean() / totals)[places]
        return classes, matrix, places, weights
