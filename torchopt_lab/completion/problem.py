"""What a completion method is given, and what it gives back."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchopt_lab.completion.model import ColumnModel
from torchopt_lab.completion.pattern import Pattern
from torchopt_lab.core import randomness
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Solver, State
from torchopt_lab.core.reduce import Reduce, one_process

_SAMPLE_ENTRIES_PER_UNKNOWN = 12
_LEAST_SAMPLE_ENTRIES = 100_000
_LARGEST_SAMPLE_SHARE = 0.4
_POWER_STEPS = 3
_PIECE = 2**18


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

    @cached_property
    def mean_and_spread(self) -> tuple[float, float]:
        """The values' mean and standard deviation. Constant values get a small positive spread."""
        zero = self.values.new_zeros((), dtype=torch.float64)
        mean = self.reduce(sum((piece.sum() for piece in self.values.split(_PIECE)), zero)).item() / self.totals.entries
        squares = sum(((piece - mean).double().square_().sum() for piece in self.values.split(_PIECE)), zero)
        spread = (self.reduce(squares).item() / self.totals.entries) ** 0.5
        if max(abs(mean), spread) > 1e150:
            raise InputError("The values are too large: their squares overflow. Rescale them.")
        return mean, max(spread, 16 * torch.finfo(self.values.dtype).eps * abs(mean)) or 1.0

    def normalised(self, center: float, scale: float) -> "Problem":
        values = (self.values - center).div_(scale) if center else self.values / scale
        return replace(
            self, values=values, warm_start=None if self.warm_start is None else self.warm_start / scale**0.5
        )

    def take_share(self, share: float, *position: int) -> "Problem":
        """A random share of the rows."""
        count, own = self.totals.rows, range(self.first_row, self.first_row + self.pattern.n_rows)
        generator = randomness.stream(self.seed, *position)
        rows = randomness.own_subset(generator, count, max(round(share * count), 1), own, self.pattern.device)
        pattern, entries = self.pattern.take_rows(rows)
        row_features = None if self.row_features is None else self.row_features[rows]
        return replace(self, pattern=pattern, values=self.values.index_select(0, entries), row_features=row_features)

    def sample(self) -> "Problem | None":
        """Enough rows to settle the column factors, or None if that would save little."""
        needed = max(_SAMPLE_ENTRIES_PER_UNKNOWN * self.rank * self.totals.used_cols, _LEAST_SAMPLE_ENTRIES)
        share = needed / max(self.totals.entries, 1)
        if share > _LARGEST_SAMPLE_SHARE or self.warm_start is not None:
            return None
        sample = self.take_share(share, 0, 1)
        return sample if sample.totals.entries else None

    def fill_unused(self, columns: Tensor) -> Tensor:
        """Gives the average column to those that nobody observed."""
        used = (self.col_counts > 0)[:, None]
        return torch.where(used, columns, (columns * used).sum(0) / self.totals.used_cols)

    def leading_directions(self, values: Tensor) -> Tensor:
        """Roughly the leading right singular vectors of the matrix that holds `values` and is zero elsewhere."""
        pattern = self.pattern
        basis = randomness.normal(randomness.stream(self.seed, 0, 0), (pattern.n_cols, self.rank), values)
        for _ in range(_POWER_STEPS):
            basis = _orthonormal(self.reduce(pattern.col_sums(pattern.row_sums(basis, values), values)))
        return basis


def _orthonormal(basis: Tensor) -> Tensor:
    # Through the Gram matrix, which is faster than QR and leaves zeros where no direction is left.
    wide = basis.double()
    squares, rotation = torch.linalg.eigh(wide.T @ wide)
    lengths = torch.where(squares > 1e-14 * squares[-1], squares, torch.inf).sqrt()
    return (wide @ (rotation / lengths)).flip(1).to(basis.dtype)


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


class CompletionSolver(Solver[State], Protocol[State]):
    def export(self, state: State) -> Fit: ...
