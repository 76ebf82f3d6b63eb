"""Alternating least squares, begun on a sample of the rows.

Minimises |A - UV'|^2 + ridge (|U|^2 + |V|^2) over the observed entries. With features, V = BS. With row features,
U is penalised for its distance from a ridge regression on them, not from zero.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchopt_lab.completion import kernel
from torchopt_lab.completion.model import ColumnModel
from torchopt_lab.completion.problem import Fit, Problem
from torchopt_lab.completion.regression import FeatureBasis
from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.state import checkpointed
from torchopt_lab.linalg.conjugate_gradient import conjugate_gradient
from torchopt_lab.linalg.small_systems import unpack

LARGEST_DIRECT_RANK = 20
"""Above this, a few conjugate-gradient steps are cheaper than forming Gram matrices."""

_GRADIENT_STEPS = 3
"""Conjugate-gradient steps in a half sweep. The next sweep goes on from them, so few are needed."""
_FEATURE_STEPS = 8
"""The same for the features' weights, where the rows are solved exactly."""
_SAMPLE_TOL = 0.01
"""Under this progress in a sweep, the fit leaves its sample for all the rows."""
_RIDGE_DECAY = 0.3
"""A strong first ridge keeps the start from overfitting. It falls by this factor with each sweep."""
_DECAYING_SWEEPS = 8
"""After these it is under 1e-4 of its start, and is dropped."""


@checkpointed()
@dataclass(frozen=True)
class AlsState:
    rows: Tensor
    columns: Tensor
    ridge: Tensor
    residual: Tensor
    """The sum of squared residuals."""
    row_penalty: Tensor
    loss: Tensor
    error: Tensor
    sampled: bool
    exact_rows: bool
    """Whether `rows` minimise the loss given `columns`; conjugate gradients only come close."""
    sweeps: int = 0


class _Stage:
    """The sweeps on one set of rows: the sample, or all."""

    def __init__(self, problem: Problem, biases: bool, share: float) -> None:
        self.problem, self.biases, self.share = problem, biases, share
        self.pattern, self.values, self.reduce = problem.pattern, problem.values, problem.reduce
        self.identity = torch.eye(problem.rank + biases, dtype=self.values.dtype, device=self.values.device)
        # Conjugate gradients hold a residual for each entry.
        self.direct = problem.rank <= LARGEST_DIRECT_RANK or not self.pattern.in_memory
        self.span = self.row_span = None
        if problem.features is not None:
            self.span = FeatureBasis(problem.features, problem.col_counts > 0, centered=False)
        if problem.row_features is not None:
            used = self.pattern.row_counts > 0
            self.row_span = FeatureBasis(problem.row_features, used, centered=True, reduce=self.reduce)

    def design(self, side: Tensor) -> Tensor:
        return kernel.with_ones(side[:, :-1]) if self.biases else side

    def paired(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Two matrices whose product is the prediction."""
        if not self.biases:
            return rows, columns
        return kernel.with_ones(rows), torch.cat([self.design(columns), columns[:, -1:]], 1)

    def row_trend(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The ridge regression of the rows on their features: its intercept, and its coordinates in their basis."""
        span = self.row_span
        assert span is not None
        shrink = (span.squares / (span.squares + 1)).to(rows.dtype)[:, None]
        return self.reduce(rows.sum(0)) / (span.count + 1).to(rows.dtype), shrink * self.reduce(span.basis.T @ rows)

    def prior_mean(self, rows: Tensor) -> Tensor | None:
        if self.row_span is None:
            return None
        intercept, slopes = self.row_trend(rows)
        return (intercept + self.row_span.basis @ slopes) * (self.pattern.row_counts > 0)[:, None]

    def row_scatter(self, rows: Tensor) -> Tensor:
        """The matrix whose trace is the rows' penalty."""
        prior_mean = self.prior_mean(rows)
        if self.row_span is None or prior_mean is None:
            return self.reduce(rows.T @ rows).double()
        intercept, slopes = (part.double() for part in self.row_trend(rows))
        apart = rows - prior_mean
        trend = intercept.outer(intercept) + slopes.T @ (slopes / self.row_span.squares[:, None])
        return self.reduce(apart.T @ apart) + trend

    def solve_rows(self, columns: Tensor, ridge: Tensor, prior_mean: Tensor | None) -> Tensor:
        design = self.design(columns)
        rhs = self.pattern.row_sums(design, self.values)
        if self.biases:
            rhs -= self.pattern.row_sums(design * columns[:, -1:])
        if prior_mean is not None:
            rhs += ridge * prior_mean
        return kernel.solve_rows(self.pattern, kernel.gram_table(design), ridge * self.identity, rhs)

    def improve_rows(self, rows: Tensor, columns: Tensor, ridge: Tensor) -> Tensor:
        prior_mean = self.prior_mean(rows)
        if self.direct:
            return self.solve_rows(columns, ridge, prior_mean)
        pattern, design = self.pattern, self.design(columns)
        residual = pattern.products(*self.paired(rows, columns), self.values)
        descent = pattern.row_sums(design, residual) - ridge * (rows if prior_mean is None else rows - prior_mean)

        def curvature(direction: Tensor) -> Tensor:
            return pattern.row_sums(design, pattern.products(direction, design)) + ridge * direction

        diagonal = pattern.row_sums(design.square()) + ridge + torch.finfo(rows.dtype).tiny
        return rows + conjugate_gradient(curvature, descent, diagonal, _GRADIENT_STEPS, per_row=True)

    def improve_columns(self, rows: Tensor, columns: Tensor, ridge: Tensor) -> Tensor:
        pattern, design, width = self.pattern, self.design(rows), len(self.identity)
        if self.direct:
            grams = self.reduce(kernel.column_grams(pattern, design))
            rhs = pattern.col_sums(design, self.values)
            rhs = self.reduce(rhs - pattern.col_sums(design * rows[:, -1:]) if self.biases else rhs)
            if self.span is None:
                return kernel.solve_grams(grams, ridge * self.identity, rhs)
            matrices = unpack(kernel.batch_last(grams), width)

            def curvature(direction: Tensor) -> Tensor:
                return (matrices * direction.T.contiguous()).sum(1).T + ridge * direction

            descent, diagonal = rhs - curvature(columns), matrices.diagonal()
        else:

            def curvature(direction: Tensor) -> Tensor:
                return self.reduce(pattern.col_sums(design, pattern.products(design, direction))) + ridge * direction

            residual = pattern.products(*self.paired(rows, columns), self.values)
            descent = self.reduce(pattern.col_sums(design, residual)) - ridge * columns
            diagonal = self.reduce(pattern.col_sums(design.square()))
        diagonal = diagonal + ridge + torch.finfo(rows.dtype).tiny
        if self.span is None:
            return columns + conjugate_gradient(curvature, descent, diagonal, _GRADIENT_STEPS, per_row=True)
        basis = self.span.basis
        move = conjugate_gradient(
            lambda direction: basis.T @ curvature(basis @ direction),
            basis.T @ descent,
            basis.square().T @ diagonal,
            _FEATURE_STEPS if self.direct else _GRADIENT_STEPS,
            per_row=False,
        )
        return columns + basis @ move

    def freedom(self, rows: Tensor, columns: Tensor, ridge: Tensor) -> Tensor:
        """Roughly how many numbers the fit is free to choose, given how far the ridge shrinks each."""
        row_counts, col_counts = self.pattern.row_counts.to(rows.dtype), self.problem.col_counts.to(rows.dtype)

        def kept(counts: Tensor, squares: Tensor) -> Tensor:
            curvature = counts.outer(squares / self.problem.totals.entries)
            return (curvature / (curvature + ridge + torch.finfo(rows.dtype).tiny)).sum()

        of_rows = self.reduce(kept(row_counts, col_counts @ self.design(columns).square()))
        of_columns = kept(col_counts, self.reduce(row_counts @ self.design(rows).square()))
        if self.span is not None:
            of_columns = of_columns.clamp(max=len(self.span.squares) * len(self.identity))
        return of_rows + of_columns

    def restrict(self, columns: Tensor) -> Tensor:
        """The nearest columns that the features allow."""
        if self.span is None:
            return columns * (self.problem.col_counts > 0)[:, None]
        return self.span.basis @ (self.span.basis.T @ columns)

    def balance(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The same product with the least penalty. Both sides become orthogonal, which keeps float32 accurate."""
        rank = self.problem.rank
        wide = columns[:, :rank].double()
        jitter = torch.eye(rank, dtype=wide.dtype, device=wide.device)

        def definite(scatter: Tensor) -> Tensor:
            return scatter + jitter * (torch.finfo(rows.dtype).eps * scatter.trace() + 1e-12)

        root = torch.linalg.cholesky_ex(definite(wide.T @ wide)).L
        squares, rotation = torch.linalg.eigh(root.T @ definite(self.row_scatter(rows)[:rank, :rank]) @ root)
        stretch = squares.clamp(min=1e-15 * squares[-1]) ** 0.25
        for_rows, for_columns = self.identity.clone(), self.identity.clone()
        for_rows[:rank, :rank] = root @ (rotation / stretch)
        for_columns[:rank, :rank] = torch.linalg.solve_triangular(root.T, rotation * stretch, upper=True)
        return rows @ for_rows, columns @ for_columns


class AlternatingLeastSquares:
    """With `ridge=None`, the ridge follows the residual: it vanishes on exact data and stays large on noisy data."""

    def __init__(self, problem: Problem, ridge: float | None, biases: bool) -> None:
        mean, spread = problem.mean_and_spread
        self.biases, self.center = biases, mean if biases else 0.0
        self.scale = spread if biases else math.hypot(mean, spread)
        self.spread = spread / self.scale
        self.ridge = None if ridge is None else ridge / self.scale
        # Residuals below this are the rounding of the values themselves.
        self.rounding = 16 * torch.finfo(problem.values.dtype).eps * math.hypot(mean, spread) / spread
        problem = problem.normalised(self.center, self.scale)
        self.full, sample = _Stage(problem, biases, 1.0), problem.sample()
        self.first = self.full if sample is None else _Stage(sample, biases, sample.totals.rows / problem.totals.rows)

    def start(self) -> AlsState:
        stage, problem = self.first, self.first.problem
        totals = problem.totals
        ridge = self._ridge_for(stage, problem.values.new_tensor(self.spread**2 / 3), 0)
        columns = problem.warm_start
        if columns is None:
            columns = problem.leading_singular_vectors(problem.values) * (totals.used_rows * totals.used_cols) ** 0.25
        columns = stage.restrict(torch.nn.functional.pad(columns, (0, int(self.biases))))
        if problem.warm_start is not None:
            ridge = self._ridge_for(stage, self._noise(stage, self._solved(stage, columns, ridge / 10, None)), 0)
        return self._solved(stage, columns, ridge, None)

    def step(self, state: AlsState, budget: Budget) -> AlsState:
        stage, sweeps = self.first if state.sampled else self.full, state.sweeps + 1
        ridge = self._ridge_for(stage, self._noise(stage, state), sweeps)
        if state.sweeps:
            ridge = torch.minimum(ridge, state.ridge)
        rows, columns = stage.balance(state.rows, stage.improve_columns(state.rows, state.columns, ridge))
        new = self._scored(stage, stage.improve_rows(rows, columns, ridge), columns, ridge, stage.direct)
        # Without biases, most of the penalty may belong to the values' mean, and would hide all progress.
        size = new.residual + (new.loss - new.residual) * self.spread
        progress = (state.loss - new.loss).abs() / size.clamp(min=torch.finfo(size.dtype).tiny)
        if self.ridge is not None:
            progress = progress.masked_fill(ridge != state.ridge, math.inf)
        if not state.sampled:
            return replace(new, error=torch.minimum(progress, self._misfit(stage, new)), sweeps=sweeps)
        # The sample fits itself better than it fits the other rows, so it must go further than `tol`.
        if (progress > _SAMPLE_TOL) & (self._misfit(stage, new) > budget.tol / 2):
            unfinished = torch.full_like(new.error, math.inf, device=stage.problem.verdict_device)
            return replace(new, error=unfinished, sweeps=sweeps)
        new = self._leave_sample(new)
        misfit = self._misfit(self.full, new)
        return replace(new, error=misfit, sweeps=sweeps + _DECAYING_SWEEPS)

    def measure(self, state: AlsState) -> Measure:
        stage = self.first if state.sampled else self.full
        return Measure(state.loss * (self.scale**2 / stage.problem.cells), state.error)

    def export(self, state: AlsState) -> Fit:
        stage, problem = self.full, self.full.problem
        if state.sampled:
            state = self._leave_sample(state)
        ridge = state.ridge if self.ridge is None else torch.full_like(state.ridge, self.ridge)
        columns, feature_weights, row_prior = state.columns, None, None
        if stage.span is None:
            columns = problem.fill_unused(columns)
        else:
            assert problem.features is not None
            feature_weights = (stage.span.weights @ (stage.span.basis.T @ columns).double()).to(columns.dtype)
            columns = problem.features @ feature_weights
        # Nearly dependent features give the columns back only roughly, and the rows must fit those of the model.
        if not state.exact_rows or ridge != state.ridge or feature_weights is not None:
            state = self._solved(stage, columns, ridge, stage.prior_mean(state.rows))
        rows = state.rows
        empty_row = problem.reduce(rows.sum(0)) / problem.totals.used_rows
        if stage.row_span is not None:
            intercept, slopes = stage.row_trend(rows)
            weights = stage.row_span.weights @ slopes.double()
            intercept = intercept - stage.row_span.mean @ weights
            row_prior = torch.cat([intercept[None], torch.zeros_like(intercept[None]), weights]).to(rows.dtype)
            empty_row = torch.zeros_like(empty_row)
        center, scale = rows.new_tensor(self.center), rows.new_tensor(self.scale)
        model = ColumnModel(columns, self.biases, center, scale, state.ridge * stage.identity, empty_row)
        if row_prior is not None:
            return Fit(model, feature_weights, row_prior)
        objective = (state.residual + state.ridge * state.row_penalty) * (self.scale**2 / problem.cells)
        rows = rows.addcmul((problem.pattern.row_counts == 0)[:, None], empty_row)
        return Fit(model, feature_weights, rows=rows, objective=objective.to(rows.dtype))

    def _ridge_for(self, stage: _Stage, noise: Tensor, sweeps: int) -> Tensor:
        """The ridge to use while predictions err with the variance `noise`.

        If all the values were noise, this would be the noise matrix's largest singular value, which silences it.
        A given ridge is reached from there in a few sweeps, since sweeps that start under a small one stall.
        """
        totals = stage.problem.totals
        noise_norm = math.sqrt(totals.entries / totals.used_rows) + math.sqrt(totals.entries / totals.used_cols)
        ridge = (noise_norm / self.spread * noise.clamp(max=self.spread**2 / 2)).to(stage.values.dtype)
        if self.ridge is None:
            return ridge
        ceiling = noise_norm * self.spread * _RIDGE_DECAY**sweeps if sweeps < _DECAYING_SWEEPS else 0.0
        return ridge.clamp(max=ceiling).clamp(min=self.ridge * math.sqrt(stage.share))

    def _noise(self, stage: _Stage, state: AlsState) -> Tensor:
        """The error on unseen entries, by generalised cross-validation. The residual alone would reward overfitting."""
        entries, overlap = stage.problem.totals.entries, state.ridge * state.row_penalty
        # Less what the ridge's own shrinkage causes, which would feed a ridge that never falls.
        fitted = (entries - state.residual - 2 * overlap).clamp(min=1e-12)
        residual = (state.residual - overlap**2 / fitted).clamp(min=state.residual / 10)
        residual_freedom = (1 - stage.freedom(state.rows, state.columns, state.ridge) / entries).clamp(min=0.2)
        return residual / entries / residual_freedom**2

    def _misfit(self, stage: _Stage, state: AlsState) -> Tensor:
        """The typical residual as a share of the values' spread; zero once it is only rounding."""
        misfit = (state.residual / stage.problem.totals.entries).sqrt() / self.spread
        return misfit * (misfit > self.rounding)

    def _leave_sample(self, state: AlsState) -> AlsState:
        columns = state.columns.clone()
        columns[:, : self.full.problem.rank] *= self.first.share**-0.25
        ridge = self._ridge_for(self.full, self._noise(self.first, state), _DECAYING_SWEEPS)
        return self._solved(self.full, self.full.restrict(columns), ridge, None)

    def _solved(self, stage: _Stage, columns: Tensor, ridge: Tensor, prior_mean: Tensor | None) -> AlsState:
        return self._scored(stage, stage.solve_rows(columns, ridge, prior_mean), columns, ridge, True)

    def _scored(self, stage: _Stage, rows: Tensor, columns: Tensor, ridge: Tensor, exact_rows: bool) -> AlsState:
        residual = stage.reduce(kernel.squared_residual(stage.pattern, *stage.paired(rows, columns), stage.values))
        row_penalty = stage.row_scatter(rows).trace()
        loss = residual + ridge * (row_penalty + columns.square().sum())
        unfinished = torch.full_like(loss, math.inf)
        return AlsState(
            rows, columns, ridge, residual, row_penalty, loss, unfinished, stage is not self.full, exact_rows
        )
