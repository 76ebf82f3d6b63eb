"""Matrix completion as a model."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from torchopt_lab.completion.model import Factors
from torchopt_lab.completion.observed import MAX_SIZE, Observed, pattern_of, warn_if_batch, warn_if_lines, with_columns
from torchopt_lab.completion.parameters import TRAINABLE, Parameters
from torchopt_lab.completion.problem import feature_matrix, features_for_call, read_problem
from torchopt_lab.completion.rows import FoldedRows
from torchopt_lab.completion.solve import CompletionResult, prepare, read_settings
from torchopt_lab.completion.sphere import PUBLISHED_ANGLE
from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.precision import real_dtype, solving
from torchopt_lab.core.storage import StoredModel
from torchopt_lab.core.types import MatrixLike, TensorLike
from torchopt_lab.modules.base import hold


class MatrixCompletion(StoredModel):
    """Fills in a matrix of low rank: entry (i, j) is `u_i . v_j`, plus a row and a column bias where there are biases.

    The model holds only the columns. Each call solves for the rows from their entries, so new rows need no refit.
    Predictions and `objective` are differentiable in the values, the parameters, both kinds of features and `ridge`.

    Args:
        n_cols: The number of columns, including any that nobody has observed.
        rank: The number of factors. For `bayes` it is an upper limit, since unneeded factors shrink away.
        features: `(n_cols, p)`. Under `bayes` and `implicit` they set the columns' prior mean; otherwise
            `V = features @ S`.
        method: `bayes` (variational Bayes), `als` (alternating least squares), or the published `fastimpute` and
            `projimpute`. Or `implicit`, for clicks and counts: it takes every missing cell as a weak zero, and
            predicts a preference from about 0 to 1.
        row_features: `(n, q)`, the rows' prior mean under `bayes` and `als`. Pass other rows' features to each call.
        ridge: A number or a scalar tensor. By default `als` sets it from the residual, `implicit` from the number
            of entries, and the published methods use 1e-6. `bayes` learns its priors and takes none.
        biases: Whether `als` fits biases, which ratings need. `bayes` always does, the published methods never.
        noise: `per_column` lets `bayes` learn a noise level for each column. Standardise a table's columns first.
        cold_start: Tells `bayes` or `implicit` that columns with no entries are new, and may become as popular as any.
            By default they resemble the columns with fewest entries, as they do when entries are held out at random.
        confidence: Under `implicit`, an entry of value a weighs `1 + confidence * log2(1 + a)` times as much as a
            missing cell. By default 3.
        angle: The published methods turn by this many radians in their first step.
        angle_decay: Their step t turns by `angle * angle_decay**t`.
        tol: Fitting stops when a sweep gains less than this, or the residual is under this share of the values' spread.
        max_iter: By default 500 sweeps, or the published 50 steps.
        time_limit: Seconds; it is checked between sweeps.
        seed: Fixes the start and the samples. Global random state is not touched.

    Raises:
        InputError: If an option is out of range or belongs to another method, or the model would not fit in memory.

    References:
        - D. Bertsimas and M. L. Li (2020), "Fast Exact Matrix Completion: A Unified Optimization Framework for Matrix
          Completion", which is chapter 2 of Li's thesis. <https://arxiv.org/abs/1910.09092>
        - Y. J. Lim and Y. W. Teh (2007), "Variational Bayesian Approach to Movie Rating Prediction".
        - Y. Hu, Y. Koren and C. Volinsky (2008), "Collaborative Filtering for Implicit Feedback Datasets".
        - Y. Koren, R. Bell and C. Volinsky (2009), "Matrix Factorization Techniques for Recommender Systems".
          <https://doi.org/10.1109/MC.2009.263>

    Examples:
        >>> nan = float("nan")
        >>> model = MatrixCompletion(n_cols=3, rank=1, method="als")
        >>> result = model.fit(torch.tensor([[1.0, 2.0, 3.0], [2.0, nan, 6.0], [nan, 6.0, 9.0]]))
        >>> model(torch.tensor([[4.0, nan, nan]])).detach().round()
        tensor([[ 4.,  8., 12.]])
    """

    features: Tensor | None
    row_features: Tensor | None
    ridge: Tensor | float | None
    columns: nn.Parameter | None
    feature_weights: nn.Parameter | None
    row_prior: nn.Parameter | None
    center: Tensor
    scale: Tensor
    precision: Tensor
    empty_row: Tensor
    count_range: Tensor
    covariance: Tensor | None
    noise_variance: Tensor | None
    noise_freedom: Tensor | None
    _fitted_with_parameters = (*Parameters._fields, "features", "ridge")

    def __init__(
        self,
        n_cols: int,
        rank: int = 10,
        features: TensorLike | None = None,
        *,
        method: str = "bayes",
        row_features: TensorLike | None = None,
        ridge: float | Tensor | None = None,
        biases: bool | None = None,
        noise: str = "shared",
        cold_start: bool = False,
        confidence: float | None = None,
        angle: float = PUBLISHED_ANGLE,
        angle_decay: float = 1.0,
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.n_cols = checks.whole_number("n_cols", n_cols, 1, MAX_SIZE)
        self.rank, self._method, ridge, self._limits, self.seed = read_settings(
            rank=rank,
            method=method,
            ridge=ridge,
            biases=biases,
            noise=noise,
            cold_start=cold_start,
            confidence=confidence,
            angle=angle,
            angle_decay=angle_decay,
            tol=tol,
            max_iter=max_iter,
            time_limit=time_limit,
            seed=seed,
        )
        features = None if features is None else feature_matrix("features", features, self.n_cols, "column")
        row_features = None if row_features is None else feature_matrix("row_features", row_features)
        hold(self, "ridge", ridge)
        hold(self, "features", features)
        hold(self, "row_features", row_features)
        unfitted = self._method.unfitted(self.n_cols, self.rank, features, row_features, self.seed)
        for name, tensor in unfitted._asdict().items():
            if name in TRAINABLE:
                setattr(self, name, None if tensor is None else nn.Parameter(tensor))
            else:
                self.register_buffer(name, tensor)

    def fit(
        self,
        observed: Observed | MatrixLike,
        *,
        row_features: TensorLike | None = None,
        warm_start: Factors | TensorLike | None = None,
    ) -> CompletionResult:
        """Fits the columns from the start, and takes on the data's dtype and device.

        Args:
            observed: An `Observed`, a sparse matrix, or dense rows with NaN where values are missing.
            row_features: These rows' features, in place of the model's own.
            warm_start: An earlier `result.solution`, or column factors `(n_cols, rank)`.

        Returns:
            The result. The problem is not convex, so its best status is `CONVERGED`. Its `objective` is
                `self.objective(observed)`, while its `history` follows the method's own loss.

        Raises:
            InputError: If there are no entries, a shape does not match, or the fit would not fit in memory.
        """
        warn_if_lines(observed)
        warn_if_batch(observed)
        budget, observed = Budget(self._limits), with_columns(observed, self.n_cols)
        row_features = features_for_call("row_features", self.row_features, row_features, observed.shape[0], "row")
        problem = read_problem(
            pattern_of(observed), observed.values, self.rank, self.seed, self.features, row_features, warm_start
        )
        return prepare(problem, self._method, self.ridge, budget, lambda fitted: fitted.copy_into(self)).solve()

    def forward(
        self,
        observed: Observed | MatrixLike,
        *,
        features: TensorLike | None = None,
        row_features: TensorLike | None = None,
    ) -> Tensor:
        """The model's value for every entry of these rows, observed or not.

        Args:
            observed: Any rows, seen in fitting or not, in a form that `fit` takes.
            features: Stands in for the model's own: a network's output, for example.
            row_features: These rows' features, in place of the model's own.

        Returns:
            `(n, n_cols)`. Dense input keeps its shape `(..., n_cols)`.

        Raises:
            InputError: If a shape or device does not match, or the answer would not fit in memory.
        """
        completed = self._rows(observed, features, row_features).dense()
        return completed.reshape(observed.shape) if isinstance(observed, Tensor) else completed

    def predict(
        self,
        observed: Observed | MatrixLike,
        rows: TensorLike,
        cols: TensorLike,
        *,
        features: TensorLike | None = None,
        row_features: TensorLike | None = None,
    ) -> Tensor:
        """The model's value for some entries.

        Args:
            observed: As for `forward`.
            rows: Indices into the rows of `observed`.
            cols: Column indices, which broadcast with `rows`.
            features: As for `forward`.
            row_features: As for `forward`.

        Returns:
            One value for each pair, in the indices' shape.

        Raises:
            InputError: If an index is out of range, or a shape or device does not match.
        """
        return self._rows(observed, features, row_features).entries(rows, cols)

    def predict_std(
        self,
        observed: Observed | MatrixLike,
        rows: TensorLike,
        cols: TensorLike,
        *,
        features: TensorLike | None = None,
        row_features: TensorLike | None = None,
    ) -> Tensor:
        """The standard deviation of a new observation about `predict`, whose arguments it takes.

        It is wider for a row whose own entries scatter more.

        Returns:
            One value for each pair, with no gradient.

        Raises:
            InputError: If the method is not `bayes`.
        """
        if self.covariance is None:
            raise InputError(f"predict_std needs method='bayes', not {self._method.name!r}.")
        with solving(self.center.device):
            return self._rows(observed, features, row_features).deviations(rows, cols)

    def factors(
        self,
        observed: Observed | MatrixLike,
        *,
        features: TensorLike | None = None,
        row_features: TensorLike | None = None,
    ) -> Factors:
        """What `forward` multiplies out, whose arguments it takes.

        Returns:
            These rows' factors and biases, beside the columns'.
        """
        rows = self._rows(observed, features, row_features)
        return rows.model.factors(rows.vectors())

    def objective(
        self,
        observed: Observed | MatrixLike,
        *,
        features: TensorLike | None = None,
        row_features: TensorLike | None = None,
    ) -> Tensor:
        """The separable objective, for any torch optimiser. It takes the arguments of `forward`.

        Returns:
            A scalar: each row's least squared error plus its penalty, summed and divided by nm.
        """
        return self._rows(observed, features, row_features).objective()

    def arguments(self) -> dict[str, Any]:
        options = asdict(self._method)
        tensors = {"features": self.features, "row_features": self.row_features, "ridge": self.ridge}
        sizes = {"n_cols": self.n_cols, "rank": self.rank, "seed": self.seed}
        return {"method": options.pop("name"), **sizes, **tensors, **options, **asdict(self._limits)}

    def extra_repr(self) -> str:
        return f"n_cols={self.n_cols}, rank={self.rank}, method={self._method.name!r}"

    def _batch_dims(self) -> Mapping[str, int]:
        return {"observed": 1} if self.row_features is None else {}

    def _blank(self, observed: Tensor, features: Tensor | None = None, row_features: Tensor | None = None) -> Tensor:
        return observed.new_empty(observed.shape, dtype=real_dtype(observed))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "noise_freedom" not in self._buffers:
            self.register_buffer(
                "noise_freedom", None if self.covariance is None else torch.full_like(self.scale, math.inf)
            )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *options: Any) -> None:
        if self.noise_freedom is not None and (noise := state_dict.get(f"{prefix}noise_variance")) is not None:
            # Format 1 had no such buffer, and gave all rows one spread.
            state_dict.setdefault(f"{prefix}noise_freedom", noise.new_full((), math.inf))
        super()._load_from_state_dict(state_dict, prefix, *options)

    def _rows(
        self, observed: Observed | MatrixLike, features: TensorLike | None, row_features: TensorLike | None
    ) -> FoldedRows:
        observed = with_columns(observed, self.n_cols)
        features = features_for_call("features", self.features, features, self.n_cols, "column")
        row_features = features_for_call("row_features", self.row_features, row_features, observed.shape[0], "row")
        return self._method.fold_in(Parameters.of(self), observed, features, row_features, self.ridge)
