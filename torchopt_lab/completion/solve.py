"""The entry to matrix completion: checked settings, and the one fit that the layer and the trainer share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt_lab.completion import kernel, sphere
from torchopt_lab.completion.als import AlternatingLeastSquares
from torchopt_lab.completion.bayes import VariationalBayes
from torchopt_lab.completion.implicit import CONFIDENCE, ImplicitLeastSquares
from torchopt_lab.completion.model import Factors
from torchopt_lab.completion.observed import Observed
from torchopt_lab.completion.parameters import Parameters, fitted_parameters, random_parameters
from torchopt_lab.completion.pattern import BLOCK_ROWS
from torchopt_lab.completion.problem import CompletionSolver, Fit, Problem
from torchopt_lab.completion.rows import FoldedRows
from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import build_result
from torchopt_lab.core.launches import is_host, moved_together
from torchopt_lab.core.loop import Budget, Limits, Run
from torchopt_lab.core.precision import solving
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.result import Result, Status, status_where

METHODS = ("bayes", "als", "fastimpute", "projimpute")
"""Those that predict the entries' values. `implicit` predicts where the entries are."""
MAX_RANK = 1000
"""Every row and column has a rank x rank system, which at this rank holds a million numbers."""
_SWEEPS = 500
"""The default `max_iter` of `bayes` and `als`: a backstop, since they stop on `tol`."""
_BAYES_TABLES, _OTHER_TABLES = 10, 3
"""About how many tables of the products of each column's factors a method holds at its peak."""
_IMPLICIT_COPIES = 8
"""About how many matrices of the size of V the implicit method holds."""
_ROW_COPIES = 4
"""About how many matrices of the size of U a sweep holds."""
_FEATURE_BYTES = 24
"""Three float64 copies of the features, and of their Gram matrix, while their basis is found."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CompletionResult(Result[Factors]):
    """A `Result` that also flags the rows and columns with no entries, whose predictions are a fallback.

    Attributes:
        empty_rows: The indices of the rows with no entries.
        empty_cols: The indices of the columns with no entries.
    """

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
    confidence: float | None = None

    def __post_init__(self) -> None:
        checks.one_of("method", self.name, (*METHODS, "implicit"))
        checks.one_of("noise", self.noise, ("shared", "per_column"))
        if self.name != "als" and self.biases != (self.name == "bayes"):
            raise InputError(f"method={self.name!r} cannot take biases={self.biases}. Only 'als' offers the choice.")
        if self.name != "bayes" and self.noise != "shared":
            raise InputError(f"noise={self.noise!r} needs method='bayes', not {self.name!r}.")
        if self.name != "implicit" and self.confidence is not None:
            raise InputError(f"confidence belongs to method='implicit', not {self.name!r}.")
        if self.cold_start and not self.has_free_columns:
            raise InputError(
                f"cold_start needs method='bayes' or 'implicit'; {self.name!r} never takes an empty column as rare."
            )
        if not self.on_sphere and (self.angle, self.angle_decay) != (sphere.PUBLISHED_ANGLE, 1.0):
            raise InputError(f"angle and angle_decay belong to 'fastimpute' and 'projimpute', not {self.name!r}.")
        if self.angle_decay > 1:
            raise InputError(f"angle_decay must be at most 1, not {self.angle_decay}.")

    @property
    def on_sphere(self) -> bool:
        """Whether it is one of the published methods, which keep |S| = 1."""
        return self.name in ("fastimpute", "projimpute")

    @property
    def has_free_columns(self) -> bool:
        """Whether features only set the columns' prior mean."""
        return self.name in ("bayes", "implicit")

    @property
    def default_max_iter(self) -> int:
        return sphere.PUBLISHED_STEPS if self.on_sphere else _SWEEPS

    def check_memory(self, n_cols: int, rank: int) -> None:
        """Before the rows are known, and at best in float32."""
        size = torch.float32.itemsize * self._column_numbers(n_cols, rank)
        checks.check_memory(f"rank {rank} on {n_cols:,} columns", size, "Lower the rank.")

    def _column_numbers(self, n_cols: int, rank: int) -> int:
        if self.name == "implicit":
            return _IMPLICIT_COPIES * n_cols * rank
        return (_BAYES_TABLES if self.name == "bayes" else _OTHER_TABLES) * n_cols * rank**2 // 2

    def _check_fit_memory(self, problem: Problem) -> None:
        pattern, rank = problem.pattern, problem.rank
        numbers = self._column_numbers(pattern.n_cols, rank) + _ROW_COPIES * pattern.n_rows * rank
        if self.name == "bayes" and pattern.in_memory:
            # The posterior covariances and second moments of one stripe of rows.
            numbers += 2 * min(kernel.table_height(pattern, rank + 1), pattern.n_rows) * rank**2
        size = problem.values.dtype.itemsize * numbers
        if not self.on_sphere:
            sides = [side for side in (problem.features, problem.row_features) if side is not None]
            size += sum(_FEATURE_BYTES * side.shape[1] * sum(side.shape) for side in sides)
        what = f"rank {rank} on {pattern.n_rows:,} x {pattern.n_cols:,}"
        checks.check_memory(what, size, "Lower the rank, or use fewer features.")

    def solver(self, problem: Problem, ridge: float | None) -> CompletionSolver[Any]:
        self._check_fit_memory(problem)
        if problem.totals.entries == 0:
            raise InputError("observed has no entries, so there is nothing to fit.")
        if self.name == "bayes":
            return VariationalBayes(problem, self.noise == "per_column", self.cold_start)
        if self.confidence is not None:
            return ImplicitLeastSquares(problem, ridge, self.confidence, self.cold_start)
        if problem.features is not None and not problem.features[problem.col_counts > 0].any():
            raise InputError(f"features is zero on every observed column, so {self.name!r} could only predict zero.")
        if self.name == "als":
            return AlternatingLeastSquares(problem, ridge, self.biases)
        ridge = sphere.PUBLISHED_RIDGE if ridge is None else ridge
        return sphere.SphereDescent(problem, ridge, self.angle, self.angle_decay, sampled=self.name == "fastimpute")

    def unfitted(
        self, n_cols: int, rank: int, features: Tensor | None, row_features: Tensor | None, seed: int
    ) -> Parameters:
        """The tensors of a new model."""
        if row_features is not None and self.name not in ("bayes", "als"):
            raise InputError(f"method={self.name!r} cannot use row_features. Use 'bayes' or 'als'.")
        self.check_memory(n_cols, rank)
        ridge = sphere.PUBLISHED_RIDGE if self.on_sphere else 1.0
        return random_parameters(
            n_cols,
            rank,
            features,
            row_features,
            seed,
            bayes=self.name == "bayes",
            free_columns=self.has_free_columns,
            biases=self.biases,
            ridge=ridge,
        )

    def fold_in(
        self,
        parameters: Parameters,
        observed: Observed,
        features: Tensor | None,
        row_features: Tensor | None,
        ridge: float | Tensor | None,
    ) -> FoldedRows:
        """These rows under a model of this method."""
        return parameters.fold_in(
            observed,
            features,
            row_features,
            ridge,
            biases=self.biases,
            on_sphere=self.on_sphere,
            confidence=self.confidence,
        )


class Settings(NamedTuple):
    rank: int
    method: Method
    ridge: float | Tensor | None
    limits: Limits
    seed: int


def read_settings(
    *,
    rank: int,
    method: str,
    ridge: float | Tensor | None,
    biases: bool | None,
    noise: str,
    cold_start: bool,
    angle: float,
    angle_decay: float,
    tol: float,
    max_iter: int | None,
    time_limit: float | None,
    seed: int,
    confidence: float | None = None,
) -> Settings:
    """The options that the layer and the trainer have in common, checked and with their defaults filled in."""
    rank, seed = checks.whole_number("rank", rank, 1, MAX_RANK), checks.whole_number("seed", seed, 0)
    angle, angle_decay = checks.real_number("angle", angle), checks.real_number("angle_decay", angle_decay)
    biases = method == "bayes" if biases is None else bool(biases)
    if confidence is not None or method == "implicit":
        confidence = checks.real_number("confidence", CONFIDENCE if confidence is None else confidence, allow_zero=True)
    chosen = Method(method, biases, noise, angle, angle_decay, bool(cold_start), confidence)
    limits = Limits(tol, chosen.default_max_iter if max_iter is None else max_iter, time_limit)
    if ridge is not None and method == "bayes":
        raise InputError("method='bayes' learns its own regularisation. Leave ridge out, or use method='als'.")
    return Settings(rank, chosen, None if ridge is None else checks.penalty("ridge", ridge), limits, seed)


def prepare(
    problem: Problem, method: Method, ridge: float | Tensor | None, budget: Budget, keep: Callable[[Parameters], None]
) -> Prepared[CompletionResult]:
    """The fit of what `read_problem` gave. `finish` hands the fitted model to `keep`, and returns the result.

    The result's rows are this process's own, and its objective is over all processes.
    """
    device = problem.values.device
    with solving(device):
        solver = method.solver(problem, None if ridge is None else float(ridge))
        penalty = ridge.to(device, problem.values.dtype) if isinstance(ridge, Tensor) else ridge

    def finish(run: Run[Any]) -> CompletionResult:
        with solving(device):
            fit = solver.export(run.state)
            parameters = fitted_parameters(fit, problem.features)
            solution, objective = _evaluate(problem, fit, _folded_blocks(problem, method, parameters, penalty))
            keep(parameters)
            ending = run.history, run.finished
            history, finished = ending if is_host(device) else moved_together(ending, device)
            return build_result(
                CompletionResult,
                budget,
                history,
                solution=solution,
                objective=objective,
                status=status_where(finished, Status.CONVERGED, objective),
                empty_rows=(problem.pattern.row_counts == 0).nonzero()[:, 0],
                empty_cols=(problem.col_counts == 0).nonzero()[:, 0],
            )

    return Prepared(solver, finish, budget, device, problem.reduce)


def _folded_blocks(
    problem: Problem, method: Method, parameters: Parameters, ridge: float | Tensor | None
) -> Iterator[FoldedRows]:
    """The problem's rows under the fitted model: all at once, or a block at a time if they are streamed."""
    pattern = problem.pattern
    for rows, entries, block in pattern.blocks(pattern.n_rows if pattern.in_memory else BLOCK_ROWS):
        row_features = None if problem.row_features is None else problem.row_features[rows]
        observed = Observed(block, problem.values[entries])
        yield method.fold_in(parameters, observed, problem.features, row_features, ridge)


def _evaluate(problem: Problem, fit: Fit, blocks: Iterator[FoldedRows]) -> tuple[Factors, Tensor]:
    """The factors and the separable objective, as later calls of the model will find them."""
    if fit.rows is not None and fit.objective is not None:
        return fit.model.factors(fit.rows), fit.objective
    vectors, terms = [], []
    for block in blocks:
        vectors.append(block.vectors())
        terms.append(block.objective() * (block.observed.shape[0] / problem.totals.rows))
    rows = vectors[0] if len(vectors) == 1 else torch.cat(vectors)
    return block.model.factors(rows), problem.reduce(sum(terms[1:], terms[0]))
