"""The completion problem: its data and their checks, its objective, and what a method gives back.

A is n x m and known only on its observed entries. We seek U (n x k) and V (m x k) with UV' close to A there. Given V,
each row of U is a ridge regression of its own, so U can be eliminated, which leaves `separable_objective`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchopt_lab.completion.gradient import SeparableObjective
from torchopt_lab.completion.model import ColumnModel, Factors
from torchopt_lab.completion.observed import Observed, as_observed, pattern_of
from torchopt_lab.completion.pattern import Pattern
from torchopt_lab.core import checks, randomness
from torchopt_lab.core.autograd import product
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.launches import HOST
from torchopt_lab.core.loop import Solver, State
from torchopt_lab.core.precision import full_precision, solving, working_dtype
from torchopt_lab.core.reduce import Reduce, one_process
from torchopt_lab.core.types import MatrixLike, TensorLike

START_STREAM, SAMPLE_STREAM, STEP_ROWS_STREAM, STEP_ENTRIES_STREAM, PARAMETER_STREAM = range(5)
WIDENING_STREAM, SPREAD_STREAM = range(5, 7)
"""Each use of randomness draws from a stream of its own, so that none shifts another."""
ROUNDING_UNITS = 16
"""A difference under this many machine epsilons of the values is taken to be rounding."""

_SAMPLE_ENTRIES_PER_UNKNOWN = 12
"""A sample must overdetermine the rank * m column factors several times, or it would fit only itself."""
_LEAST_SAMPLE_ENTRIES = 100_000
"""Sweeps over fewer entries are cheap already, so no sample is smaller."""
_LARGEST_SAMPLE_FRACTION = 0.4
"""A larger sample would save too little to repay the full sweeps that must follow it."""
_POWER_STEPS = 3
"""The singular vectors are only a start, so a few steps of subspace iteration do."""
_PIECE = 2**18
"""Values are summed this many at a time, so that streamed ones are never held whole."""
_LARGEST_VALUE = 1e150
"""Sums of many such squares still fit in float64."""
_NEGLIGIBLE_EIGENVALUE = 1e-14
"""Relative to the largest: near the rounding of a Gram matrix in float64."""


class Totals(NamedTuple):
    """Counts over all processes."""

    rows: int
    used_rows: int
    used_cols: int
    entries: int


@dataclass(frozen=True)
class Problem:
    """This process's rows, and what all processes share."""

    pattern: Pattern
    values: Tensor
    rank: int
    features: Tensor | None = None
    row_features: Tensor | None = None
    warm_start: Tensor | None = None
    """Column factors to start from, in the values' units."""
    seed: int = 0
    reduce: Reduce = one_process
    first_row: int = 0
    """How many rows earlier processes hold, so that samples do not depend on the split."""

    @cached_property
    def col_counts(self) -> Tensor:
        return self.reduce(self.pattern.col_counts)

    @cached_property
    def totals(self) -> Totals:
        own = torch.tensor([self.pattern.n_rows, 0, self.pattern.size], device=self.pattern.device)
        own[1] = self.pattern.row_counts.count_nonzero()
        rows, used_rows, entries = self.reduce(own).tolist()
        return Totals(rows, used_rows, int(self.col_counts.count_nonzero()), entries)

    @property
    def cells(self) -> int:
        """The nm that divides every objective."""
        return self.totals.rows * self.pattern.n_cols

    @property
    def verdict_device(self) -> torch.device:
        """Where to keep an error that the host already knows. The loop reads it there without a wait, but it can
        sum only a device's tensors over processes."""
        return HOST if self.reduce is one_process else self.pattern.device

    @cached_property
    def mean_and_spread(self) -> tuple[float, float]:
        """The values' mean and standard deviation. Constant values get a small positive spread."""
        zero = self.values.new_zeros((), dtype=torch.float64)
        total = sum((piece.sum() for piece in self.values.split(_PIECE)), zero)
        mean = self.reduce(total).item() / self.totals.entries
        squares = sum(((piece - mean).double().square_().sum() for piece in self.values.split(_PIECE)), zero)
        spread = (self.reduce(squares).item() / self.totals.entries) ** 0.5
        if max(abs(mean), spread) > _LARGEST_VALUE:
            raise InputError("The values are too large: their squares overflow. Rescale them.")
        return mean, max(spread, ROUNDING_UNITS * torch.finfo(self.values.dtype).eps * abs(mean)) or 1.0

    def normalised(self, center: float, scale: float) -> "Problem":
        """With the values (a - center) / scale. Each side's factors take the square root of the scale."""
        values = (self.values - center).div_(scale) if center else self.values / scale
        return replace(
            self, values=values, warm_start=None if self.warm_start is None else self.warm_start / scale**0.5
        )

    def random_rows(self, fraction: float, *position: int) -> "Problem":
        """A random fraction of the rows, drawn from the stream at `position`."""
        count, own = self.totals.rows, range(self.first_row, self.first_row + self.pattern.n_rows)
        generator = randomness.stream(self.seed, *position)
        rows = randomness.own_subset(generator, count, max(round(fraction * count), 1), own, self.pattern.device)
        pattern, entries = self.pattern.take_rows(rows)
        row_features = None if self.row_features is None else self.row_features[rows]
        return replace(self, pattern=pattern, values=self.values.index_select(0, entries), row_features=row_features)

    def sample(self) -> "Problem | None":
        """Enough rows to settle the column factors, or None if that would save little."""
        needed = max(_SAMPLE_ENTRIES_PER_UNKNOWN * self.rank * self.totals.used_cols, _LEAST_SAMPLE_ENTRIES)
        fraction = needed / max(self.totals.entries, 1)
        if fraction > _LARGEST_SAMPLE_FRACTION or self.warm_start is not None:
            return None
        sample = self.random_rows(fraction, 0, SAMPLE_STREAM)
        return sample if sample.totals.entries else None

    def fill_unused(self, columns: Tensor) -> Tensor:
        """Gives the average column to those that nobody observed."""
        used = (self.col_counts > 0)[:, None]
        return torch.where(used, columns, (columns * used).sum(0) / self.totals.used_cols)

    def leading_singular_vectors(self, values: Tensor, count: int | None = None) -> Tensor:
        """Roughly the leading right singular vectors of the matrix that holds `values` and is zero elsewhere."""
        pattern, count = self.pattern, count or self.rank
        basis = randomness.normal(randomness.stream(self.seed, 0, START_STREAM), (pattern.n_cols, count), values)
        for _ in range(_POWER_STEPS):
            basis = _orthonormal(self.reduce(pattern.col_sums(pattern.row_sums(basis, values), values)))
        return basis


def _orthonormal(basis: Tensor) -> Tensor:
    # Through the Gram matrix, which is faster than QR and leaves zeros where no direction is left.
    precise = basis.double()
    eigenvalues, eigenvectors = torch.linalg.eigh(precise.T @ precise)
    lengths = torch.where(eigenvalues > _NEGLIGIBLE_EIGENVALUE * eigenvalues[-1], eigenvalues, torch.inf).sqrt()
    return (precise @ (eigenvectors / lengths)).flip(1).to(basis.dtype)


def read_problem(
    pattern: Pattern,
    values: Tensor,
    rank: int,
    seed: int,
    features: TensorLike | None = None,
    row_features: TensorLike | None = None,
    warm_start: Factors | TensorLike | None = None,
    *,
    reduce: Reduce = one_process,
    first_row: int = 0,
) -> Problem:
    """All the rows or one process's, in memory or streamed, cut from their graph and in one working dtype."""
    dtype, device = working_dtype(values), values.device

    def working(name: str, matrix: TensorLike | None) -> Tensor | None:
        if matrix is None:
            return None
        converted = checks.as_tensor(name, matrix).detach().to(device, dtype)
        checks.check_finite(name, converted)
        return converted

    with solving(device):
        if warm_start is not None:
            factors = warm_start.cols if isinstance(warm_start, Factors) else warm_start
            warm_start = feature_matrix("warm_start", factors, pattern.n_cols, "column", rank)
            if not warm_start.any():
                raise InputError("warm_start is all zeros, from which no method can move. Leave it out.")
        problem = Problem(
            pattern,
            values.detach().to(dtype) if pattern.in_memory else values,
            rank,
            working("features", features),
            working("row_features", row_features),
            working("warm_start", warm_start),
            seed,
            reduce,
            first_row,
        )
        if not pattern.in_memory and problem.sample() is None:
            # Too few entries to sample, and so hardly more of them than the model has numbers: read them all in.
            return problem.random_rows(1.0, 0)
        return problem


def feature_matrix(
    name: str, value: TensorLike, rows: int | None = None, per: str = "row", cols: int | None = None
) -> Tensor:
    """A finite matrix with one row `per` row or column of the observed matrix."""
    matrix = checks.real_tensor(name, value, ndim=2)
    if rows is not None and len(matrix) != rows:
        raise InputError(f"{name} needs one row for each {per} of the matrix ({rows}), but has {len(matrix)}.")
    if matrix.shape[1] == 0 or (cols is not None and matrix.shape[1] != cols):
        raise InputError(f"{name} needs {cols or 'one or more'} columns, but has {matrix.shape[1]}.")
    return matrix


def features_for_call(name: str, held: Tensor | None, given: TensorLike | None, count: int, per: str) -> Tensor | None:
    """The features `given` to one call, checked against those that the model holds, which are the default."""
    if held is None:
        if given is not None:
            raise InputError(f"{name} was given, but the model has none. Pass them to its constructor too.")
        return None
    if given is None and per == "row" and len(held) != count:
        raise InputError(
            f"observed has {count} rows, but the model holds {name} for {len(held)}. Pass {name}= for these rows."
        )
    return feature_matrix(name, held if given is None else given, count, per, held.shape[1])


def separable_objective(
    observed: Observed | MatrixLike, factors: TensorLike, ridge: float | Tensor, features: TensorLike | None = None
) -> Tensor:
    """`c(S) = (1/nm) sum_i min_u |a_i - V_i u|^2 + ridge |u|^2`, from chapter 2 of Li's thesis.

    `a_i` is what row i observes, and `V_i` the matching rows of `V = features @ S`.

    Args:
        observed: An `Observed`, a sparse matrix, or dense rows with NaN where values are missing.
        factors: S, of shape (p, k). Without features it is V itself, of shape (m, k).
        ridge: The penalty on each row's factors.
        features: (m, p), one row for each column.

    Returns:
        A scalar. Its gradient, by the envelope theorem, reaches the values, `factors`, `features` and `ridge`.

    Raises:
        InputError: If shapes or devices differ, or a number is not finite.

    Examples:
        >>> matrix = torch.tensor([[1.0, 2.0], [2.0, float("nan")]])
        >>> separable_objective(matrix, torch.ones(2, 1), ridge=1.0)
        tensor(1.)
    """
    observed = as_observed(observed)
    factors = checks.real_tensor("factors", factors, ndim=2)
    features = None if features is None else checks.real_tensor("features", features, ndim=2)
    checks.same_device(observed=observed.values, factors=factors, features=features)
    n_rows, n_cols = observed.shape
    if features is None and len(factors) != n_cols:
        raise InputError(f"factors has {len(factors)} rows, but observed has {n_cols} columns; these must match.")
    if features is not None and features.shape != (n_cols, len(factors)):
        raise InputError(f"features must have shape {(n_cols, len(factors))}, not {tuple(features.shape)}.")
    checks.whole_number("the number of columns of factors", factors.shape[1], 1)
    dtype, device = working_dtype(observed.values, factors), factors.device
    with full_precision(device):
        design = factors.to(dtype) if features is None else product(features.to(dtype), factors.to(dtype))
        precision = checks.penalty("ridge", ridge) * torch.eye(factors.shape[1], dtype=dtype, device=device)
        total = SeparableObjective.apply(design, observed.values.to(dtype), precision, None, pattern_of(observed), None)
    return total / (max(n_rows, 1) * n_cols)


class Fit(NamedTuple):
    """A fitted model. Its columns are `free + features @ feature_weights`, where either term may be absent."""

    model: ColumnModel
    feature_weights: Tensor | None = None
    row_prior: Tensor | None = None
    """Maps `row_inputs` to a row's prior mean."""
    count_range: Tensor | None = None
    rows: Tensor | None = None
    """The rows' vectors and the separable objective, if the method has them already."""
    objective: Tensor | None = None
    free_columns: bool = False
    """Whether a column may depart from what its features predict."""


class CompletionSolver(Solver[State], Protocol[State]):
    def export(self, state: State) -> Fit:
        """The model that any state stands for, on all the rows."""
        ...
