"""Matrix completion as a model."""

import math
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from torchopt_lab.completion.model import ColumnModel, Factors
from torchopt_lab.completion.observed import MAX_SIZE, Observed, pattern_of, with_columns
from torchopt_lab.completion.problem import Fit, Problem
from torchopt_lab.completion.rows import FoldedRows
from torchopt_lab.completion.solve import MAX_RANK, CompletionResult, Method
from torchopt_lab.completion.sphere import PUBLISHED_ANGLE, PUBLISHED_RIDGE
from torchopt_lab.core import checks, randomness
from torchopt_lab.core.autograd import product
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, Limits, run
from torchopt_lab.core.precision import solving, working_dtype
from torchopt_lab.core.result import Status, status_where
from torchopt_lab.core.storage import StoredModel
from torchopt_lab.modules.base import feature_matrix, hold


class MatrixCompletion(StoredModel):
    """Fills in a matrix of low rank: entry (i, j) is u_i . v_j, plus a row and a column bias where there are biases.

    The model holds only the columns. Each call solves for the rows from their entries, so new rows need no refit.
    `observed` is an `Observed`, a sparse matrix, or dense rows with NaN where values are missing. Predictions and
    `objective` are differentiable in the values, the parameters, both kinds of features and `ridge`.

    Args:
        n_cols: The number of columns, including any that nobody has observed.
        rank: The number of factors. For `bayes` it is an upper limit, since unneeded factors shrink away.
        features: (n_cols, p). Under `bayes` they set the columns' prior mean; otherwise V = features @ S.
        method: `bayes` (variational Bayes), `als` (alternating least squares), or the published `fastimpute` and
            `projimpute` of Li's thesis.
        row_features: (n, q), the rows' prior mean under `bayes` and `als`. Pass other rows' features to each call.
        ridge: A number or a scalar tensor. By default `als` sets it from the residual and the published methods
            use 1e-6. `bayes` learns its priors and takes none.
        biases: Whether `als` fits biases, which ratings need. `bayes` always does, the published methods never.
        noise: `per_column` lets `bayes` learn a noise level for each column. Standardise a table's columns first.
        cold_start: Tells `bayes` that columns with no entries are new, and may become as popular as any. By default
            it takes them to resemble the columns with fewest entries, as they do when entries are held out at random.
        angle, angle_decay: Step t of the published methods turns by `angle * angle_decay**t`.
        tol: Fitting stops when a sweep gains less than this, or the residual is under this share of the values' spread.
        max_iter: By default 500 sweeps, or the published 50 steps.
        time_limit: Seconds; it is checked between sweeps.
        seed: Fixes the start and the samples. Global random state is not touched.

    >>> nan = float("nan")
    >>> model = MatrixCompletion(n_cols=3, rank=1, method="als")
    >>> result = model.fit(torch.tensor([[1.0, 2.0, 3.0], [2.0, nan, 6.0], [nan, 6.0, 9.0]]))
    >>> model(torch.tensor([[4.0, nan, nan]])).detach().round()
    tensor([[ 4.,  8., 12.]])
    """

    features: Tensor | None
    row_features: Tensor | None
    ridge: Tensor | float | None
    center: Tensor
    scale: Tensor
    precision: Tensor
    empty_row: Tensor
    count_range: Tensor
    covariance: Tensor | None
    noise_variance: Tensor | None

    def __init__(
        self,
        n_cols: int,
        rank: int = 10,
        features: Tensor | None = None,
        *,
        method: str = "bayes",
        row_features: Tensor | None = None,
        ridge: float | Tensor | None = None,
        biases: bool | None = None,
        noise: str = "shared",
        cold_start: bool = False,
        angle: float = PUBLISHED_ANGLE,
        angle_decay: float = 1.0,
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.n_cols = checks.whole_number("n_cols", n_cols, 1, MAX_SIZE)
        self.rank = checks.whole_number("rank", rank, 1, MAX_RANK)
        self.seed = checks.whole_number("seed", seed, 0)
        angles = checks.real_number("angle", angle), checks.real_number("angle_decay", angle_decay)
        biases = method == "bayes" if biases is None else bool(biases)
        self._method = Method(method, biases, noise, *angles, bool(cold_start))
        self._limits = Limits(tol, self._method.default_max_iter if max_iter is None else max_iter, time_limit)
        if ridge is not None and method == "bayes":
            raise InputError("method='bayes' learns its own regularisation. Leave ridge out, or use method='als'.")
        if row_features is not None and self._method.on_sphere:
            raise InputError(f"method={method!r} cannot use row_features. Use 'bayes' or 'als'.")
        self._method.check_memory(self.n_cols, self.rank)
        hold(self, "ridge", None if ridge is None else checks.penalty("ridge", ridge))
        hold(
            self, "features", None if features is None else feature_matrix("features", features, self.n_cols, "column")
        )
        hold(self, "row_features", None if row_features is None else feature_matrix("row_features", row_features))
        self._make_state()

    def _make_state(self) -> None:
        """An unfitted model is random columns under a plain ridge, ready for any torch optimiser."""
        given = [tensor for tensor in (self.features, self.row_features) if tensor is not None]
        like = torch.empty(
            0, dtype=working_dtype(*given) if given else None, device=given[0].device if given else "cpu"
        )
        generator, bayes = randomness.stream(self.seed, 0, 4), self._method.name == "bayes"
        width = self.rank + self._method.biases

        def random_parameter(count: int, size: float) -> nn.Parameter:
            start = like.new_zeros(count, width)
            start[:, : self.rank] = randomness.normal(generator, (count, self.rank), like) * size / math.sqrt(self.rank)
            return nn.Parameter(start)

        n_features = 0 if self.features is None else self.features.shape[1]
        self.columns = random_parameter(self.n_cols, 1.0) if bayes or not n_features else None
        self.feature_weights = random_parameter(n_features, n_features**-0.5) if n_features else None
        n_inputs = 2 + (0 if self.row_features is None else self.row_features.shape[1])
        self.row_prior = nn.Parameter(like.new_zeros(n_inputs, width)) if bayes or n_inputs > 2 else None
        ridge = PUBLISHED_RIDGE if self._method.on_sphere else 1.0
        self.register_buffer("center", like.new_zeros(()))
        self.register_buffer("scale", like.new_ones(()))
        self.register_buffer("precision", torch.diag(like.new_full((width,), ridge)))
        self.register_buffer("empty_row", like.new_zeros(width))
        self.register_buffer("count_range", like.new_ones(2))
        self.register_buffer("covariance", like.new_zeros(width * (width + 1) // 2, self.n_cols) if bayes else None)
        self.register_buffer("noise_variance", like.new_ones(self.n_cols) if bayes else None)

    def fit(
        self,
        observed: Observed | Tensor,
        *,
        row_features: Tensor | None = None,
        warm_start: Factors | Tensor | None = None,
    ) -> CompletionResult:
        """Fits the columns from the start, and takes on the data's dtype and device.

        `warm_start` is an earlier `result.solution`, or column factors (n_cols, rank). The problem is not convex, so
        the best status is CONVERGED. `result.objective` is `self.objective(observed)`, while `result.history`
        follows the method's own loss.
        """
        budget, observed = Budget(self._limits), with_columns(observed, self.n_cols)
        dtype, device = working_dtype(observed.values), observed.values.device
        if warm_start is not None:
            factors = warm_start.cols if isinstance(warm_start, Factors) else warm_start
            warm_start = feature_matrix("warm_start", factors, self.n_cols, "column", self.rank)
            if not warm_start.any():
                raise InputError("warm_start is all zeros, from which no method can move. Leave it out.")
        with solving(device):
            features, row_features, start = (
                None if tensor is None else tensor.detach().to(device, dtype)
                for tensor in (self.features, self._row_features(observed, row_features), warm_start)
            )
            pattern, values = pattern_of(observed), observed.values.detach().to(dtype)
            problem = Problem(pattern, values, self.rank, features, row_features, start, self.seed)
            solver = self._method.solver(problem, None if self.ridge is None else float(self.ridge))
            outcome = run(solver, budget)
            fit = solver.export(outcome.state)
            self._adopt(fit)
            rows = self._rows(observed, None, row_features)
            objective = rows.objective() if fit.objective is None else fit.objective
            return CompletionResult(
                solution=rows.model.factors(rows.vectors() if fit.rows is None else fit.rows),
                objective=objective,
                status=status_where(outcome.finished, Status.CONVERGED, objective),
                iterations=len(outcome.history),
                seconds=budget.seconds,
                history=outcome.history,
                interrupted=budget.interrupted,
                empty_rows=(pattern.row_counts == 0).nonzero()[:, 0],
                empty_cols=(problem.col_counts == 0).nonzero()[:, 0],
            )

    def forward(
        self, observed: Observed | Tensor, *, features: Tensor | None = None, row_features: Tensor | None = None
    ) -> Tensor:
        """The model's value for every entry of these rows, observed or not. Dense input keeps its shape (..., m).

        `features`, here and in the other calls, stands in for the model's own: a network's output, for example.
        """
        completed = self._rows(with_columns(observed, self.n_cols), features, row_features).dense()
        return completed.reshape(observed.shape) if isinstance(observed, Tensor) else completed

    def predict(
        self,
        observed: Observed | Tensor,
        rows: Tensor,
        cols: Tensor,
        *,
        features: Tensor | None = None,
        row_features: Tensor | None = None,
    ) -> Tensor:
        """The entries (rows, cols), which broadcast together. `rows` counts the rows of `observed`."""
        return self._rows(with_columns(observed, self.n_cols), features, row_features).entries(rows, cols)

    def predict_std(
        self,
        observed: Observed | Tensor,
        rows: Tensor,
        cols: Tensor,
        *,
        features: Tensor | None = None,
        row_features: Tensor | None = None,
    ) -> Tensor:
        """The standard deviation of a new observation about `predict`. It needs `bayes`, and has no gradient."""
        if self.covariance is None:
            raise InputError(f"predict_std needs method='bayes', not {self._method.name!r}.")
        with solving(self.center.device):
            return self._rows(with_columns(observed, self.n_cols), features, row_features).deviations(rows, cols)

    def objective(
        self, observed: Observed | Tensor, *, features: Tensor | None = None, row_features: Tensor | None = None
    ) -> Tensor:
        """The separable objective: each row's least squared error plus its penalty, summed and divided by nm."""
        return self._rows(with_columns(observed, self.n_cols), features, row_features).objective()

    def arguments(self) -> dict[str, Any]:
        options = asdict(self._method)
        tensors = {"features": self.features, "row_features": self.row_features, "ridge": self.ridge}
        sizes = {"n_cols": self.n_cols, "rank": self.rank, "seed": self.seed}
        return {"method": options.pop("name"), **sizes, **tensors, **options, **asdict(self._limits)}

    def extra_repr(self) -> str:
        return f"n_cols={self.n_cols}, rank={self.rank}, method={self._method.name!r}"

    def _row_features(self, observed: Observed, given: Tensor | None) -> Tensor | None:
        if self.row_features is None:
            if given is not None:
                raise InputError("row_features was given, but the model has none. Pass them to its constructor too.")
            return None
        if given is None and len(self.row_features) != observed.shape[0]:
            raise InputError(
                f"observed has {observed.shape[0]} rows, but the model holds row_features for "
                f"{len(self.row_features)}. Pass row_features= for these rows."
            )
        chosen = self.row_features if given is None else given
        return feature_matrix("row_features", chosen, observed.shape[0], "row", self.row_features.shape[1])

    def _rows(self, observed: Observed, features: Tensor | None, row_features: Tensor | None) -> FoldedRows:
        """These rows under the model, in their own precision."""
        if self.features is None and features is not None:
            raise InputError("features was given, but the model has none. Pass them to its constructor too.")
        if self.features is not None:
            chosen = self.features if features is None else features
            features = feature_matrix("features", chosen, self.n_cols, "column", self.features.shape[1])
        row_features = self._row_features(observed, row_features)
        checks.same_device(observed=observed.values, model=self.center, features=features, row_features=row_features)
        dtype = working_dtype(observed.values)

        def cast(tensor: Any) -> Any:
            return None if tensor is None else tensor.to(dtype)

        columns = cast(self.columns)
        if features is not None:
            explained = product(cast(features), cast(self.feature_weights))
            columns = explained if columns is None else columns + explained
        precision, scale = cast(self.precision), cast(self.scale)
        if self.ridge is not None:
            # `als` shares the values' scale between its two sides; the published methods keep |S| = 1.
            ridge = checks.penalty("ridge", self.ridge) / (1.0 if self._method.on_sphere else scale)
            precision = ridge * torch.eye(len(precision), dtype=dtype, device=precision.device)
        constants = map(cast, (self.empty_row, self.covariance, self.noise_variance))
        model = ColumnModel(columns, self._method.biases, cast(self.center), scale, precision, *constants)
        return FoldedRows(model, observed, cast(self.row_prior), cast(self.count_range), cast(row_features))

    def _adopt(self, fit: Fit) -> None:
        model, free = fit.model, fit.model.columns
        self.to(free.device, free.dtype)
        if self.features is not None and fit.feature_weights is not None:
            free = free - self.features @ fit.feature_weights
        for own, fitted in (
            (self.columns, free),
            (self.feature_weights, fit.feature_weights),
            (self.row_prior, fit.row_prior),
            (self.count_range, fit.count_range),
            (self.center, model.center),
            (self.scale, model.scale),
            (self.precision, model.precision),
            (self.empty_row, model.empty_row),
            (self.covariance, model.covariance),
            (self.noise_variance, model.noise),
        ):
            if own is not None and fitted is not None:
                own.copy_(fitted)
