"""Variational Bayes for matrix completion: Gaussian posteriors on every row and column, and no ridge to choose.

    a_ij = mean + u_i . v_j + b_i + c_j + noise

Each side's vectors, (u_i, b_i) and (v_j, c_j), have a Gaussian prior that is learned too. Every update maximises the
evidence bound in one group of unknowns, so the bound never falls on full sweeps.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.completion import kernel, widths
from torchopt_lab.completion.model import ColumnModel, design_covariance, offset_covariance
from torchopt_lab.completion.prior import Prior, PriorFamily, Projection
from torchopt_lab.completion.problem import SPREAD_STREAM, Fit, Problem
from torchopt_lab.completion.regression import row_inputs
from torchopt_lab.completion.spread import estimated_freedom
from torchopt_lab.core.launches import HOST, is_host, moved_together
from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.reduce import together
from torchopt_lab.core.state import checkpointed
from torchopt_lab.linalg.small_systems import invert_by_cholesky_, invert_positive_, pack, unpack

_WARM_UP_SWEEPS = 3
"""Sweeps before the priors and the noise are learnt."""
_WARM_UP_NOISE = 0.02
"""Of the values' variance. It is low because weak factors that start under the noise never recover."""
_SAMPLE_TOL = 0.005
"""Under this progress in a sweep, the fit leaves its sample for all the rows."""
_WIDENING_TOL = 3e-4
"""Under this progress in a sweep, the factors that will not survive have shown it."""
_SPREAD_ENTRIES = 200_000
"""Enough to tell how much the rows differ in their spread."""
_TABLE_DENSITY = 0.2
"""In sparser data a row's prior follows its count, as keen raters are harsher. In a table the count tells which cells
are missing, so that no entry could check the prior's shift in them, and it would bias their fills."""
_BIAS_PASSES = 8
"""Alternating passes over columns and rows, for the first biases."""


@checkpointed()
@dataclass(frozen=True)
class BayesState:
    """The rows' posteriors are not kept: each sweep finds them from the columns'."""

    columns: Tensor
    covariance: Tensor
    row_prior: Prior
    col_prior: Prior
    noise: Tensor
    loss: Tensor
    """Minus the evidence bound, per entry."""
    error: Tensor
    sweeps: int
    sweeps_at_floor: int
    sampled: bool
    widest: int = 0
    """The most factors that it had when it dropped some."""
    widened_at: int = 0


class _Posterior(NamedTuple):
    means: Tensor
    covariance: Tensor
    log_det_precision: Tensor


class _RowSums(NamedTuple):
    """What one pass over the rows leaves for the columns, with z_i = (u_i, 1) and t_ij = a_ij - b_i."""

    grams: Tensor
    """The sums of E[z z']."""
    rhs: Tensor
    """The sums of E[z t]."""
    squares: Tensor
    """The sums of E[t^2]."""
    means: Projection
    moment: Tensor
    """The sum of the means' outer products."""
    covariance: Tensor
    log_det_precision: Tensor


class _Side(NamedTuple):
    """All that a side's prior needs to know of its posteriors, in the order that `PriorFamily.divergence` takes."""

    means: Projection
    covariance: Tensor
    log_det_precision: Tensor


class _Summary(NamedTuple):
    """What a sweep leaves for the host, which finishes the step."""

    rows: _Side
    columns: _Side
    squared_error: Tensor
    row_moment: Tensor
    col_moment: Tensor
    row_prior: Prior
    col_prior: Prior
    noise: Tensor
    loss: Tensor


def _posterior(grams: Tensor, rhs: Tensor, precision: Tensor) -> _Posterior:
    parts = []
    height = kernel.block_height(len(precision), rhs.device)
    for block_grams, block_rhs in zip(grams.split(height), rhs.split(height), strict=True):
        parts.append(_block_posterior(kernel.systems(block_grams, precision), block_rhs))
    means, covariance, log_dets = zip(*parts, strict=True)
    return _Posterior(_joined(means), _joined(covariance, 1), _joined(log_dets))


def _block_posterior(matrices: Tensor, rhs: Tensor) -> _Posterior:
    if not is_host(rhs.device):
        inverses, log_det = invert_by_cholesky_(matrices)
        return _Posterior((inverses @ rhs[..., None])[..., 0], pack(inverses.permute(1, 2, 0)), log_det)
    log_det = invert_positive_(matrices)
    covariance = pack(matrices)
    return _Posterior(matrices.mul_(rhs.T.contiguous()).sum(1).T, covariance, log_det)


def _joined(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    return parts[0].contiguous() if len(parts) == 1 else torch.cat(list(parts), dim)


def _moments(means: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For vectors (v, c) and z = (v, 1): E[z], the packed E[z z'], and E[z c]."""
    width = means.shape[1]
    design = kernel.with_ones(means[:, :-1])
    second = kernel.packed_products(design).add_(design_covariance(covariance, width))
    return design, second, design * means[:, -1:] + offset_covariance(covariance, width).T


class _Stage:
    """The sweeps on one set of rows: the sample, or all."""

    def __init__(self, problem: Problem, by_row_count: bool) -> None:
        self.problem, pattern = problem, problem.pattern
        self.row_family = PriorFamily(
            pattern.row_counts, problem.row_features, problem.values, problem.reduce, by_count=by_row_count
        )
        self.col_family = PriorFamily(problem.col_counts, problem.features, problem.values)
        self.used_rows, self.used_cols = (
            own.used.to(problem.values.dtype) for own in (self.row_family, self.col_family)
        )
        self.host_col_counts = problem.col_counts.to(HOST)
        self.squares = pattern.col_sums(problem.values.new_ones(pattern.n_rows, 1), problem.values.square())[:, 0]

    def sweep_rows(self, state: BayesState) -> _RowSums:
        problem, width = self.problem, state.columns.shape[1]
        precision, weights = state.row_prior.precision.to(state.noise.dtype), state.noise.reciprocal()[:, None]
        design, second, with_offset = _moments(state.columns, state.covariance)
        table, design, with_offset = kernel.as_table(second * weights.T), design * weights, with_offset * weights
        prior_term = self.row_family.means(state.row_prior) @ precision
        means, totals = [], None
        for rows, entries, stripe in problem.pattern.blocks(kernel.table_height(problem.pattern, width)):
            values = problem.values[entries]
            rhs = prior_term[rows] + stripe.row_sums(design, values) - stripe.row_sums(with_offset)
            own = _posterior(stripe.row_sums(table), rhs, precision)
            own_design, own_second, with_bias = _moments(own.means, own.covariance)
            bias = own.means[:, -1:]
            weighted = stripe.col_sums(torch.cat([own_design, bias], 1), values)
            plain = stripe.col_sums(torch.cat([with_bias, bias.square() + own.covariance[-1:].T], 1))
            used = self.used_rows[rows]
            sums = [
                stripe.col_sums(kernel.as_table(own_second)),
                weighted[:, :width] - plain[:, :width],
                plain[:, width] - 2 * weighted[:, width],
                (own.covariance @ used).double(),
                (own.log_det_precision * used).sum(dtype=torch.float64),
            ]
            totals = sums if totals is None else [total.add_(part) for total, part in zip(totals, sums, strict=True)]
            means.append(own.means)
        assert totals is not None
        totals[2].add_(self.squares)
        factors = _joined(means)
        grams, rhs, squares, moment = together(problem.reduce, *totals[:3], factors.T @ factors)
        covariance, log_det = together(problem.reduce, *totals[3:])
        projected = self.row_family.project(factors)
        return _RowSums(grams, rhs, squares, projected, moment, unpack(covariance, width), log_det)


class VariationalBayes:
    """`noise_per_column` gives each column its own noise level, which suits tables; ratings share one.

    The prior mean follows a column's count. An empty column counts as rare, or under `cold_start` as typical.
    """

    def __init__(self, problem: Problem, noise_per_column: bool, cold_start: bool = False) -> None:
        self.center, self.scale = problem.mean_and_spread
        self.noise_per_column, self.cold_start = noise_per_column, cold_start
        problem = problem.normalised(self.center, self.scale)
        totals = problem.totals
        by_row_count = totals.entries < _TABLE_DENSITY * totals.used_rows * totals.used_cols
        self.full, sample = _Stage(problem, by_row_count), problem.sample()
        self.first = self.full if sample is None else _Stage(sample, by_row_count)
        self.offsets, self.unbiased, self.variance = _without_biases(self.first.problem)

    def start(self) -> BayesState:
        problem, values = self.first.problem, self.first.problem.values
        rank, n_cols, factors = widths.first_width(self.full.problem), problem.pattern.n_cols, problem.warm_start
        width, factors = rank + 1, problem.leading_singular_vectors(self.unbiased, rank) if factors is None else factors
        size = (factors.square().sum() / (problem.totals.used_cols * self.variance)).sqrt()
        factors = factors / size.clamp(min=torch.finfo(values.dtype).tiny)
        variances = torch.ones(width, dtype=torch.float64, device=values.device)
        row_prior = self.first.row_family.initial(variances)
        col_prior = self.first.col_family.initial(
            torch.cat([variances[:rank] * self.variance / rank, variances[rank:]])
        )
        covariance = values.new_zeros(width * (width + 1) // 2, n_cols)
        noise, unknown = values.new_full((n_cols,), _WARM_UP_NOISE * self.variance), variances[0] * math.inf
        columns, sampled = torch.cat([factors, self.offsets], 1), self.first is not self.full
        return BayesState(columns, covariance, row_prior, col_prior, noise, unknown, unknown, 0, 0, sampled)

    def step(self, state: BayesState, budget: Budget) -> BayesState:
        stage = self.first if state.sampled else self.full
        problem, dtype, width = stage.problem, state.noise.dtype, state.columns.shape[1]
        own, summary = self._sweep(stage, state)

        row_prior, col_prior, noise = summary.row_prior, summary.col_prior, summary.noise
        rows, columns, squared_error = summary.rows, summary.columns, summary.squared_error
        # The squared error is a difference of sums, so it cannot be resolved below their rounding.
        floor = max(budget.tol**2 * self.variance, 16 * torch.finfo(dtype).eps)
        if state.sweeps >= _WARM_UP_SWEEPS:
            row_prior = stage.row_family.refit(row_prior, rows.means, rows.covariance)
            col_prior = stage.col_family.refit(col_prior, columns.means, columns.covariance)
            noise = self._noise(squared_error, stage).clamp(min=floor).to(dtype)

        misfit = (squared_error / noise + stage.host_col_counts * (2 * math.pi * noise).log()).sum() / 2
        loss = (
            misfit + stage.row_family.divergence(row_prior, *rows) + stage.col_family.divergence(col_prior, *columns)
        ) / problem.totals.entries
        at_floor = state.sweeps_at_floor + 1 if (noise * (stage.host_col_counts > 0)).max() <= floor * 1.001 else 0
        error = (summary.loss - loss).abs() * (at_floor < 2)

        turn = None
        if state.sweeps > _WARM_UP_SWEEPS:
            turn = _alignment(summary.row_moment / problem.totals.used_rows, summary.col_moment)
            for_rows = torch.linalg.inv_ex(turn).inverse.T
            row_prior, col_prior = row_prior.transformed(for_rows, turn), col_prior.transformed(turn, for_rows)
        if not is_host(device := own.means.device):
            row_prior, col_prior, noise, loss, turn = moved_together((row_prior, col_prior, noise, loss, turn), device)
        means, covariance = (own.means, own.covariance) if turn is None else _turned(own, turn.to(dtype))
        unfinished, sweeps = torch.full_like(error, math.inf, device=problem.verdict_device), state.sweeps + 1
        new = replace(
            state,
            columns=means,
            covariance=covariance,
            row_prior=row_prior,
            col_prior=col_prior,
            noise=noise,
            loss=loss,
            error=unfinished,
            sweeps=sweeps,
            sweeps_at_floor=at_floor,
        )
        if state.sweeps <= _WARM_UP_SWEEPS:
            return new
        if sweeps <= state.widened_at + widths.SETTLING_SWEEPS:
            return new
        if (narrower := widths.narrowed(new, problem.col_counts)) is not None:
            return narrower
        may_widen = width <= problem.rank and error <= max(_WIDENING_TOL, budget.tol)
        if may_widen and (wider := widths.widened(new, problem)) is not None:
            return wider
        if not state.sampled:
            return replace(new, error=error.to(problem.verdict_device))
        return self._leave_sample(new) if error <= _SAMPLE_TOL else new

    def measure(self, state: BayesState) -> Measure:
        return Measure(state.loss + math.log(self.scale), state.error)

    def export(self, state: BayesState) -> Fit:
        if state.sampled:
            state = self._leave_sample(state)
        problem, dtype = self.full.problem, state.noise.dtype
        # A column that nobody observed is exactly what the prior says, which has moved since its last update.
        used, family = problem.col_counts > 0, self.full.col_family
        expected = family.typical_means(state.col_prior) if self.cold_start else family.means(state.col_prior)
        columns = torch.where(used[:, None], state.columns, expected)
        prior_covariance = pack(torch.linalg.inv_ex(state.col_prior.precision).inverse[..., None]).to(dtype)
        state = replace(state, columns=columns, covariance=torch.where(used, state.covariance, prior_covariance))
        freedom, state = self._noise_freedom(state), widths.padded(state, problem.rank)
        units = {"center": columns.new_tensor(self.center), "scale": columns.new_tensor(self.scale)}
        model = replace(_normalised_model(state), **units, noise_freedom=freedom)  # type: ignore[arg-type]
        feature_weights = None if problem.features is None else state.col_prior.weights[2:].to(dtype)
        row_prior, count_range = state.row_prior.weights.to(dtype), self.full.row_family.count_range
        return Fit(model, feature_weights, row_prior, count_range, free_columns=True)

    def _sweep(self, stage: _Stage, state: BayesState) -> tuple[_Posterior, _Summary]:
        """The columns' new posteriors, and a summary on the host."""
        rows, used = stage.sweep_rows(state), stage.used_cols
        precision, weights = state.col_prior.precision.to(used.dtype), state.noise.reciprocal()[:, None]
        rhs = rows.rhs * weights + stage.col_family.means(state.col_prior) @ precision
        own = _posterior(rows.grams * weights, rhs, precision)
        covariance, means = unpack((own.covariance @ used).double(), len(precision)), own.means * used[:, None]
        log_det = (own.log_det_precision * used).sum(dtype=torch.float64)
        summary = _Summary(
            _Side(rows.means, rows.covariance, rows.log_det_precision),
            _Side(stage.col_family.project(own.means), covariance, log_det),
            self._squared_error(rows, own),
            rows.moment + rows.covariance,
            means.T @ means + covariance,
            state.row_prior,
            state.col_prior,
            state.noise,
            state.loss,
        )
        return own, summary if is_host(used.device) else moved_together(summary, HOST)

    def _noise_freedom(self, state: BayesState) -> Tensor:
        problem, model = self.full.problem, _normalised_model(state)
        if problem.totals.entries > _SPREAD_ENTRIES or not problem.pattern.in_memory:
            problem = problem.random_rows(min(_SPREAD_ENTRIES / problem.totals.entries, 1.0), 0, SPREAD_STREAM)
        pattern, values = problem.pattern, problem.values
        inputs = row_inputs(pattern.row_counts, self.full.row_family.count_range, problem.row_features)
        rows = model.rows(pattern, values, inputs @ state.row_prior.weights.to(values.dtype))
        return estimated_freedom(model, pattern, values, rows, problem.reduce)

    def _leave_sample(self, state: BayesState) -> BayesState:
        # Column counts grow with the rows, which moves the intercept of their prior.
        growth = math.log(self.full.problem.totals.entries / self.first.problem.totals.entries)
        weights = state.col_prior.weights.clone()
        weights[0] -= growth * weights[1]
        return replace(state, col_prior=replace(state.col_prior, weights=weights), sampled=False)

    def _noise(self, squared_error: Tensor, stage: _Stage) -> Tensor:
        shared, counts = squared_error.sum() / stage.problem.totals.entries, stage.host_col_counts
        if not self.noise_per_column:
            return shared.expand_as(squared_error)
        return torch.where(counts > 0, squared_error / counts, shared)

    @staticmethod
    def _squared_error(rows: _RowSums, columns: _Posterior) -> Tensor:
        """The expected squared residual of each column."""
        width = columns.means.shape[1]
        second = kernel.packed_products(columns.means).add_(columns.covariance)
        both_halves = pack(2 - torch.eye(width, dtype=second.dtype, device=second.device)[..., None])
        quadratic = both_halves[:, 0] @ second.mul_(kernel.batch_last(rows.grams)[: len(second)])
        return rows.squares.double() - 2 * (rows.rhs * columns.means).sum(1) + quadratic


def _normalised_model(state: BayesState) -> ColumnModel:
    columns, precision = state.columns, state.row_prior.precision.to(state.noise.dtype) * state.noise.mean()
    zero, empty_row = columns.new_zeros(()), columns.new_zeros(columns.shape[1])
    return ColumnModel(columns, True, zero, zero + 1, precision, empty_row, state.covariance, state.noise)


def _without_biases(problem: Problem) -> tuple[Tensor, Tensor, float]:
    """Column biases, the values less all biases, and the share of the variance that is then left for the factors.

    Factors die if they start under a noise level that is measured against large biases.
    """
    pattern, rest, left = problem.pattern, problem.values, 1.0
    offsets, rows = rest.new_zeros(pattern.n_cols, 1), pattern.entry_rows()
    row_counts, col_counts = pattern.row_counts.to(rest.dtype), problem.col_counts[:, None].to(rest.dtype)
    for _ in range(_BIAS_PASSES):
        shift = problem.reduce(pattern.col_sums(rest.new_ones(pattern.n_rows, 1), rest)) / (col_counts + left)
        offsets, rest = offsets + shift, rest - shift[:, 0].index_select(0, pattern.cols)
        means = pattern.row_sums(torch.ones_like(offsets), rest)[:, 0] / (row_counts + left)
        level = rest - means.index_select(0, rows)
        before, left = left, max(problem.reduce(level.square().sum()).item() / problem.totals.entries, 1e-12)
        if left > before / 4:
            break
        rest = level
    return offsets, rest, min(4 * left, 1.0)


def _alignment(row_moment: Tensor, col_moment: Tensor) -> Tensor:
    """The matrix that takes the columns to the basis where row factors are white and column factors orthogonal.

    The bound does not change. Factors that shrink away then lie along axes, where float32 can follow them.
    """
    root = torch.linalg.cholesky_ex(row_moment[:-1, :-1]).L
    turn = torch.eye(len(row_moment), dtype=root.dtype, device=root.device)
    turn[:-1, :-1] = root @ torch.linalg.eigh(root.T @ col_moment[:-1, :-1] @ root).eigenvectors.flip(1)
    return turn


def _turned(columns: _Posterior, turn: Tensor) -> tuple[Tensor, Tensor]:
    """The means and covariances of x @ turn."""
    width = len(turn)
    half_turned = (turn.T @ unpack(columns.covariance, width).flatten(1)).view(width, width, -1)
    return columns.means @ turn, pack(turn.T @ half_turned)
