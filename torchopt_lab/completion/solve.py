"""Choosing a completion method, and running it to a result."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchopt_lab.completion import sphere
from torchopt_lab.completion.als import AlternatingLeastSquares
from torchopt_lab.completion.bayes import VariationalBayes
from torchopt_lab.completion.model import Factors
from torchopt_lab.completion.problem import CompletionSolver, Problem
from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.result import Result

METHODS = ("bayes", "als", "fastimpute", "projimpute")
MAX_RANK = 1000
_SWEEPS = 500


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CompletionResult(Result[Factors]):
    """A `Result` that also flags the rows and columns with no entries, whose predictions are a fallback."""

    empty_rows: Tensor
    empty_cols: Tensor


@dataclass(frozen=True)
class Method:
    """A method and its own options, checked."""

    name: str
    biases: bool
    noise: str
    angle: float
    angle_decay: float
    cold_start: bool = False

    def __post_init__(self) -> None:
        checks.one_of("method", self.name, METHODS)
        checks.one_of("noise", self.noise, ("shared", "per_column"))
        if self.name != "als" and self.biases != (self.name == "bayes"):
            raise InputError(f"method={self.name!r} cannot take biases={self.biases}. Only 'als' offers the choice.")
        if self.name != "bayes" and self.noise != "shared":
            raise InputError(f"noise={self.noise!r} needs method='bayes', not {self.name!r}.")
        if self.name != "bayes" and self.cold_start:
            raise InputError(f"cold_start needs method='bayes'; {self.name!r} never takes an empty column as rare.")
        if not self.on_sphere and (self.angle, self.angle_decay) != (sphere.PUBLISHED_ANGLE, 1.0):
            raise InputError(f"angle and angle_decay belong to 'fastimpute' and 'projimpute', not {self.name!r}.")
        if self.angle_decay > 1:
            raise InputError(f"angle_decay must be at most 1, not {self.angle_decay}.")

    @property
    def on_sphere(self) -> bool:
        return self.name in ("fastimpute", "projimpute")

    @property
    def default_max_iter(self) -> int:
        return sphere.PUBLISHED_STEPS if self.on_sphere else _SWEEPS

    def check_memory(self, n_cols: int, rank: int) -> None:
        """Before the rows are known, and at best in float32."""
        size = 4 * self._column_numbers(n_cols, rank)
        checks.check_memory(f"rank {rank} on {n_cols:,} columns", size, "Lower the rank.")

    def _column_numbers(self, n_cols: int, rank: int) -> int:
        """Every method holds a few tables with the products of each column's factors."""
        return (10 if self.name == "bayes" else 3) * n_cols * rank**2 // 2

    def _check_fit_memory(self, problem: Problem) -> None:
        pattern, rank = problem.pattern, problem.rank
        numbers = self._column_numbers(pattern.n_cols, rank) + 4 * pattern.n_rows * rank
        if self.name == "bayes" and pattern.in_memory:
            numbers += 2 * min(pattern.stripe_height, pattern.n_rows) * rank**2
        size = problem.values.dtype.itemsize * numbers
        if not self.on_sphere:
            sides = [side for side in (problem.features, problem.row_features) if side is not None]
            size += sum(24 * side.shape[1] * sum(side.shape) for side in sides)
        what = f"rank {rank} on {pattern.n_rows:,} x {pattern.n_cols:,}"
        checks.check_memory(what, size, "Lower the rank, or use fewer features.")

    def solver(self, problem: Problem, ridge: float | None) -> CompletionSolver[Any]:
        self._check_fit_memory(problem)
        if problem.totals.entries == 0:
            raise InputError("observed has no entries, so there is nothing to fit.")
        if self.name == "bayes":
            return VariationalBayes(problem, self.noise == "per_column", self.cold_start)
        if problem.features is not None and not problem.features[problem.col_counts > 0].any():
            raise InputError(f"features is zero on every observed column, so {self.name!r} could only predict zero.")
        if self.name == "als":
            return AlternatingLeastSquares(problem, ridge, self.biases)
        ridge = sphere.PUBLISHED_RIDGE if ridge is None else ridge
        return sphere.SphereDescent(problem, ridge, self.angle, self.angle_decay, sampled=self.name == "fastimpute")
