"""Best-subset regression and classification, with names, units and a choice of k."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.special
import torch
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.validation import check_is_fitted

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.result import Status
from torchopt_lab.core.scaling import Scaling
from torchopt_lab.estimators.linear import LinearEstimator, Rows, checked_labels
from torchopt_lab.estimators.selecting import criteria
from torchopt_lab.estimators.selecting.data import TOL, Data
from torchopt_lab.estimators.selecting.study import CRITERIA, Study, remarks, study
from torchopt_lab.estimators.selecting.summary import Findings
from torchopt_lab.files.tables.labels import listing
from torchopt_lab.logistic.solve import METHODS, Separable
from torchopt_lab.subset.settings import Settings

_LEAST_SQUARES_RIDGE, _LOGISTIC_RIDGE = 2e-9, 1e-6
"""For each row. They change no digit that matters, but keep dependent columns in hand."""
_SEPARABLE_RIDGE = 1.0


class _BestSubset(LinearEstimator):
    _is_logistic = False

    def __init__(
        self,
        k: int | str = "bic",
        *,
        ridge: float | None = None,
        max_k: int | None = None,
        include: Sequence[Hashable] = (),
        method: str = "tree",
        runners_up: int = 3,
        time_limit: float | None = 10.0,
        seed: int = 0,
        device: str | torch.device = "cpu",
    ) -> None:
        self.k, self.ridge, self.max_k, self.include, self.method = k, ridge, max_k, include, method
        self.runners_up, self.time_limit, self.seed, self.device = runners_up, time_limit, seed, device

    def fit(self, X: Rows, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Chooses k if it is not given, and then the best k variables.

        Args:
            X: A DataFrame, whose text and category columns are categories; an array; or a sparse matrix.
            y: What to predict.
            sample_weight: A weight counts as that many repeats of its row. Weights below 1 on average are scaled up.

        Returns:
            This estimator.

        Raises:
            InputError: If a setting is out of range or a cell is missing; or, at ridge 0, if classes are separable.
        """
        budget, device = Budget(Limits(TOL, None, self.time_limit)), checks.device("device", self.device)
        criterion = checks.one_of("k", self.k, CRITERIA) if isinstance(self.k, str) else None
        runners_up = checks.whole_number("runners_up", self.runners_up, 0, 1000)
        matrix, given, weights = self._examples(X, y, sample_weight)
        if weights is not None:
            weights = weights * max(np.count_nonzero(weights) / weights.sum(), 1)
        targets, weights = self._targets(given, weights)
        if scipy.sparse.issparse(matrix):
            features = checks.sparse_matrix("X", matrix).to(device)
        else:
            features = torch.tensor(matrix, device=device)
        shares = None if weights is None else torch.tensor(weights, device=device)
        scaling = Scaling.of(features) if shares is None else Scaling.of_repeated(features, shares)
        count = len(given) if weights is None else weights.sum()
        ridge = count * (_LOGISTIC_RIDGE if self._is_logistic else _LEAST_SQUARES_RIDGE)
        ridge = float(ridge if self.ridge is None else checks.real_number("ridge", self.ridge, allow_zero=True))
        outcomes = torch.tensor(targets, device=device)
        data = Data(scaling.apply(features), outcomes, self._is_logistic, ridge, self._settings(), shares)
        try:
            found = study(
                data,
                criterion,
                runners_up,
                budget,
                _SEPARABLE_RIDGE if self._is_logistic and self.ridge is None else None,
            )
        except Separable as error:
            raise Separable([self._term_names()[column] for column in error.columns], error.rows) from None
        self.result_, self._findings = found.result, self._found(data, found, scaling, criterion)
        return self

    @property
    def coef_(self) -> np.ndarray:
        """For each of `term_names_`, in the user's units. As in scikit-learn, a classifier's is one row."""
        findings, weights = self._fitted, np.zeros(len(self.term_names_))
        weights[findings.terms] = findings.coefficients[:-1]
        return weights[None] if self._is_logistic else weights

    @property
    def intercept_(self) -> float | np.ndarray:
        return np.array(self._fitted.coefficients[-1:]) if self._is_logistic else self._fitted.coefficients[-1]

    @property
    def k_(self) -> int:
        return self._fitted.k

    @property
    def path_(self) -> pd.DataFrame:
        """For each k that was tried: its `score`, what is `selected`, and whether that is `proved` the best."""
        return pd.DataFrame(self._fitted.path, columns=["k", "score", "selected", "proved"]).set_index("k")

    @property
    def runners_up_(self) -> pd.DataFrame:
        """The next best choices of `k_` variables: each one's `objective`, and what is `selected`."""
        return pd.DataFrame(self._fitted.ranking[1:], columns=["objective", "selected"])

    def get_support(self, indices: bool = False) -> np.ndarray:
        """A mask of the chosen columns of X, or their places."""
        chosen = self._fitted.terms
        mask = np.isin(np.arange(len(self._variables)), self._owners()[chosen])
        return np.flatnonzero(mask) if indices else mask

    def summary(self) -> str:
        """The path, the coefficients with their standard errors, and the runners-up, as text to print."""
        return self._fitted.summary(self.term_names_)

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"findings": self._fitted._asdict()}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        own = super().restored(stored)
        own._findings = Findings(**stored["findings"])
        return own

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_findings")

    @property
    def _fitted(self) -> Findings:
        if not hasattr(self, "_findings"):
            check_is_fitted(self)
        return self._findings

    def _targets(self, y: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        return check_array(y, ensure_2d=False, dtype=np.float64, input_name="y"), weights

    def _scores(self, X: Rows) -> np.ndarray:
        findings = self._fitted
        return (
            self._matrix(X, reset=False)[:, findings.terms] @ np.array(findings.coefficients[:-1])
            + findings.coefficients[-1]
        )

    def _owners(self) -> np.ndarray:
        """Each term's column of X."""
        return np.repeat(np.arange(len(self._variables)), [len(variable.terms) for variable in self._variables])

    def _settings(self) -> Settings:
        names, owners, places = [variable.name for variable in self._variables], self._owners(), list[Any]()
        for own in [self.include] if isinstance(self.include, str) else self.include:
            is_place = isinstance(own, int | np.integer) and 0 <= own < len(names)
            if str(own) not in names and not is_place:
                raise InputError(f"include names {own!r}, but the columns of X are {listing(names)}.")
            places.append(names.index(str(own)) if str(own) in names else own)
        largest = len(names) if self.max_k is None else checks.whole_number("max_k", self.max_k, 0)
        return Settings(
            largest if isinstance(self.k, str) else self.k,
            method=checks.one_of("method", self.method, METHODS),
            include=np.flatnonzero(np.isin(owners, places)).tolist(),
            seed=self.seed,
            groups=torch.from_numpy(owners),
        )

    def _found(self, data: Data, found: Study, scaling: Scaling, criterion: str | None) -> Findings:
        result, path, owners = found.result, found.path, self._owners()

        def names(columns: list[int]) -> list[str]:
            return [self._variables[place].name for place in np.unique(owners[columns])]

        weight, bias = scaling.in_original_units(result.solution)
        notes = [
            f"{name} rarely repeats a value, and was left out." for name, levels in self._variables if levels == []
        ]
        notes += [
            f"The levels of {name} are compared with {levels[0]}."
            for name, levels in self._variables
            if levels and name in names(result.support.tolist())
        ]
        notes += remarks(found, criterion, [self._variables[place].name for place in owners])
        if self._is_logistic and found.data is data:
            notes += [
                f"One value of {self._term_names()[term]} always comes with the same class, so only the ridge limits "
                "its coefficient, and its standard error means little."
                for term in data.deciding(result.support)
            ]
        if found.data is not data:
            notes.append(f"The classes are separable or nearly so. A ridge of {_SEPARABLE_RIDGE:g} tempers the fit.")
        return Findings(
            outcome=f"the chance of {self.classes_[1]}" if self._is_logistic else "",
            rows=len(data.y),
            k=min(found.k, data.rules(found.k).k),
            criterion=criterion,
            status=Status(int(result.status)).name,
            gap=None if result.gap is None else result.gap.item(),
            terms=result.support.tolist(),
            coefficients=[*weight[result.support].tolist(), bias.item()],
            errors=criteria.standard_errors(data, result.solution, result.support, scaling).tolist(),
            path=[]
            if path is None
            else list(zip(path.sizes, path.scores, map(names, path.supports), path.proved, strict=True)),
            ranking=[(own.objective.item(), names(own.support.tolist())) for own in (result, *found.runners_up)],
            notes=notes,
        )


class BestSubsetRegressor(RegressorMixin, _BestSubset):
    """Least squares on the best k variables, with a proof that no other k do better.

    Columns are standardised for the search, and the answer is in the user's units. A category is one variable.

    Args:
        k: The number of variables; or `bic`, `aic` or `cv` to choose it.
        ridge: On the standardised columns. By default it is negligible, unless the classes are nearly separable.
        max_k: The largest k to try.
        include: Names or places of the columns that must be chosen. They count towards k.
        method: `tree`, or `swaps`, which proves nothing and finds no runners-up.
        runners_up: How many of the next best choices to find.
        time_limit: Seconds for `fit`. It then keeps the best so far, and `result_` has the gap.
        seed: Fixes the folds, and the restarts of the search.
        device: Where to sum over the rows.

    Attributes:
        result_: The `Result` for `k_`, on the standardised terms. `save` does not keep it.

    Examples:
        >>> X = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 4)), columns=list("abcd"))
        >>> model = BestSubsetRegressor().fit(X, 3 * X["b"] - X["d"] + 1)
        >>> X.columns[model.get_support()].tolist(), model.coef_.round(3).tolist()
        (['b', 'd'], [0.0, 3.0, 0.0, -1.0])
    """

    def predict(self, X: Rows) -> np.ndarray:
        """For each row. A level that fitting never saw counts as the commonest."""
        return self._scores(X)


class BestSubsetClassifier(ClassifierMixin, _BestSubset):
    """Logistic regression on the best k variables, for two classes. The other arguments are `BestSubsetRegressor`'s.

    Args:
        class_weight: `balanced`, or a weight for each label.

    Examples:
        >>> X = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 4)), columns=list("abcd"))
        >>> model = BestSubsetClassifier(k=1).fit(X, np.where(X["c"] + X["a"] / 2 > 0, "yes", "no"))
        >>> model.get_support(indices=True).tolist(), model.classes_.tolist()
        ([2], ['no', 'yes'])
    """

    _is_logistic = True

    def __init__(
        self,
        k: int | str = "bic",
        *,
        ridge: float | None = None,
        class_weight: str | dict[Hashable, float] | None = None,
        max_k: int | None = None,
        include: Sequence[Hashable] = (),
        method: str = "tree",
        runners_up: int = 3,
        time_limit: float | None = 10.0,
        seed: int = 0,
        device: str | torch.device = "cpu",
    ) -> None:
        limits: dict[str, Any] = {"max_k": max_k, "time_limit": time_limit, "runners_up": runners_up}
        super().__init__(k, ridge=ridge, include=include, method=method, seed=seed, device=device, **limits)
        self.class_weight = class_weight

    def decision_function(self, X: Rows) -> np.ndarray:
        """The log-odds of `classes_[1]`."""
        return self._scores(X)

    def predict_proba(self, X: Rows) -> np.ndarray:
        """A column for each of `classes_`."""
        return scipy.special.expit(np.outer(self._scores(X), [-1, 1]))

    def predict(self, X: Rows) -> np.ndarray:
        """The likelier class."""
        is_second = self._scores(X) > 0
        return self.classes_[is_second.astype(int)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _targets(self, y: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        y = checked_labels(y)
        self.classes_, places = np.unique(y, return_inverse=True)
        if len(self.classes_) > 2:
            raise InputError(
                "Only binary classification is supported. For one class against the rest, pass y == label."
            )
        shares = np.ones(len(y)) if weights is None else weights
        if not (totals := np.bincount(places, shares, 2)).all():
            raise InputError("y holds only one class among the rows with a weight. A classifier needs rows of both.")
        if self.class_weight == "balanced":
            weights = shares * (totals.mean() / totals)[places]
        elif self.class_weight is not None:
            weights = shares * compute_class_weight(self.class_weight, classes=self.classes_, y=y)[places]
            weights *= shares.sum() / weights.sum()
        return places.astype(np.float64), weights
